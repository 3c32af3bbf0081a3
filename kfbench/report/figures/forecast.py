from typing import Any

import numpy as np

from kfbench.basics.components import register
from kfbench.basics.errors import InputError
from kfbench.report.drawing import curves, style
from kfbench.report.drawing.kinds import FigureKind
from kfbench.results.result import Result
from kfbench.runner.plan import Plan


@register("forecast")
class ForecastFigure(FigureKind):
    """The end of the series and the forecast of the best cell, with its 95% interval."""

    def check(self, plan: Plan) -> None:
        if not plan.spec.forecast:
            raise InputError("needs `forecast`, the number of steps, in the spec.", "kind")

    def draw(self, result: Result, figure: Any) -> None:
        run, ahead = result.run(result.forecast_cell, result.plan.series - 1), result.best_forecast
        x, label = style.time_axis(run)
        future = style.time_axis(run, ahead.get("time", ahead["step"]))[0]
        recent = slice(-max(100, 4 * len(future)), None)
        count = min(run.system.series, 4)
        column = style.panels(figure, count, height=2.8 if count == 1 else 1.8, sharex=True)[:, 0]
        for i, axes in enumerate(column):
            period = curves.period_of(run.system.periods, i)
            y = curves.unwrapped_near(run.trace["y"][:, i], run.trace["prediction"][:, i], period)[
                recent
            ]
            mean, low, high = (
                style.without_last_digits(ahead[f"{name}_{i + 1}"])
                for name in ("forecast", "lower", "upper")
            )
            look = {"color": style.INK, "linewidth": 0.9, "gid": style.OBSERVED}
            style.line(axes, x[recent], y, label="observed", **look)
            y = y[~curves.is_outlier(run, i)[recent]]
            y = np.array(style.limits([style.bulk_range(y)], whole=[y]))
            style.line(axes, future, mean, color=style.colour(0), label="forecast")
            style.band(axes, future, low, high, color=style.colour(0), label="95% interval")
            if len(future) == 1:
                axes.vlines(future, low, high, color=style.colour(0))
            # The interval stays in view unless it dwarfs the data.
            ends = np.clip([low, high], y[0] - 3 * np.ptp(y), y[1] + 3 * np.ptp(y))
            style.set_limits(axes, style.limits([y, ends]))
            axes.set_ylabel(style.series_name(run, i))
        column[-1].set_xlabel(label)
        style.legend(figure)
