"""One kernel that starts, predicts or updates a filter, which stays in its memory between calls.

It takes its rows as an export does. Unlike an export it keeps an unknown start exactly, so its
numbers are those of a run.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from kfbench.basics.values import Array
from kfbench.engine.batch import Batch
from kfbench.engine.diffuse import Diffuse
from kfbench.engine.estimate import Estimate
from kfbench.engine.lanes import has_positive_R
from kfbench.engine.step import RunContext, Timestep
from kfbench.export.call import unless_marker
from kfbench.export.subject import ExportTarget
from kfbench.maths.least_squares import LeastSquares
from kfbench.models.ar import PAST
from kfbench.models.scope import COLUMN, PREVIOUS
from kfbench.symbolic.elementary import IN_LANES
from kfbench.symbolic.elementwise import equal, is_number, negate
from kfbench.symbolic.expression import Index, Truth, Value, apply, where
from kfbench.symbolic.kernel import Kernel
from kfbench.symbolic.operations import INDEX
from kfbench.symbolic.record import Record, TooLong, Variable, looped, seldom, span, total, when
from kfbench.symbolic.tensors import (
    Tensor,
    in_memory,
    in_registers,
    memory,
    reserved,
    tensor,
    vector,
    view,
    zeros,
)

START, PREDICT, UPDATE, REPORT = 0.0, 1.0, 2.0, 3.0  # tasks
OK, BAD_DT, INFINITE, NOT_A_CLASS, NOT_FINITE = range(5)  # the output `status`
ARGUMENTS = "live arguments"  # the task, the inputs, and then dt or y
START_TIME = "start time"
UNROLLED_STATES, UNROLLED_OPERATIONS = 12, 12_000


def exact_batch(subject: ExportTarget) -> Batch:
    return subject.diffuse or subject.batch


def constants(subject: ExportTarget) -> dict[str, Array]:
    """The inputs of the kernel that no call changes."""
    inputs = exact_batch(subject).inputs
    found = {name: values[0, 0, 0] for name, values in inputs.items() if not subject.reads(name)}
    found[START_TIME] = np.array(subject.first_time if subject.reads("t") else 0.0)
    return {name: np.array(values, ndmin=1, order="C") for name, values in found.items()}


def stepping_kernel(subject: ExportTarget) -> Kernel:
    def recorded(unrolled: bool, budget: float) -> Kernel:
        with Record(1, unrolled, IN_LANES, budget) as record:
            _Stepper(subject).record()
        return Kernel(record)

    if subject.system.states <= UNROLLED_STATES:
        with suppress(TooLong):
            return recorded(True, UNROLLED_OPERATIONS)
    return recorded(False, math.inf)


class _Stepper(RunContext):
    """A task works on a copy of all that is kept, which is saved only if the task went well."""

    steps: Index = 1

    def __init__(self, subject: ExportTarget) -> None:
        self.subject, self.batch = subject, exact_batch(subject)
        self.system, self.settings = self.batch.system, self.batch.settings
        self.diffuse, self.positive_R = self.batch.diffuse, has_positive_R(self.batch)
        self.buffers: dict[str, Tensor] = {}
        self.row: dict[str, Any] = {}  # the inputs that the task at hand has worked out
        count = len(subject.columns)
        arguments = memory(ARGUMENTS, (1 + count + self.system.series,), "input")
        self.task, self.inputs = arguments[0], arguments[1 : 1 + count]
        self.values = arguments[1 + count :]
        self.past = reserved(subject.lags + 1)
        self.x = memory("live x", (self.system.states,), "output")

    def read(self, name: str, t: Index, back: Index = 0) -> Any:
        if name == PAST:
            return self.past[back]
        if name in self.row:
            return self.row[name]
        if self.subject.reads(name):  # at the start, where no row has given it yet
            return math.nan if name != "x" else tensor([math.nan] * len(self.subject.regressors))
        shape = self.batch.inputs[name].shape[3:]
        if name not in self.buffers:
            self.buffers[name] = memory(name, shape or (1,), "input")
        return self.buffers[name] if shape else self.buffers[name][0]

    def by_row(self, name: str) -> bool:
        return True  # what is worked out in one call is gone in the next

    def size(self, name: str) -> Index:
        return self.batch.filter.value_of(name)

    def record(self) -> None:
        self.filter = self.batch.filter.recorded(Timestep(self, 0))
        self.status = Variable(OK)
        with when(equal(self.task, START)):
            self._start()
            self._save()
        with when(self.task > START):
            for part, saved in self.kept:
                part[:] = saved
            starts = list(_unknown_starts(self.estimate))
            for is_open, parts in starts:
                _copy(is_open, parts)
            with when(equal(self.task, REPORT)):
                self._report()
            with when(equal(self.task, PREDICT)):
                self._predict()
            with when(equal(self.task, UPDATE)):
                self._update()
            self._refuse(negate(_is_finite(self.estimate)), NOT_FINITE)
            with when(equal(self.status.value, OK)):
                self._save()
            for was_open, parts in starts:
                _copy(was_open & (self.status.value > OK), [(b, a) for a, b in parts])
        memory("status", (1,), "output", kind=INDEX)[0] = self.status.value

    def _start(self) -> None:
        count, lags = len(self.subject.columns), self.subject.lags
        self.clock = {name: zeros(1) for name in ("dt", "t", "t_rounding", "step", "updates")}
        self.clock["t"][0] = memory(START_TIME, (1,), "input")[0]
        self.clock["step"][0] = float(-lags)
        self.held, self.previous = (vector(max(count, 1), lambda i: math.nan) for _ in range(2))
        self.past[:] = math.nan
        self.estimate = self.filter.start(Timestep(self, 0))
        parts = [*self.clock.values(), self.held, self.previous, self.past, *_parts(self.estimate)]
        self.kept = [(part, reserved(*part.shape)) for part in parts]

    def _save(self) -> None:
        for part, saved in self.kept:
            saved[:] = part
        self.x[:] = self.estimate.marginal().m

    def _report(self) -> None:
        n = self.system.states
        memory("live P", (n, n), "output")[:] = self.estimate.marginal().covariance()
        for name, values in self.estimate.extras.items():
            memory(f"live {name}", values.shape, "output")[:] = values

    def _predict(self) -> None:
        clock, dt = self.clock, self.values[0]
        if self.subject.reads("dt") or self.subject.reads("t"):
            self._refuse(negate((dt >= 0.0) & (dt < math.inf)), BAD_DT)
            # What each sum rounds off is carried to the next, so that t does not drift.
            before, ahead = clock["t"][0], dt - clock["t_rounding"][0]
            clock["dt"][0], clock["t"][0] = dt, before + ahead
            clock["t_rounding"][0] = clock["t"][0] - before - ahead
        clock["step"][0] += 1.0
        self.previous[:] = self.held
        self._take_inputs()
        with when(clock["step"][0] >= 1.0 + self.filter.prior_step):
            self.filter.predict(self.estimate, self._step())
        lags = self.subject.lags
        for i in span(lags):
            self.past[lags - i] = self.past[lags - 1 - i]
        self.past[0] = math.nan

    def _update(self) -> None:
        subject = self.subject
        y = self._given(self.values, subject.y_markers)
        if self.system.density:
            self._refuse(abs(y[0] * (1.0 - y[0])) > 0.0, NOT_A_CLASS)
        inputs = self._take_inputs()
        # A value counts as a gap if what it is predicted from has one.
        lags = total(self.past[i + 1] for i in span(subject.lags))
        needed = [sum((inputs[k] for k in sorted(need)), lags) for need in subject.needs]
        seen = tensor([where(is_number(each), y[i], math.nan) for i, each in enumerate(needed)])
        self.row["y"] = in_memory(seen)  # an unknown start reads it in loops
        with when(self.clock["step"][0] >= 1.0 if subject.lags else True):
            self.filter.update(self.estimate, self._step())
            self.clock["updates"][0] += 1.0
        self.past[0] = y[0]

    def _step(self) -> Timestep:
        step = Timestep(self, apply("whole", self.clock["updates"][0]))
        self.estimate.resume(step)
        return step

    def _refuse(self, test: Truth, code: int) -> None:
        """The first fault is the one that is told."""
        self.status.value = where(test & equal(self.status.value, OK), code, self.status.value)

    def _given(self, values: Tensor, markers: list[tuple[float, ...]]) -> list[Value]:
        """With NaN in place of each one's markers of a gap."""
        given = []
        for value, own in zip(values, markers, strict=True):
            self._refuse(abs(value) >= math.inf, INFINITE)
            given.append(unless_marker(value, own))
        return given

    def _take_inputs(self) -> list[Value]:
        """Start `row` afresh. Returns the inputs with the gaps that skip a value of y."""
        columns = self.subject.columns
        self.row = {name: self.clock[name][0] for name in ("dt", "t", "step")}
        values = self._given(self.inputs, [column.markers for column in columns])
        for k, column in enumerate(columns):
            now = self.held[k] = where(is_number(values[k]), values[k], self.held[k])
            before = where(is_number(self.previous[k]), self.previous[k], now)
            for word in column.read_as:
                self.row |= {COLUMN + word: now, PREVIOUS + word: before}
            if column.of_stream:
                values[k] = now
        self.row["x"] = {(i,): values[k] for i, k in enumerate(self.subject.regressors)}
        return values


