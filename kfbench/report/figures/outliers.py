from typing import Any

import numpy as np

from kfbench.basics.components import param, register
from kfbench.report import paths, style, wording
from kfbench.report.figure import CellKind, Picks, places, series_names, unknown
from kfbench.results.result import Result
from kfbench.runner.plan import Plan, SetupInfo


@register("outliers")
class Outliers(CellKind):
    """The values that the filter took for wild, and the chance that it gave to each being so."""

    most = 1

    series: Picks = param(None, "Series to show, by name or from 1. Default: the first three.")

    def unsuited(self, plan: Plan, cell: int, info: SetupInfo) -> str | None:
        if not info.traces.get("outlier"):
            return "it needs a filter with `outliers`."
        return unknown(self.series, series_names(info), "series")

    def draw(self, result: Result, figure: Any) -> None:
        run = result.run(self.chosen(result)[0], self.replicate - 1)
        names = series_names(result.plan.info(run.cell))
        shown = places(self.series, names) or list(range(min(run.system.series, 3)))
        column = style.panels(figure, len(shown) + 1, height=1.7, sharex=True)[:, 0]
        x, label = style.time_axis(run)
        for axes, i in zip(column, shown, strict=False):
            y, wild = run.trace["y"][:, i], paths.wild(run, i)
            prediction, deviation = paths.prediction(run, i)
            style.points(axes, x, np.where(wild, np.nan, y))
            style.line(axes, x, prediction, color=style.colour(0), label="prediction", zorder=3)
            usual = prediction[paths.known_from(run, deviation) :]
            limits = style.limits([style.bulk(y[~wild])], [usual], [y])
            look = {"color": style.colour(1), "markersize": 4.5, "gid": style.OBSERVED}
            axes.plot(x[wild], y[wild], "x", label="taken for wild", **look)
            style.show(axes, limits)
            axes.set_ylabel(style.series_name(run, i))
            share = f"{wild.sum():,} of {wording.count(int(np.isfinite(y).sum()), 'value')}"
            axes.set_title(f"{share} taken for wild", loc="left")
        chance = np.fmax.reduce(run.trace["outlier"][:, shown], axis=1)
        style.line(column[-1], x, chance, color=style.colour(1), linewidth=0.7)
        which = "the highest chance" if len(shown) > 1 else "chance"
        column[-1].set(xlabel=label, ylabel=f"{which}\nof being wild", ylim=(-0.03, 1.03))
        figure.align_ylabels()
        style.legend(figure)
