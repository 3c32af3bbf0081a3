from typing import Any

import numpy as np

from kfbench.basics.components import register
from kfbench.basics.values import Array
from kfbench.report.drawing import curves, style
from kfbench.report.drawing.kinds import CellFigure
from kfbench.results import consistency
from kfbench.results.result import Result
from kfbench.runner.plan import Plan, SetupInfo

BOUNDS = {
    "color": style.DATA,
    "alpha": 0.25,
    "linewidth": 0,
    "label": "95% bounds for a right filter",
}


@register("diagnostics")
class DiagnosticsFigure(CellFigure):
    """The standardised innovations: their size, their autocorrelation and their distribution."""

    most_cells = 1

    def why_unsuited(self, plan: Plan, cell: int, info: SetupInfo) -> str | None:
        gaussian = "prediction_var" in info.traces and not info.system.density
        return None if gaussian else "it needs a filter with variances, and a y that is not 0 or 1."

    def draw(self, result: Result, figure: Any) -> None:
        run = result.run(self.chosen_cells(result)[0], self.replicate - 1)
        (path, size), (memory, shape) = style.panels(figure, 2, 2, 2.3)
        x, label = style.time_axis(run)
        errors = run.trace["standardised"].copy()
        errors[: result.plan.spec.burn_in] = np.nan
        for i, z in enumerate(style.plottable(errors).T[:4]):
            look = {"color": style.colour(i)}
            name = style.series_name(run, i) if errors.shape[1] > 1 else ""
            style.line(path, x, z, linewidth=0.8, label=name, **look)
            seen = ~np.isnan(z) & ~curves.is_outlier(run, i)  # a few would swamp each test
            if seen.sum() > 3:
                _draw_size(size, x[seen], z[seen], i == 0, **look)
                _draw_memory(memory, z[seen], i, **look)
                _draw_shape(shape, z[seen], **look)
        path.axhspan(-1.96, 1.96, **BOUNDS)
        path.set(
            xlabel=label,
            ylabel="standardised innovation",
            ylim=style.limits([np.array([-3.5, 3.5])], errors.T),
        )
        size.set(xlabel=label)
        for axes in (path, size):
            style.fewer_time_ticks(axes, x)
        if "outlier" in run.trace:
            for axes in (size, memory, shape):
                axes.set_title("without wild values", loc="left", fontsize=8.5)
        memory.set(xlabel="lag", ylabel="autocorrelation")
        shape.axline((0, 0), slope=1, color=style.TRUTH, linewidth=1, label="expected")
        shape.set(xlabel="normal quantile", ylabel="innovation quantile")
        style.legend(figure)


def _draw_size(axes: Any, x: Any, z: Array, first: bool, **look: Any) -> None:
    """NIS in stretches that do not overlap, so that each point is a test of its own."""
    count = max(2, len(z) // min(30, max(2, len(z) // 10)))
    whole = len(z) // count * count
    axes.plot(
        x[count // 2 : whole : count],
        (z[:whole] ** 2).reshape(-1, count).mean(axis=1),
        "o-",
        ms=3,
        lw=0.8,
        **look,
    )
    if first:
        axes.axhspan(*consistency.bounds(count), **BOUNDS)
        axes.axhline(1, color=style.TRUTH, linewidth=1)
        axes.set_ylabel(f"NIS over {count} values")


def _draw_memory(axes: Any, z: Array, series: int, **look: Any) -> None:
    lags = np.arange(1, min(30, len(z) // 4) + 1)
    correlation = np.array([z[lag:] @ z[:-lag] for lag in lags]) / (z @ z)
    axes.vlines(lags + 0.2 * series, 0, correlation, linewidth=2, **look)
    if series == 0:
        axes.axhspan(-1.96 / np.sqrt(len(z)), 1.96 / np.sqrt(len(z)), **BOUNDS)
        axes.axhline(0, color=style.TRUTH, linewidth=1)
        axes.margins(x=0.03, y=0.2)
        axes.locator_params(axis="x", integer=True)


def _draw_shape(axes: Any, z: Array, **look: Any) -> None:
    from scipy.special import ndtri

    shares = (np.arange(min(len(z), 500)) + 0.5) / min(len(z), 500)
    axes.plot(ndtri(shares), np.quantile(z, shares, method="hazen"), ".", markersize=3.5, **look)
    axes.margins(x=0.04)
