from typing import Any

import numpy as np

from kfbench.basics.components import param, register
from kfbench.basics.errors import InputError, suggest
from kfbench.report.drawing import style
from kfbench.report.drawing.kinds import FigureKind
from kfbench.report.words import wording
from kfbench.results.result import Result
from kfbench.runner.plan import Plan
from kfbench.spec.schema import Criterion
from kfbench.spec.sweep import Sweep

# Pale, to stand apart from the scale, and hatched, to survive print.
FAILED = {
    "too_slow": ("#E3ECF5", "----"),
    "too_noisy": ("#FBE7D0", "////"),
    "diverged": ("#C9C9C9", "xxxx"),
}
MOST_LABELS = 11


def varying(sweep: Sweep) -> list[str]:
    return [axis.name for axis in sweep.axes if len(axis.values) > 1]


@register("heatmap")
class HeatmapFigure(FigureKind):
    """The score across the grid, with the best cell marked.

    Two axes give a map, in which failed cells show their reason. One axis gives a curve.
    """

    score: Criterion | None = param(None, "Default: the score that ranks the cells.")
    x: str | None = param(None, "The axis across. Default: the second that varies.")
    y: str | None = param(None, "The axis upwards. Default: the first. Others are at their best.")
    filter: str | None = param(None, "The filter's label. Default: the best one that has a grid.")

    def _sweeps(self, plan: Plan) -> list[Sweep]:
        return [
            sweep
            for sweep in plan.sweeps
            if self.filter in (None, sweep.label)
            and varying(sweep)
            and {self.x, self.y} <= {None, *varying(sweep)}
        ]

    def check(self, plan: Plan) -> None:
        if self.score and self.score not in plan.criteria:
            raise InputError(f"not every cell has one. {suggest('', plan.criteria)}", "score")
        if not self._sweeps(plan) or (self.x and self.x == self.y):
            grids = [f"{s.label}: {', '.join(varying(s)) or 'none'}" for s in plan.sweeps]
            message = f"needs a filter with axes that vary. These are, for {'; '.join(grids)}."
            raise InputError(message, "kind")

    def draw(self, result: Result, figure: Any) -> None:
        rank, score = result.summary["rank"], self.score or result.plan.criterion
        sweep = min(
            self._sweeps(result.plan), key=lambda s: rank[s.start : s.start + s.cells].min()
        )
        best = int(rank[sweep.start : sweep.start + sweep.cells].argmin())
        free = [name for name in varying(sweep) if name not in (self.x, self.y)]
        names = [name or (free.pop(0) if free else None) for name in (self.y, self.x)]
        held = [i for i, axis in enumerate(sweep.axes) if axis.name in free]
        cells = sweep.start + np.flatnonzero(
            (sweep.index[:, held] == sweep.index[best, held]).all(axis=1)
        )
        best += sweep.start
        shown = [name for name in names if name]
        if len(shown) == 1:  # a curve of failures alone would be empty
            score = self.score or result.deciding_score
        axes = (_draw_map if len(shown) == 2 else _draw_curve)(
            result, figure, cells, best, score, *shown
        )
        notes = [sweep.label] * (len(result.plan.sweeps) > 1)
        notes += [f"{name} = {wording.setting(result.summary[name][best])}" for name in free]
        if notes:
            axes.set_title(style.wrap(", ".join(notes), 6))
        style.legend(figure)