def _with_modes(estimate: Estimate) -> list[Estimate]:
    return [estimate, *estimate.modes]


def _moments(estimate: Estimate) -> Iterator[Tensor]:
    """In registers, U's ones and zeros are known and need no room."""
    for each in _with_modes(estimate):
        U = each.P.U
        yield from (each.m, each.P.D)
        yield from (U[:j, j] for j in range(1, len(U))) if in_registers() else [U]


def _parts(estimate: Estimate) -> list[Tensor]:
    carried = (part for each in _with_modes(estimate) for part in each.carried().values())
    return [*_moments(estimate), *carried]


def _is_finite(estimate: Estimate) -> Truth:
    def size(part: Tensor) -> Value:
        rows = (part[i] for i in span(len(part)))
        return total(size(row) if type(row) is Tensor else abs(row) for row in rows)

    return sum(map(size, _moments(estimate))) < math.inf


def _unknown_starts(estimate: Estimate) -> Iterator[tuple[Truth, list[tuple[Tensor, Tensor]]]]:
    """Whether each is still open, and its memory with room for a copy.

    It is large and soon stops changing, so it is worked on in place.
    """
    for start in (each.start for each in _with_modes(estimate) if isinstance(each, Diffuse)):
        owners = [start, *(each for each in vars(start).values() if isinstance(each, LeastSquares))]
        tensors = [
            each for owner in owners for each in vars(owner).values() if type(each) is Tensor
        ]
        parts = map(view, dict.fromkeys(each.store.buffer for each in tensors))
        yield start.open, [(part, reserved(*part.shape)) for part in parts]


def _copy(test: Truth, pairs: list[tuple[Tensor, Tensor]]) -> None:
    with seldom(test), looped():
        for source, target in pairs:
            target[:] = source
