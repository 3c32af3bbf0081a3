"""An experiment with its data read and every cell checked against it."""

import logging
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from kfbench.basics import limits
from kfbench.basics.components import FILTERS
from kfbench.basics.errors import InputError
from kfbench.basics.values import Array, is_relative
from kfbench.data.file import DataFile
from kfbench.data.series import Series
from kfbench.engine.batch import Batch
from kfbench.engine.filter import MATRICES
from kfbench.engine.lanes import WIDE
from kfbench.engine.settings import check_formulas
from kfbench.models.scope import COLUMN, PREVIOUS
from kfbench.runner.common import shared
from kfbench.runner.matched import matched
from kfbench.runner.outline import Outline, Shape
from kfbench.runner.problem import Problem, bind, simulated
from kfbench.spec.experiment import Experiment, Setup
from kfbench.spec.grid import Indices
from kfbench.spec.sweep import Sweep

log = logging.getLogger(__name__)

MEMORY_PER_CALL = 100e6


class Plan:
    def __init__(
        self, experiment: Experiment, in_memory: list[Series] | None = None, quiet: bool = False
    ) -> None:
        """`in_memory` stands in for the spec's data file. `quiet` logs no notices."""
        self._quiet, self._in_memory = quiet, in_memory
        self.experiment, self.spec = experiment, experiment.spec
        self.outline = Outline(experiment)
        self._files: dict[str, list[Series]] = {}
        self._bound: dict[tuple[int, int], Problem] = {}
        self._matched: dict[str, int] = {}
        self.probed: dict[str, Any] = {}  # see `probes.probe`
        self.one_by_one = False  # a batch holds one cell, so one kernel serves whatever differs
        self.work = 0.0
        for sweep, leader in experiment.leaders:
            cells = np.flatnonzero(sweep.leaders == leader)
            shape = self.outline.shapes[sweep.start + leader] = self._check(sweep, cells)
            self.work += shape.cost * len(cells) * self.outline.replicates
        with experiment.document.locating():
            self._check_outputs()
        self.common = self._common()  # for each separate series
        self.outline.common = any(mask is not None for mask in self.common)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_bound": {}, "probed": {}}

    def problems(
        self,
        sweep: Sweep,
        cell: int,
        replicates: range,
        setup: Setup | None = None,
        free: Collection[str] = (),
    ) -> Iterator[Problem]:
        """The cell's setup, or another, on these replicates. Separate series come one by one."""
        setup = setup or self.experiment.shared_setup(sweep, cell)
        with self.experiment.locating(sweep, cell):
            if not isinstance(setup.data, DataFile):
                found = [bind(self.spec, setup, self.drawn(setup, replicates), free).on(replicates)]
            elif len(series := self._read(setup.data)) == 1:
                found = [self._on_file(setup, series, 0, free).on(replicates)]
            else:
                found = [
                    self._on_file(setup, series, r % len(series), free).on(range(r, r + 1))
                    for r in replicates
                ]
        return iter(found)

    def problem(self, sweep: Sweep, cell: int, replicate: int = 0) -> Problem:
        return next(self.problems(sweep, cell, range(replicate, replicate + 1)))

    def batches(
        self, sweep: Sweep, cells: Indices, problem: Problem
    ) -> Iterator[tuple[slice, Batch]]:
        """Cells of one setup, as many at once as fit in memory: which ones, and their batch."""
        batch = problem.batch
        numbers = sum(values[0].size for values in batch.inputs.values() if values.shape[2] == 1)
        each = 32 * numbers + 500 * len(batch.replicates)
        at_once = 1 if self.one_by_one else max(1, int(MEMORY_PER_CALL // each) // WIDE * WIDE)
        for first in range(0, len(cells), at_once):
            some = slice(first, first + at_once)
            yield some, self.batch(sweep, cells[some], problem)

    def batch(self, sweep: Sweep, cells: Indices, problem: Problem) -> Batch:
        inputs: dict[str, Any] = {}
        with self.experiment.locating(sweep, cells[0]):
            for column, axis in enumerate(sweep.axes):
                if sweep.in_lanes(axis, axis.values[sweep.index[cells[0], column]]):
                    used, inverse = np.unique(sweep.index[cells, column], return_inverse=True)
                    found = problem.inputs(axis.name, [axis.values[i] for i in used])
                    inputs |= {name: values[inverse] for name, values in found.items()}
            steps = sweep.cells * self.outline.replicates * problem.batch.steps
            return replace(problem.given(inputs), cells=len(cells), work=steps)

    def drawn(self, setup: Setup, replicates: range) -> Series:
        if setup.data.simulates:
            return simulated(self.spec, setup, replicates)
        return setup.data.series(self.spec.seed, replicates)

    def series_of(self, cell: int) -> list[Series] | None:
        """What was read of the cell's files, if it has any."""
        data = self.outline.shape(cell).setup.data
        return self._read(data) if isinstance(data, DataFile) else None

    def _common(self) -> list[Array | None]:
        outline, leaders = self.outline, self.experiment.leaders
        if len(leaders) == 1 or outline.criterion != "log_likelihood":
            return [None] * outline.series
        return [
            shared((self.problem(sweep, cell, r) for sweep, cell in leaders), outline.on_file)
            for r in range(outline.series)
        ]

    def _note_matched(self, leader: int, problem: Problem) -> None:
        if found := matched(self.spec, problem):
            key = repr((found.setup.data, found.setup.filter))
            self.outline.matched[leader] = self._matched.setdefault(key, leader)
            if found.batch.system.linear:
                self.outline.floors.add(leader)

    def _on_file(
        self, setup: Setup, series: list[Series], index: int, free: Collection[str]
    ) -> Problem:
        if (found := self._bound.get(key := (id(setup), index))) is None:
            try:
                found = bind(self.spec, setup, series[index], free)
            except InputError as error:
                which = f"in the series {series[index].label}: " * (len(series) > 1)
                raise InputError(f"{which}{error}", error.key) from None
            # It holds the setup, so no other can come to have that id.
            self._bound = (self._bound if len(self._bound) < 4 else {}) | {key: found}
        return found

    def _read(self, data: DataFile) -> list[Series]:
        if self._in_memory is None and repr(data) not in self._files:
            folder, files = self.experiment.document.folder, self.outline.files
            for name in (name for name in data.files if name not in files):
                files[name] = data.path(folder, name), data.read(folder, name)
            raws = [files[name][1] for name in data.files]
            needs = *self.experiment.columns, self.experiment.counted_in_rows
            self._files[repr(data)], notices = data.series(raws, *needs)
            for notice in notices:
                self._notice(notice)
        return self._in_memory or self._files[repr(data)]

    def _notice(self, text: str) -> None:
        if text not in self.outline.notices:
            self.outline.notices.append(text)
            if not self._quiet:
                log.log(logging.WARNING if text.startswith("Warning") else logging.INFO, text)

    def _check(self, sweep: Sweep, cells: Indices) -> Shape:
        setup, count = self.experiment.shared_setup(sweep, cells[0]), 1
        filter, model, on_file = setup.filter, setup.model, isinstance(setup.data, DataFile)
        with self.experiment.locating(sweep, cells[0]):
            count = len(self._read(setup.data)) if on_file else 1
            if self.outline.shapes and count != self.outline.series:
                raise InputError(
                    "gives cells unlike numbers of series. Use a spec for each.", "data"
                )
        self.outline.series, steps = count, []
        for problem in self.problems(sweep, cells[0], range(count)):
            with self.experiment.locating(sweep, cells[0]):
                _check_suits(filter, model.name, problem.batch.system)
            for some, batch in self.batches(sweep, cells, problem):
                self._check_cells(sweep, cells[some], problem, batch)
            steps.append(problem.batch.steps)
        self._note_matched(sweep.start + int(cells[0]), problem)
        system, rule = problem.batch.system, problem.batch.rule
        if on_file and problem.series.x is not None and not model.takes_x:
            self._notice(f"Warning: the {model.name} model does not use `data.x`; regression does.")
        for name in self.spec.parameters.keys() & set(problem.series.known_columns):
            self._notice(
                f"Warning: in formulas '{name}' is the parameter. For the column of that name, "
                f'write col("{name}").'
            )
        if problem.target != "none" and rule.hold > max(steps):
            self._notice(
                f"Warning: no run can converge, because `hold` is {rule.hold} and there "
                f"are {max(steps)} steps. Lower `convergence.hold`."
            )
        traces = {"y": system.series} | filter.trace_columns(system)
        traces |= {} if problem.truth is None else {"truth": problem.truth.shape[2]}
        bases = {
            name: problem.base(name, value)[0]
            for name in MATRICES
            if is_relative(value := getattr(filter, name, {}))
            and (value["times"] == "truth" or (on_file and count == 1))
        }
        reads = any(
            name == "x" or name.startswith((COLUMN, PREVIOUS)) for name in problem.batch.inputs
        )
        cost, dated = filter.cost(system) * float(np.mean(steps)), problem.series.time is not None
        return Shape(setup, system, max(steps), problem.target, cost, traces, bases, reads, dated)

    def _check_cells(self, sweep: Sweep, cells: Indices, problem: Problem, batch: Batch) -> None:
        """All at once, and on a fault by halves, to find the first cell that has it."""
        try:
            for key, entries in problem.written.items():
                check_formulas(batch, key, entries)
            batch.filter.check(batch)
        except InputError:
            for half in np.array_split(cells, 2) if len(cells) > 1 else ():
                self._check_cells(sweep, half, problem, self.batch(sweep, half, problem))
            with self.experiment.locating(sweep, cells[0]):
                raise

    def _check_outputs(self) -> None:
        outline = self.outline
        assert outline.criterion
        for name in self.spec.parameters.keys() - set(self.experiment.columns[1]):
            if name in outline.axis_names:
                self._notice(f"Warning: no formula of the model or the filter uses '{name}'.")
        rows = outline.cells * outline.replicates * max(s.steps for s in outline.shapes.values())
        if self.spec.traces and rows > limits.TRACE_ROWS:
            raise InputError(
                f"would write {rows:,} rows, and the limit is {limits.TRACE_ROWS:,}. "
                "Trace fewer cells or replicates.",
                "traces",
            )
        if self.spec.forecast and any(shape.reads_columns for shape in outline.shapes.values()):
            raise InputError(
                "needs future values of the columns that this model reads. Add rows that have "
                "them and an empty y, set `traces: true`, and read `prediction` there.",
                "forecast",
            )
        if self.spec.forecast and not any(map(outline.can_forecast, outline.shapes)):
            raise InputError("needs a filter with variances, such as kalman.", "forecast")


def _check_suits(filter: Any, model: str, system: Any) -> None:
    if not filter.suits(system):
        suited = ", ".join(name for name, cls in FILTERS.items() if cls.suits(system))
        why = f" with {system.series} series" * (system.series > 1 and filter.one_series)
        why = why or ", which is not linear in the states" * (not system.linear)
        raise InputError(
            f"{filter.name} does not suit the {model} model{why}. Use: {suited}.", "filter"
        )