def _positions(values: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Tick labels, and each cell's place among them. Numbers are sorted; text keeps its order."""
    if values.dtype == object:
        order = {value: i for i, value in enumerate(dict.fromkeys(values))}
        return [wording.setting(v) for v in order], np.array([order[value] for value in values])
    distinct, place = np.unique(values, return_inverse=True)
    return [wording.setting(value) for value in distinct], place


def _label_ticks(axis: Any, labels: list[str]) -> None:
    least = -(-len(labels) // MOST_LABELS)
    to_the_end = (step for step in range(least, 2 * least) if (len(labels) - 1) % step == 0)
    ticks = np.arange(0, len(labels), next(to_the_end, least))
    texts = [style.wrap(labels[i], 1.3) for i in ticks]
    crowded = axis.axis_name == "x" and len(texts) * max(map(len, texts)) > 64
    axis.set_ticks(ticks, texts, **({"rotation": 35, "ha": "right"} if crowded else {}))


def colour_limit(shades: np.ndarray, far: float) -> float:
    """Where the colours end: short of cells that lie `far` off, or well behind most.

    The best tenth, and the three best, always have colours of their own.
    """
    ranked = np.sort(shades)
    limit = min(far, ranked[0] + 3 * (np.median(ranked) - ranked[0]))
    least = min(max(2, len(ranked) // 10), len(ranked) - 1)
    return float(ranked[max(least, int(np.searchsorted(ranked, limit, "right")) - 1)])


def _draw_map(
    result: Result, figure: Any, cells: np.ndarray, best: int, score: str, y: str, x: str
) -> Any:
    from matplotlib import colors

    summary = result.summary
    (rows, row), (columns, column) = _positions(summary[y][cells]), _positions(summary[x][cells])
    axes = style.panels(figure, 1, height=min(4.6, 1.2 + 0.55 * len(rows)))[0, 0]
    values = summary[score][cells]
    label = wording.SCORES[score] + " (median)" * (result.plan.replicates > 1)
    shade = values
    if score == "log_likelihood":
        shade, label = np.nanmax(values, initial=-np.inf) - values, "log-likelihood below the best"
    grid = np.full((len(rows), len(columns)), np.nan)
    grid[row, column] = np.where(np.isfinite(shade), shade, np.nan)
    finite = grid[np.isfinite(grid)]
    dark = np.zeros(len(cells), dtype=bool)
    if finite.size:
        low = max(finite.min(), 0.3) if score == "log_likelihood" else finite.min()
        high = max(
            colour_limit(finite, 100 if score == "log_likelihood" else 3 * low),
            low * (1.5 if score == "steps_to_converge" else 1.01),
            1e-300,
        )
        logarithmic = 0 < low < high / 20
        norm = (colors.LogNorm if logarithmic else colors.Normalize)(low, high, clip=True)
        image = axes.imshow(
            np.maximum(grid, low),
            cmap="viridis_r",
            norm=norm,
            origin="lower",
            aspect="auto",
            interpolation="nearest",
        )
        bar = figure.colorbar(
            image, label=label, extend="max" if high < finite.max() else "neither"
        )
        if logarithmic:
            style.log_ticks(bar.ax.yaxis)
        dark = norm(np.nan_to_num(grid[row, column], nan=low).clip(low)) > 0.45

    small = len(rows) <= 12 and len(columns) <= MOST_LABELS
    reasons = _mark_failures(
        axes, result, cells, score, (row, column), grid.shape, hatched=not small
    )
    for i in range(len(cells) if small else 0):
        text = reasons[i].replace(" ", "\n") or wording.score(score, values[i])
        ink = "white" if dark[i] and not reasons[i] else style.INK
        axes.text(
            column[i],
            row[i],
            text,
            ha="center",
            va="center",
            color=ink,
            fontsize=8.5 if len(columns) < 9 else 7.5,
        )
    _mark_best(axes, result, cells, best, (row, column), small)
    _label_ticks(axes.xaxis, columns)
    _label_ticks(axes.yaxis, rows)
    axes.set(xlabel=x, ylabel=y, xlim=(-0.5, len(columns) - 0.5), ylim=(-0.5, len(rows) - 0.5))
    axes.spines[:].set_visible(False)
    return axes


def _mark_failures(
    axes: Any, result: Result, cells: np.ndarray, score: str, place: Any, shape: Any, hatched: bool
) -> list[str]:
    """Returns each cell's reason, or ''."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    verdicts = np.where(score == "steps_to_converge", result.summary["verdict"][cells], "")
    verdicts[2 * result.summary["diverged"][cells] > result.plan.replicates] = "diverged"
    for verdict, (fill, hatch) in FAILED.items():
        mask = np.zeros(shape, dtype=int)
        mask[tuple(index[verdicts == verdict] for index in place)] = 1
        # One rectangle for each unbroken stretch of a row.
        edges = np.argwhere(np.diff(mask, axis=1, prepend=0, append=0)).reshape(-1, 4) - 0.5
        boxes = [[(a, r), (b, r), (b, r + 1), (a, r + 1)] for r, a, _, b in edges]
        if boxes:
            plan = Path.make_compound_path_from_polys(np.array(boxes))
            look = {"facecolor": fill, "edgecolor": "#B5B5B5", "linewidth": 0}
            axes.add_artist(
                PathPatch(plan, hatch=hatch * hatched, label=wording.FAILURES[verdict], **look)
            )
    return [wording.FAILURES.get(verdict, "") for verdict in verdicts]


def _mark_best(
    axes: Any, result: Result, cells: np.ndarray, best: int, place: Any, small: bool
) -> None:
    from matplotlib.patches import Rectangle

    row, column = place
    tied = (result.summary["as_good_as_best"][cells] == "yes") & (cells != best)
    if tied.any():
        look = {"color": style.INK, "markersize": 4 if small else 2, "label": "ties with the best"}
        axes.plot(column[tied] + 0.38 * small, row[tied] + 0.33 * small, ".", **look)
    if 2 * result.summary["diverged"][best] > result.plan.replicates:
        return
    x, y = column[cells == best][0], row[cells == best][0]
    if small:
        plan: dict[str, Any] = {
            "fill": False,
            "edgecolor": style.TRUTH,
            "linewidth": 2,
            "clip_on": False,
            "zorder": 3,
        }
        axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, label="best", **plan))
    else:
        axes.plot(
            x,
            y,
            "*",
            color=style.TRUTH,
            markeredgecolor="white",
            markersize=13,
            label="best",
            clip_on=False,
        )


def _leave_room(distinct: np.ndarray) -> bool:
    """Whether each has room for its label on a true scale, where the curve keeps its shape."""
    longest = max(len(wording.setting(value)) for value in distinct)
    return bool(64 * np.diff(distinct).min(initial=np.inf) >= longest * np.ptp(distinct))


def _draw_curve(
    result: Result, figure: Any, cells: np.ndarray, best: int, score: str, name: str
) -> Any:
    axes = style.panels(figure, 1, height=3)[0, 0]
    x, values = result.summary[name][cells], style.plottable(result.summary[score][cells])
    few = x.dtype == object or len(x) <= MOST_LABELS
    if few and x.dtype != object and _leave_room(distinct := np.unique(x)):
        axes.set_xticks(distinct, [wording.setting(value) for value in distinct])
    elif few:
        labels, x = _positions(x)
        _label_ticks(axes.xaxis, labels)
    elif x.min() > 0 and x.max() > 30 * x.min():
        style.log_scale(axes, "x")
    order = np.argsort(x)
    axes.plot(
        x[order], values[order], marker="o" * (len(x) < 100), markersize=4, color=style.colour(0)
    )
    axes.plot(
        x[cells == best], values[cells == best], "*", color=style.TRUTH, markersize=13, label="best"
    )
    for (verdict, text), marker in zip(wording.FAILURES.items(), "s^x", strict=True):
        failed = np.isnan(values) & (result.summary["verdict"][cells] == verdict)
        if failed.any():
            on_top = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(
                x[failed], np.ones(failed.sum()), marker, color=style.DATA, label=text, **on_top
            )
    if np.nanmax(values, initial=0) > 100 * np.nanmin(values, initial=np.inf) > 0:
        style.log_scale(axes, "y")
    axes.margins(x=0.04, y=0.1)
    axes.set(xlabel=name, ylabel=wording.SCORES[score])
    return axes
