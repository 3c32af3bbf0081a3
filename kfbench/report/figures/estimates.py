import math
from collections.abc import Sequence
from typing import Any

from kfbench.basics.components import param, register
from kfbench.basics.values import Variance
from kfbench.models.base import System
from kfbench.report.drawing import curves, style
from kfbench.report.drawing.kinds import CellFigure, NamesOrNumbers, indices_of, why_unknown
from kfbench.report.words import wording
from kfbench.results.result import Result
from kfbench.runner.plan import Plan, SetupInfo
from kfbench.runner.tracing import Run

TARGETS = {"truth": "truth", "batch": "batch fit", "vector": "target"}


class StateFigure(CellFigure):
    states: NamesOrNumbers = param(
        None, "States to show, by name or from 1. Default: the first few."
    )
    sigmas: Variance = param(2.0, "Half-width of the band, in standard deviations; 0 for none.")

    def why_unsuited(self, plan: Plan, cell: int, info: SetupInfo) -> str | None:
        return why_unknown(self.states, info.system.state_names, "states")

    def chosen_states(self, system: System, most: int = 4) -> list[int]:
        """By default without the harmonics of a season, which mean little one by one."""
        harmonics = {i for _, states in system.components if len(states) > 1 for i in states}
        plain = [state for state in range(system.states) if state not in harmonics]
        return indices_of(self.states, system.state_names) or plain[:most]

    def common_states(self, runs: list[Run], most: int = 4) -> list[int]:
        return self.chosen_states(min((run.system for run in runs), key=lambda s: s.states), most)

    def band_edges(self, run: Run, state: int, means: Sequence[str] = ("state",)) -> list[Any]:
        """The edges of the bands, once the start is known."""
        edges = []
        for mean in means:
            values, deviation = curves.estimate(run, state, mean)
            half = 0 if deviation is None else self.sigmas * deviation
            first = curves.known_from(run, deviation)
            edges += [(values - half)[first:], (values + half)[first:]]
        return edges

    def limits(
        self, anchors: list[Any], runs: list[Run], state: int, means: Sequence[str] = ("state",)
    ) -> tuple[float, float]:
        """A lone run is shown whole; of several, one must not flatten the others."""
        edges = [edge for run in runs for edge in self.band_edges(run, state, means)]
        return style.limits(anchors, edges, edges if len(runs) == 1 else ())

    def draw_estimate(self, axes: Any, run: Run, state: int, mean: str = "state") -> None:
        """With its band, in the first colour."""
        draw_state(axes, run, state, 0, "estimate", mean)
        self.draw_band(axes, run, state, mean)

    def draw_band(self, axes: Any, run: Run, state: int, mean: str = "state") -> None:
        values, deviation = curves.estimate(run, state, mean)
        if self.sigmas and deviation is not None:
            label = f"± {self.sigmas:g} {wording.noun('standard deviation', self.sigmas)}"
            edges = values - self.sigmas * deviation, values + self.sigmas * deviation
            style.band(axes, style.time_axis(run).x, *edges, color=style.colour(0), label=label)


def draw_state(axes: Any, run: Run, state: int, k: int, label: str, mean: str = "state") -> None:
    """A line in the kth colour."""
    x, y = style.time_axis(run).x, curves.estimate(run, state, mean)[0]
    style.line(axes, x, y, color=style.colour(k), label=label, zorder=3, linewidth=1.1)


def draw_reference(axes: Any, result: Result, run: Run, state: int) -> list[Any]:
    """The target, its tolerance band and the observations. Returns what must stay in view."""
    x = style.time_axis(run).x
    anchors = []
    for series in [
        series for series, pick in enumerate(run.system.h.plain_states()) if pick == state
    ]:
        y = curves.observed_near(run, series, run.trace["state"][:, state])
        style.observations(axes, x, y)
        anchors.append(style.bulk_range(y[~curves.is_outlier(run, series)]))
    if (path := curves.reference(run, state)) is not None:
        label = TARGETS.get(run.target_kind, "truth")
        style.line(axes, x, path, color=style.TRUTH, label=label, zorder=4, linewidth=1.1)
        anchors.append(path)
        if result.plan.criterion == "steps_to_converge":
            low, high = path - run.batch.scoring.tolerance, path + run.batch.scoring.tolerance
            style.band(axes, x, low, high, color=style.TRUTH, alpha=0.13, label="tolerance")
            anchors += [low, high]
    return anchors


def mark_convergence(axes: Any, result: Result, run: Run) -> str:
    """Returns the run's outcome in a few words. Over all replicates the verdict may differ."""
    one_of_many = result.plan.spec.replicates > 1 or not result.plan.on_file
    which = f"run {run.replicate + 1}: " if one_of_many else ""
    if run.scores["diverged"]:
        return f"{which}diverged"
    if (score := result.plan.criterion) != "steps_to_converge":
        return f"{which}{wording.SCORES[score]} {wording.score(score, run.scores[score])}"
    if math.isnan(step := run.scores["steps_to_converge"]):
        return f"{which}too {'slow' if run.scores['slow'] else 'noisy'}"
    at = style.time_axis(run).x[int(step) - 1]
    axes.axvline(at, color=style.INK, linestyle="--", linewidth=0.9, label="convergence step")
    return f"{which}converged at {step:.0f}"


