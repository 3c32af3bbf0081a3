"""One call of an exported function, on a filter that lies in memory.

A step loads the estimate, runs the filter's own method on it, and stores it only if it is finite.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kfbench.engine.estimate import Estimate
from kfbench.engine.lanes import has_positive_R
from kfbench.engine.step import RunContext, Timestep
from kfbench.export.fields import EstimateFields, Field
from kfbench.export.settings import Adjustable
from kfbench.models.ar import PAST
from kfbench.models.entries import NUMBER, Entries
from kfbench.models.scope import COLUMN, PREVIOUS
from kfbench.symbolic.elementwise import equal, is_number, negate
from kfbench.symbolic.expression import Index, Truth, Value, where
from kfbench.symbolic.labels import label
from kfbench.symbolic.operations import INDEX, TRUTH
from kfbench.symbolic.record import (
    discarded,
    remark,
    span,
    total,
    when,
)
from kfbench.symbolic.source import STATUS
from kfbench.symbolic.tensors import Tensor, Vector, memory, tensor, vector

if TYPE_CHECKING:
    from kfbench.export.steps import Recording

OK, BAD_ARGUMENT, NOT_FINITE, BAD_SETTING = range(4)
FIELD, ARGUMENT = "field ", "argument "  # prefixes of buffers' names; the others are constants


def unless_marker(value: Value, markers: tuple[float, ...]) -> Value:
    for marker in markers:
        value = where(equal(value, marker), math.nan, value)
    return value


class Call(RunContext):
    """One call of an exported function. `buffers` may already hold its arguments."""

    steps: Index = 1

    def __init__(self, recording: "Recording", buffers: dict[str, Tensor]) -> None:
        self.recording, self.buffers, self.subject = recording, buffers, recording.subject
        batch = self.subject.batch
        self.system, self.filter = batch.system, batch.filter
        self.settings = {
            key: Adjustable(each) if each.name in recording.offered else each
            for key, each in batch.settings.items()
        }
        self.starting = False  # if so, the settings are the spec's
        self.positive_R = has_positive_R(batch)
        self.row: dict[str, Any] = {}  # the inputs that are not constants
        self.pending: list[tuple[Tensor, int, Value]] = []  # to be stored, if all goes well
        self.estimate_fields = EstimateFields(self._field_buffer, recording.filled)

    def read(self, name: str, t: Index, back: Index = 0) -> Any:
        if name == PAST:
            return self.field(PAST, self.subject.lags + 1)[back]
        if name in self.row:
            return self.row[name]
        if not self.starting and (setting := self.recording.settings.get(name)):
            return setting.shaped(self._field_buffer(setting.field, "input"))
        shape = self.subject.batch.inputs[name].shape[3:]
        buffer = self._buffer(name, shape or (1,), "input")
        return buffer if shape else buffer[0]

    def by_row(self, name: str) -> bool:
        return True  # nothing but the fields outlives a call

    def size(self, name: str) -> Index:
        return self.filter.value_of(name)

    def _buffer(self, name: str, shape: tuple[int, ...], role: str, **kind: str) -> Tensor:
        if name not in self.buffers:
            self.buffers[name] = memory(name, shape, role, False, **kind)
        return self.buffers[name]

    def field(self, kind: str, size: int | None = None, mode: int = 0) -> Vector:
        return self._field_buffer(Field(kind, size, mode))

    def _field_buffer(self, field: Field, role: str = "output") -> Vector:
        self.recording.fields[field.name] = field
        buffer = self._buffer(FIELD + field.name, (field.size or 1,), role)
        buffer.shape = (field.size or 1,)  # U grows until all that fills it is known
        return buffer

    def argument(self, name: str, size: int = 1, **kind: str) -> Tensor:
        return self._buffer(ARGUMENT + name, (size,), "input", **kind)

    def result(self, name: str, size: int) -> Tensor:
        return self._buffer(ARGUMENT + name, (size,), "output")

    def fail(self, test: Truth, code: int) -> None:
        with when(test):
            self._buffer(STATUS, (1,), "output", kind=INDEX)[0] = code

    @cached_property
    def clock(self) -> list[str]:
        """The numbers that the filter keeps about time."""
        subject = self.subject
        counts = subject.reads("step") or subject.lags or self.filter.prior_step
        pending = {"dt": subject.reads("dt"), "step": counts}
        pending |= dict.fromkeys(("t", "t_rounding"), subject.reads("t"))
        return [name for name, needed in pending.items() if needed]

    @cached_property
    def histories(self) -> list[str]:
        """The arrays of the inputs' earlier values."""
        inputs = self.subject.batch.inputs
        looks_back = any(name.startswith(PREVIOUS) for name in inputs)
        holds = any(column.holds for column in self.subject.columns)
        return [name for name, needed in (("held", holds), ("previous", looks_back)) if needed]

    def init(self) -> None:
        n, self.starting = self.system.states, True
        if self.system.quaternions:
            self._choose_m0()
            self.start()
            return
        self.start()
        fields = list(self.recording.fields.values())
        with when(self.argument("m0 given", kind=TRUTH)[0]):
            for field in (field for field in fields if field.kind == "x"):
                self.field("x", n, field.mode)[:] = self.argument("m0", n)

    def _choose_m0(self) -> None:
        """Before the start, which scales a quaternion and lays its P0 around it."""
        n = self.system.states
        written = self.settings["m0"].read(Timestep(self, 0))
        m0 = vector(n, lambda i: written[i] if type(written) is Tensor else written)
        with when(self.argument("m0 given", kind=TRUTH)[0]):
            m0[:] = self.argument("m0", n)
        self.row["chosen m0"] = m0
        self.settings = self.settings | {"m0": Entries("chosen m0", np.full(n, NUMBER), {})}

    def first_estimate(self) -> None:
        names, self.starting = self.subject.readings, True
        self.row |= dict(zip(names, self.argument("readings", len(names)), strict=True))
        self.result("m0", self.system.states)[:] = Timestep(self, 0).first_estimate()

    def outputs(self) -> None:
        """On the row that was taken last."""
        g, columns = self.system.outputs, self.subject.columns
        assert g
        self.row |= {name: self.field(name)[0] for name in self.clock}
        self._hold([math.nan] * len(columns), new_row=False)
        estimate = self.load(step := Timestep(self, 0))
        self.result("values", g.size)[:] = g.value(estimate.m, step)
        with when(self.argument("variances given", kind=TRUTH)[0]):
            G = g.slope(estimate.m, step)
            self.result("variances", g.size)[:] = estimate.variances_along(G, 0)

    def filtered(self) -> None:
        """h at the estimate, on the row that was taken last."""
        self._take_inputs(new_row=False)
        self.row |= {name: self.field(name)[0] for name in self.clock}
        estimate = self.load(step := Timestep(self, 0))
        self.result("filtered", self.system.series)[:] = step.h(estimate.m)

    def start(self) -> None:
        self.starting = True
        subject, step = self.subject, Timestep(self, 0)
        self.estimate_fields.store(self.filter.recorded(step).start(step))
        for name in self.clock:
            start = self._buffer("start time", (1,), "input")[0] if name == "t" else 0.0
            self.field(name)[0] = float(-subject.lags) if name == "step" else start
        for name in self.histories:
            self.field(name, len(subject.columns))[:] = math.nan
        if subject.lags:
            self.field(PAST, subject.lags + 1)[:] = math.nan
        for name, setting in self.recording.settings.items():
            field, tuned = self._field_buffer(setting.field), self.read(name, 0)
            if len(setting.formulas) < len(field):
                (setting.shaped(field) if setting.shape else field)[:] = tuned
            for place in setting.formulas:
                field[place] = math.nan

    def _check_settings(self, function: str) -> None:
        for name, setting in self.recording.settings.items():
            if name in self.recording.reads[function]:
                for fault in setting.faults(self._field_buffer(setting.field, "input")):
                    self.fail(fault, BAD_SETTING)

    def predict(self) -> None:
        subject = self.subject
        now: dict[str, Value] = {}
        if {"dt", "t"} & set(self.clock):
            dt = now["dt"] = self.argument("dt")[0]
            self.fail(negate((dt >= 0.0) & (dt < math.inf)), BAD_ARGUMENT)
        self._take_inputs(new_row=True)
        self._check_settings("predict")
        if "t" in self.clock:
            remark("What each sum rounds off is carried to the next, so that t does not drift.")
            before = self.field("t")[0]
            ahead = label(dt - self.field("t_rounding")[0], "ahead")
            now["t"] = before + ahead
            now["t_rounding"] = now["t"] - before - ahead
        if "step" in self.clock:
            now["step"] = self.field("step")[0] + 1.0
        self.row |= now
        first = 1 + self.filter.prior_step
        with when(now["step"] >= first if subject.lags or first > 1 else True):
            self._run(predict=True)
        self.pending += [(self.field(name), 0, now[name]) for name in self.clock]
        self._commit()
        if lags := subject.lags:
            past = self.field(PAST, lags + 1)
            for i in span(lags):
                past[lags - i] = past[lags - 1 - i]
            past[0] = math.nan

    def update(self) -> None:
        subject = self.subject
        y = self.argument("y", self.system.series)
        self._refuse_infinite(y)
        if any(subject.y_markers):
            y = tensor(list(map(unless_marker, y, subject.y_markers)))
        if self.system.density:
            self.fail(abs(y[0] * (1.0 - y[0])) > 0.0, BAD_ARGUMENT)
        inputs = self._take_inputs(new_row=False)
        self._check_settings("update")
        self.row |= {name: self.field(name)[0] for name in self.clock}
        self.row["y"] = y
        if subject.lags or any(subject.needs):
            remark("A value counts as a gap if what it is predicted from has one.")
            lags = total(self.read(PAST, 0, i + 1) for i in span(subject.lags))
            needed = [sum((inputs[k] for k in sorted(need)), lags) for need in subject.needs]
            self.row["y"] = tensor(
                [where(is_number(each), y[i], math.nan) for i, each in enumerate(needed)]
            )
        self._run(predict=False)
        if subject.lags:
            self.pending.append((self.field(PAST, subject.lags + 1), 0, y[0]))
        self._commit()

    def _refuse_infinite(self, values: Tensor) -> None:
        for i in span(len(values)):
            self.fail(abs(values[i]) >= math.inf, BAD_ARGUMENT)

    def _take_inputs(self, new_row: bool) -> list[Value]:
        """Into `row`. Returns them with the gaps that skip a value of y."""
        columns = self.subject.columns
        if not columns:
            return []
        self._refuse_infinite(inputs := self.argument("inputs", len(columns)))
        values = [unless_marker(inputs[k], column.markers) for k, column in enumerate(columns)]
        values = self._hold(values, new_row)
        self.row["x"] = {(i,): values[k] for i, k in enumerate(self.subject.regressors)}
        return values

    def _hold(self, given: list[Value], new_row: bool) -> list[Value]:
        """Give formulas each column's last value. Returns `given`, with streams' gaps filled."""
        columns, values = self.subject.columns, list(given)
        arrays = {kind: self.field(kind, len(columns)) for kind in self.histories}
        for k, column in enumerate(columns):
            if not column.holds:
                continue
            held = arrays["held"][k]
            now = where(is_number(values[k]), values[k], held)
            self.pending.append((arrays["held"], k, now))
            if column.of_stream:
                values[k] = now
            self.row |= {COLUMN + word: now for word in column.read_as}
            if any(self.subject.reads(PREVIOUS + word) for word in column.read_as):
                before = held if new_row else arrays["previous"][k]
                if new_row:
                    self.pending.append((arrays["previous"], k, before))
                before = where(is_number(before), before, now)
                self.row |= {PREVIOUS + word: before for word in column.read_as}
        return values

    def _commit(self) -> None:
        for field, place, value in self.pending:
            field[place] = value

    def _run(self, predict: bool) -> None:
        step = Timestep(self, 0)
        estimate = self.load(step)
        filter = self.filter.recorded(step)
        if predict:
            filter.predict(estimate, step)
        else:
            filter.update(estimate, step)
        remark("Keep the result, if all of it is finite.")
        self.fail(negate(self.estimate_fields.is_finite(estimate)), NOT_FINITE)
        self.estimate_fields.store(estimate)

    def load(self, step: Timestep) -> Estimate:
        filter = self.filter.recorded(step)
        with discarded():  # only the shape of the estimate is needed
            estimate = filter.start(step)
        estimate.resume(step)
        self.estimate_fields.load(estimate)
        return estimate
