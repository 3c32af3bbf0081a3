from typing import Any

import numpy as np

from kfbench.basics.components import param, register
from kfbench.basics.values import Window
from kfbench.report.drawing import curves, style
from kfbench.report.drawing.kinds import (
    CellFigure,
    NamesOrNumbers,
    indices_of,
    series_names,
    why_unknown,
)
from kfbench.report.words import wording
from kfbench.results.result import Result
from kfbench.runner.plan import Plan, SetupInfo
from kfbench.runner.tracing import Run


@register("predictions")
class PredictionsFigure(CellFigure):
    """One-step predictions of a series, and their squared error, across cells."""

    most_cells = 4

    window: Window | None = param(None, "Steps to average the error over. Default: a twentieth.")
    series: NamesOrNumbers = param(None, "The series, by name or from 1. Default: the first.")

    def why_unsuited(self, plan: Plan, cell: int, info: SetupInfo) -> str | None:
        if self.series and len(self.series) > 1:
            return "`series` takes one series. Add a figure for another."
        return why_unknown(self.series, series_names(info), "series")

    def draw(self, result: Result, figure: Any) -> None:
        runs = self.runs(result)
        top, bottom = style.stacked_panels(figure, 2, height=2.1)
        first = runs[0]
        (i,) = indices_of(self.series or [1], series_names(result.plan.info(first.cell)))
        y = first.trace["y"][:, i]
        window = min(self.window or first.steps // 20 or 1, first.steps)
        style.observations(top, style.time_axis(first).x, y)
        # What one cell sets aside is left out for all, so that their errors stay comparable.
        alike = [run for run in runs if run.steps == first.steps]
        wild = np.any([curves.is_outlier(run, i) for run in alike], axis=0)
        predictions, means = [], []
        for k, run in enumerate(runs):
            x = style.time_axis(run).x
            prediction, deviation = curves.prediction(run, i)
            known = curves.known_from(run, deviation)
            look = {"color": style.colour(k), "zorder": 3 - k / 10}
            style.line(top, x, prediction, linewidth=0.9, label=_label(result, run), **look)
            predictions.append(prediction[known:])
            squared = run.innovations()[:, i] ** 2
            squared[: max(result.plan.spec.burn_in, known)] = np.nan
            if run.steps == first.steps:
                squared[wild] = np.nan
            means.append(trailing_mean(squared, window))
            style.line(bottom, x, means[-1], **look)
        style.set_limits(top, style.limits([style.bulk_range(y[~wild])], predictions, [y[~wild]]))
        top.set_ylabel(style.series_name(first, i))
        settled = [mean[2 * window :] for mean in means]
        highest = style.limits([], settled)[1]
        errors = np.concatenate(settled)
        if (errors > 0).any() and highest > 1e3 * np.quantile(errors[errors > 0], 0.25):
            style.log_scale(bottom, "y")
        else:
            bottom.set_ylim(0, highest)
        label = f"squared error,\nmean of last {window} steps" if window > 1 else "squared error"
        if wild.any():
            label += ",\nwithout wild values"
        bottom.set(xlabel=style.time_axis(first).label, ylabel=label)
        figure.align_ylabels()


def _label(result: Result, run: Run) -> str:
    mse = wording.rounded(run.scores["prediction_mse"])
    outcome = f"MSE {mse} over all series" if run.system.series > 1 else f"MSE {mse}"
    return f"{wording.cell_name(result, run.cell)} ({outcome if mse else 'diverged'})"


def trailing_mean(values: np.ndarray, window: int) -> np.ndarray:
    """A window is the end of one block and the start of the next.

    No sums are subtracted, so a huge value spoils only the windows that hold it.
    """
    values = style.plottable(values)
    both = np.stack([np.nan_to_num(values), ~np.isnan(values)])
    blocks = np.pad(both, ((0, 0), (window, -len(values) % window))).reshape(2, -1, window)
    sums = blocks[:, 1:].cumsum(axis=2)
    sums[..., :-1] += blocks[:, :-1, :0:-1].cumsum(axis=2)[..., ::-1]
    total, count = sums.reshape(2, -1)[:, : len(values)]
    return np.asarray(total / count)
