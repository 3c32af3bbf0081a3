"""Start, predict and update, recorded as functions on a filter that lies in memory.

Each loads the estimate, runs the filter's own method on it, and stores it only if it is finite.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from kfbench.engine.lanes import is_noisy
from kfbench.engine.step import Step
from kfbench.export.subject import Subject
from kfbench.filters.imm import Mixture
from kfbench.maths.factors import Factors, smallest
from kfbench.models.ar import PAST
from kfbench.models.scope import COLUMN, PREVIOUS
from kfbench.symbolic.expression import (
    Value,
    equal,
    is_constant,
    is_number,
    negate,
    same,
    tracing,
    where,
)
from kfbench.symbolic.operations import INDEX, TRUTH
from kfbench.symbolic.record import Record, TooLong, remark, span, total, when
from kfbench.symbolic.schedule import count, schedule, statements
from kfbench.symbolic.source import STATUS
from kfbench.symbolic.tensors import Tensor, in_registers, memory, tensor

OK, BAD_ARGUMENT, NOT_FINITE = range(3)
FIELD, ARGUMENT = "field ", "argument "  # prefixes of buffers' names; the others are constants
# Beyond this many operations or states, loops stay loops, which keeps the code small.
UNROLLED_OPERATIONS, UNROLLED_STATES = 2000, 16

Pairs = list[tuple[int, int]]


@dataclass(frozen=True)
class Field:
    """A member of the filter. Its kind is its name without the mode."""

    kind: str
    size: int | None  # None: one number
    mode: int = 0

    @property
    def name(self) -> str:
        return f"mode{self.mode}_{self.kind}" if self.mode else self.kind


class Recording:
    """The three functions, and the fields that they work on."""

    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        with Record(single=subject.single):
            self.tiny = smallest()
        try:
            self._record(subject.system.states <= UNROLLED_STATES)
        except TooLong:
            self._record(False)

    def _record(self, unrolled: bool) -> None:
        self.unrolled = unrolled
        self.filled: dict[str, Pairs] = {}  # unrolled, the entries of each U that are ever not 0
        self.bodies: dict[str, list[Any]] = {}
        while True:
            before, self.fields = dict(self.filled), dict[str, Field]()
            for name in ("init", "predict", "update"):
                with self.record(4 * UNROLLED_OPERATIONS if unrolled else math.inf) as record:
                    getattr(Call(self, {}), name)()
                self.bodies[name] = schedule(record)
            if unrolled and sum(map(count, self.bodies.values())) > UNROLLED_OPERATIONS:
                raise TooLong
            if before == self.filled:
                return

    @cached_property
    def read(self) -> set[str]:
        """The names of the buffers that the functions read."""
        every = (each for body in self.bodies.values() for each in statements(body))
        return {each.detail.name for each in every if getattr(each, "op", "") == "load"}

    def record(self, budget: float = math.inf) -> Record:
        return Record(1, self.unrolled, budget=budget, single=self.subject.single)


def _parts(estimate: Any, mode: int = 0) -> Iterator[tuple[Field, Any]]:
    """What an estimate carries from row to row: vectors, and the factors for U."""
    vectors = {"x": estimate.m, "D": estimate.P.D}
    yield from ((Field(kind, len(each), mode), each) for kind, each in vectors.items())
    yield Field("U", estimate.P.n * (estimate.P.n - 1) // 2, mode), estimate.P
    outliers = getattr(estimate, "screen", None)
    vectors = estimate.own | (outliers.memory() if outliers else {})
    yield from ((Field(kind, len(each), mode), each) for kind, each in vectors.items())
    for k, each in enumerate(getattr(estimate, "modes", ()), 1):
        yield from _parts(each, k)


def _unless_marker(value: Value, markers: tuple[float, ...]) -> Value:
    for marker in markers:
        value = where(equal(value, marker), math.nan, value)
    return value


@contextmanager
def _discarded() -> Iterator[None]:
    outer, tracing.block = tracing.block, []
    yield
    tracing.block = outer


class Call:
    """One call, and the `Source` of its step. `buffers` may already hold its arguments."""

    gaps, smoothing = True, False
    diffuse: tuple[int, ...] = ()
    keep: tuple[str, ...] = ()
    steps: Value = 1

    def __init__(self, recording: Recording, buffers: dict[str, Tensor]) -> None:
        self.recording, self.buffers, self.subject = recording, buffers, recording.subject
        self.system, self.settings = self.subject.system, self.subject.batch.settings
        self.positive: tuple[str, ...] = ("R",) if is_noisy(self.subject.batch) else ()
        self.row: dict[str, Any] = {}  # the inputs that are not constants
        self.kept: list[tuple[Tensor, int, Value]] = []  # to be stored, if all goes well
        self.loaded: dict[tuple[str, int], Value] = {}

    def read(self, name: str, t: Value, back: int = 0) -> Any:
        if name == PAST:
            return self.field(PAST, self.subject.lags + 1)[back]
        if name in self.row:
            return self.row[name]
        shape = self.subject.batch.inputs[name].shape[3:]
        found = self._buffer(name, shape or (1,), "input")
        return found if shape else found[0]

    def by_row(self, name: str) -> bool:
        return True  # nothing but the fields outlives a call

    def output(self, name: str, *shape: Value) -> Tensor:
        raise NotImplementedError("an exported filter has no traces.")

    def size(self, name: str) -> Value:
        return getattr(self.subject.batch.filter, name)

    def _buffer(self, name: str, shape: tuple[int, ...], role: str, **kind: str) -> Tensor:
        if name not in self.buffers:
            self.buffers[name] = memory(name, shape, role, False, **kind)
        return self.buffers[name]

    def field(self, kind: str, size: int | None = None, mode: int = 0) -> Tensor:
        field = Field(kind, size, mode)
        self.recording.fields[field.name] = field
        found = self._buffer(FIELD + field.name, (size or 1,), "output")
        found.shape = (size or 1,)  # U grows until all that fills it is known
        return found

    def argument(self, name: str, size: int = 1, **kind: str) -> Tensor:
        return self._buffer(ARGUMENT + name, (size,), "input", **kind)

    def fail(self, test: Value, code: int) -> None:
        with when(test):
            self._buffer(STATUS, (1,), "output", kind=INDEX)[0] = code

    @cached_property
    def clock(self) -> list[str]:
        """The numbers that the filter keeps about time."""
        subject = self.subject
        counts = subject.reads("step") or subject.lags or subject.batch.filter.prior_at
        kept = {"dt": subject.reads("dt"), "step": counts}
        kept |= dict.fromkeys(("t", "t_rounding"), subject.reads("t"))
        return [name for name, wanted in kept.items() if wanted]

    @cached_property
    def histories(self) -> list[str]:
        """The arrays of the inputs' earlier values."""
        inputs = self.subject.batch.inputs
        looks_back = any(name.startswith(PREVIOUS) for name in inputs)
        holds = any(column.read_as for column in self.subject.columns)
        return ["held"] * holds + ["previous"] * looks_back

    def init(self) -> None:
        self.start()
        n, fields = self.system.states, list(self.recording.fields.values())
        with when(self.argument("m0 given", kind=TRUTH)[0]):
            for field in (field for field in fields if field.kind == "x"):
                self.field("x", n, field.mode)[:] = self.argument("m0", n)

    def start(self) -> None:
        subject, step = self.subject, Step(self, 0)
        self._store(self.filter(step).start(step))
        for name in self.clock:
            start = self._buffer("start time", (1,), "input")[0] if name == "t" else 0.0
            self.field(name)[0] = float(-subject.lags) if name == "step" else start
        for name in self.histories:
            self.field(name, len(subject.columns))[:] = math.nan
        if subject.lags:
            self.field(PAST, subject.lags + 1)[:] = math.nan

    def predict(self) -> None:
        subject, now = self.subject, dict[str, Value]()
        if {"dt", "t"} & set(self.clock):
            dt = now["dt"] = self.argument("dt")[0]
            self.fail(negate((dt >= 0.0) & (dt < math.inf)), BAD_ARGUMENT)
        self._take_inputs(new_row=True)
        if "t" in self.clock:
            remark("What each sum rounds off is carried to the next, so that t does not drift.")
            before, ahead = self.field("t")[0], dt - self.field("t_rounding")[0]
            now["t"] = before + ahead
            now["t_rounding"] = now["t"] - before - ahead
        if "step" in self.clock:
            now["step"] = self.field("step")[0] + 1.0
        self.row |= now
        first = 1 + subject.batch.filter.prior_at
        with when(now["step"] >= first if subject.lags or first > 1 else True):
            self._run("predict")
        self.kept += [(self.field(name), 0, now[name]) for name in self.clock]
        self._keep()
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
            y = tensor(list(map(_unless_marker, y, subject.y_markers)))
        if self.system.density:
            self.fail(abs(y[0] * (1.0 - y[0])) > 0.0, BAD_ARGUMENT)
        given = self._take_inputs(new_row=False)
        self.row |= {name: self.field(name)[0] for name in self.clock}
        self.row["y"] = y
        if subject.lags or any(subject.needs):
            remark("A value counts as a gap if what it is predicted from has one.")
            lags = total(self.read(PAST, 0, i + 1) for i in span(subject.lags))
            needed = [sum((given[k] for k in sorted(need)), lags) for need in subject.needs]
            self.row["y"] = tensor(
                [where(is_number(each), y[i], math.nan) for i, each in enumerate(needed)]
            )
        self._run("update")
        if subject.lags:
            self.kept.append((self.field(PAST, subject.lags + 1), 0, y[0]))
        self._keep()

    def _refuse_infinite(self, values: Tensor) -> None:
        for i in span(len(values)):
            self.fail(abs(values[i]) >= math.inf, BAD_ARGUMENT)

    def _take_inputs(self, new_row: bool) -> list[Value]:
        """Into `row`. Returns them as they were given."""
        columns = self.subject.columns
        if not columns:
            return []
        self._refuse_infinite(inputs := self.argument("inputs", len(columns)))
        given = [_unless_marker(inputs[k], column.markers) for k, column in enumerate(columns)]
        arrays = {kind: self.field(kind, len(columns)) for kind in self.histories}
        self.row["x"] = {(i,): given[k] for i, k in enumerate(self.subject.regressors)}
        for k, column in (each for each in enumerate(columns) if each[1].read_as):
            held = arrays["held"][k]
            now = where(is_number(given[k]), given[k], held)
            self.kept.append((arrays["held"], k, now))
            self.row |= {COLUMN + word: now for word in column.read_as}
            if any(self.subject.reads(PREVIOUS + word) for word in column.read_as):
                before = held if new_row else arrays["previous"][k]
                self.kept += [(arrays["previous"], k, before)] * new_row
                before = where(is_number(before), before, now)
                self.row |= {PREVIOUS + word: before for word in column.read_as}
        return given

    def _keep(self) -> None:
        for field, place, value in self.kept:
            field[place] = value

    def _run(self, method: str) -> None:
        step = Step(self, 0)
        estimate = self.load(step)
        getattr(self.filter(step), method)(estimate, step)
        remark("Keep the result, if all of it is finite.")
        sums = (self._sum(field, part) for field, part in _parts(estimate))
        self.fail(negate(abs(sum(sums)) < math.inf), NOT_FINITE)
        self._store(estimate)

    def filter(self, step: Step) -> Any:
        return self.subject.batch.filter.without_inputs().recorded(step)

    def load(self, step: Step) -> Any:
        filter = self.filter(step)
        with _discarded():  # only the shape of the estimate is wanted
            estimate = filter.start(step)
        if isinstance(estimate, Mixture):  # and the modes' Q and R were discarded with it
            estimate.steps = [step.in_mode(each.mode) for each in estimate.steps]
        for field, part in _parts(estimate):
            if field.kind == "U":
                part.U[:] = 0.0
                for i in span(part.n):
                    part.U[i, i] = 1.0
            (part.U if field.kind == "U" else part).named(field.name)
            for stored, place, values, index in self._entries(field, part):
                values[index] = value = stored[place]
                self.loaded[field.name, place] = value
        return estimate

    def _sum(self, field: Field, part: Any) -> Value:
        if field.kind == "outlier":  # it is NaN for a gap
            return 0.0
        entries = self._entries(field, part)
        return total(
            values[index]
            for _, place, values, index in entries
            if not self._unchanged(field, place, values, index)
        )

    def _unchanged(self, field: Field, place: Value, values: Tensor, index: Any) -> bool:
        return in_registers() and same(self.loaded.get((field.name, place)), values[index])

    def _store(self, estimate: Any) -> None:
        for field, part in _parts(estimate):
            if field.kind == "U" and in_registers():
                self._note_filled(field.name, part)
            for stored, place, values, index in self._entries(field, part):
                if not self._unchanged(field, place, values, index):
                    stored[place] = values[index]

    def _note_filled(self, name: str, P: Factors) -> None:
        known = self.recording.filled.get(name, [])
        self.recording.filled[name] = [
            (i, j)
            for j in range(P.n)
            for i in range(j)
            if (i, j) in known or not is_constant(P.U[i, j], 0)
        ]

    def _entries(self, field: Field, part: Any) -> Iterator[tuple[Tensor, Value, Tensor, Any]]:
        """Each number's field and its place there, and the tensor that it is worked on in."""
        if field.kind != "U":
            stored = self.field(field.kind, field.size, field.mode)
            yield from ((stored, i, part, i) for i in span(len(part)))
        elif in_registers():
            pairs = self.recording.filled.get(field.name, [])
            for place, pair in enumerate(pairs):
                yield self.field("U", len(pairs), field.mode), place, part.U, pair
        elif field.size:
            stored = self.field("U", field.size, field.mode)
            for j in span(1, part.n):
                yield from ((stored, (j * (j - 1) >> 1) + i, part.U, (i, j)) for i in span(j))