@register("estimates")
class EstimatesFigure(StateFigure):
    """Estimates against the target, cell by cell, with the tolerance and the convergence step."""

    most_cells = 24

    by_state: bool | None = param(
        None, "A panel for each state. Default: for up to three cells, or states in unlike units."
    )

    def draw(self, result: Result, figure: Any) -> None:
        cells = self.chosen_cells(result)
        if len(cells) < len(self.candidates(result.plan)):
            cells = self.chosen_cells(result, 12)  # a sample need not fill the page
        system = result.plan.info(cells[0]).system
        by_state = (len(cells) <= 3 or not system.alike) if self.by_state is None else self.by_state
        if by_state and system.states > 1:
            self._draw_by_state(result, self.runs(result, 6), figure)
        else:
            runs = [result.run(cell, self.replicate - 1) for cell in cells]
            self._draw_by_cell(result, runs, figure)

    def _draw_by_state(self, result: Result, runs: list[Run], figure: Any) -> None:
        states = self.common_states(runs, 6 if len(runs) == 1 else 4)
        stacked = len(runs) == 1 and len(states) > 2
        if stacked:
            grid = style.stacked_panels(figure, len(states), height=1.5)[None]
        else:
            height = 2.4 if len(runs) == 1 else 1.8
            width = max(style.WIDTH, 2.8 * len(states))
            shape = len(runs), len(states)
            grid = style.panels(figure, *shape, height, width, sharex=True, sharey="col")
        room = figure.get_figwidth() / (1 if stacked else len(states))
        for column, state in zip(grid.T, states, strict=True):
            anchors = []
            for axes, run in zip(column, runs, strict=True):
                self.draw_estimate(axes, run, state)
                anchors += draw_reference(axes, result, run, state)
                outcome = mark_convergence(axes, result, run)
                axes.set_ylabel(style.state_name(run, state))
                if state == states[0]:
                    name = style.wrap(wording.cell_name(result, run.cell), room)
                    axes.set_title(f"{name}\n{outcome}", loc="left")
            for axes in column:
                style.set_limits(axes, self.limits(anchors, runs, state))
            if not stacked or state == states[-1]:
                column[-1].set_xlabel(style.time_axis(runs[0]).label)
            if not stacked and len(states) > 1:
                style.fewer_time_ticks(column[-1], style.time_axis(runs[0]).x)
        figure.align_ylabels()

    def _draw_by_cell(self, result: Result, runs: list[Run], figure: Any) -> None:
        columns = _columns(result, runs)
        rows = math.ceil(len(runs) / columns)
        width = max(style.WIDTH, 2.1 * columns)
        grid = style.panels(figure, rows, columns, 2.8 if len(runs) == 1 else 1.9, width)
        anchors: list[Any] = []
        estimates: list[Any] = []
        for axes, run in zip(grid.flat, runs, strict=False):
            names = run.system.state_names
            has_intercept = len(names) > 1 and names[-1] == "intercept"
            shown = len(names) - 1 if has_intercept else len(names)
            states = self.chosen_states(run.system, min(4, shown))
            for k, state in enumerate(states):
                draw_state(axes, run, state, k, names[state] if len(names) > 1 else "estimate")
            if len(states) == 1:
                self.draw_band(axes, run, states[0])
                estimates += self.band_edges(run, states[0])
            else:
                estimates += [run.trace["state"][:, state] for state in states]
            for state in states:
                anchors += draw_reference(axes, result, run, state)
            name = style.wrap(wording.cell_name(result, run.cell), width / columns)
            best = run.cell == result.best_index and len(runs) > 1
            title = f"{name}\n{mark_convergence(axes, result, run)}"
            axes.set_title(title, fontsize=9, fontweight="bold" if best else "normal", y=1.0)
        limits = style.limits(anchors, estimates, estimates if len(runs) == 1 else ())
        for i, axes in enumerate(grid.flat):
            # Panels have the same limits, so only the outer ones carry numbers.
            style.set_limits(axes, limits)
            axes.set_visible(i < len(runs))
            if i % columns:
                axes.set_yticks([])
            else:
                axes.set_ylabel(style.state_name(run, states[0]) if len(states) == 1 else "state")
            if i + columns >= len(runs):
                axes.set_xlabel(style.time_axis(runs[0]).label)
            elif len({run.steps for run in runs}) == 1:
                axes.set_xticks([])


def _columns(result: Result, runs: list[Run]) -> int:
    """A whole grid keeps its shape."""
    sweeps = result.plan.sweeps
    sizes = [len(axis.values) for axis in sweeps[0].axes if len(axis.values) > 1]
    if len(sweeps) == 1 and len(sizes) > 1 and math.prod(sizes) == len(runs) and sizes[-1] <= 6:
        return sizes[-1]
    if len(runs) <= 2:
        return 1
    if len(runs) == 4:
        return 2
    return 3 if len(runs) <= 12 else 4
