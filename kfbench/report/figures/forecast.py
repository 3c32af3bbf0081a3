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
        run = result.run(result.forecast_cell, result.plan.series - 1)
        forecast = result.best_forecast
        x, label = style.time_axis(run)
        future = style.time_axis(run, forecast.get("time", forecast["step"])).x
        recent = slice(-max(100, 4 * len(future)), None)
        count = min(run.system.series, 4)
        column = style.stacked_panels(figure, count, height=2.8 if count == 1 else 1.8)
        for i, axes in enumerate(column):
            y = curves.observed_near(run, i, run.trace["prediction"][:, i])[recent]
            columns = [forecast[f"{name}_{i + 1}"] for name in ("forecast", "lower", "upper")]
            mean, low, high = map(style.without_last_digits, columns)
            look: dict[str, Any] = {"color": style.INK, "linewidth": 0.9, "gid": style.OBSERVED}
            style.line(axes, x[recent], y, label="observed", **look)
            usual = y[~curves.is_outlier(run, i)[recent]]
            view = np.array(style.limits([style.bulk_range(usual)], whole=[usual]))
            style.line(axes, future, mean, color=style.colour(0), label="forecast")
            style.band(axes, future, low, high, color=style.colour(0), label="95% interval")
            if len(future) == 1:
                axes.vlines(future, low, high, color=style.colour(0))
            # The interval stays in view unless it dwarfs the data.
            ends = np.clip([low, high], view[0] - 3 * np.ptp(view), view[1] + 3 * np.ptp(view))
            style.set_limits(axes, style.limits([view, ends]))
            axes.set_ylabel(style.series_name(run, i))
        column[-1].set_xlabel(label)
