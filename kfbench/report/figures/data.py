from typing import Any

import numpy as np

from kfbench.basics.components import param, register
from kfbench.report.drawing import curves, style
from kfbench.report.drawing.kinds import CellFigure
from kfbench.results.result import Result
from kfbench.runner.tracing import Run


@register("data")
class DataFigure(CellFigure):
    """The data, with its excitation and true states where they are known."""

    excitation: bool = param(True, "Show the noise that drove the series.")
    truth: bool = param(True, "Show the true states.")

    def draw(self, result: Result, figure: Any) -> None:
        (run,) = self.runs(result)
        series, system = run.series, run.system
        if system.density and series.x is not None and series.x.shape[2] == 2:
            axes = style.panel(figure, height=4.2, width=5.5)
            draw_classes(axes, run)
            return
        shown = min(system.series, 4)
        picks = system.h.plain_states()
        x, label = style.time_axis(run)
        samples = x
        if system.lags:  # the samples before the first step are data too
            samples = np.arange(1, series.y.shape[1] + 1) if series.time is None else series.time
            x, label = samples[system.lags :], series.time_name
        noise = series.noise if self.excitation else None
        truth = run.trace["truth"].T if self.truth and "truth" in run.trace else ()
        known = {state: path for state, path in enumerate(truth) if not np.isnan(path).all()}
        hidden = [state for state in known if state not in picks[:shown]][:4]
        groups = [hidden] if system.alike and hidden else [[state] for state in hidden]
        rows = shown + len(groups) + (0 if noise is None else 1)
        height = 2.6 if rows == 1 else 1.7 if rows <= 4 else 1.3
        column = list(style.stacked_panels(figure, rows, height=height))
        column[-1].set_xlabel(label)
        if noise is not None:
            axes = column.pop(0)
            style.line(axes, samples, noise[0, :, 0], color=style.DATA, linewidth=0.7)
            axes.set_ylabel("excitation")
        for i, axes in enumerate(column[:shown]):
            y = series.y[0, :, i]
            style.line(axes, samples, y, linewidth=0.9, color=style.colour(0), gid=style.OBSERVED)
            anchors = [style.bulk_range(y[system.lags :][~curves.is_outlier(run, i)])]
            if (state := picks[i]) is not None and state in known:
                period = curves.period_of(system.periods, i)
                anchors.append(curves.unwrapped_near(known[state], y, period))
                style.line(axes, x, anchors[-1], color=style.TRUTH, label="truth")
            style.set_limits(axes, style.limits(anchors, whole=[y]))
            axes.set_ylabel(style.series_name(run, i))
        for axes, states in zip(column[shown:], groups, strict=True):
            several = len(states) > 1
            for state, dashes in zip(states, style.DASHES, strict=False):
                name = f"true {system.state_names[state]}" if several else "truth"
                style.line(axes, x, known[state], color=style.TRUTH, linestyle=dashes, label=name)
            axes.set_ylabel("true state" if several else style.state_name(run, states[0]))
            axes.margins(y=0.15)
        figure.align_ylabels()


def draw_classes(axes: Any, run: Run, seen: int | None = None) -> None:
    """The points by class. Those after the first `seen` are faint."""
    assert run.series.x is not None
    x, y = run.series.x[0, : style.MOST_POINTS], run.series.y[0, : style.MOST_POINTS, 0]
    past = np.arange(len(y)) < (len(y) if seen is None else seen)
    for value, marker in enumerate("o^"):
        look = {"s": 9, "marker": marker, "color": style.colour(value), "linewidths": 0}
        axes.scatter(*x[(y == value) & past].T, label=f"class {value}", **look)
        axes.scatter(*x[(y == value) & ~past].T, alpha=0.18, **look)
    if not past.all():
        axes.scatter([], [], s=9, color=style.DATA, alpha=0.3, linewidths=0, label="not yet seen")
    axes.margins(0.05)
    names = run.system.state_names
    axes.set(xlabel=style.wrap(names[0], 2), ylabel=style.wrap(names[1], 2))
