from typing import Any

from kfbench.basics.components import register
from kfbench.report.drawing import style
from kfbench.report.figures.estimates import StateFigure, draw_reference
from kfbench.results.result import Result

STAGES = {"predicted": "predicted", "state": "filtered", "smooth": "smoothed"}


@register("smoothing")
class SmoothingFigure(StateFigure):
    """The predicted, the filtered and, with `smooth: true`, the smoothed state, with bands."""

    def draw(self, result: Result, figure: Any) -> None:
        (run,) = self.runs(result)
        stages = [name for name in STAGES if name in run.trace]
        states = self.chosen_states(run.system, 2)
        grid = style.panels(figure, len(stages), len(states), 1.8, sharex=True, sharey="col")
        for column, state in zip(grid.T, states, strict=True):
            for axes, stage in zip(column, stages, strict=True):
                self.draw_estimate(axes, run, state, stage)
                anchors = draw_reference(axes, result, run, state)
                axes.set_title(STAGES[stage], loc="left")
                axes.set_ylabel(style.state_name(run, state))
            for axes in column:
                style.set_limits(axes, self.limits(anchors, [run], state, stages))
            column[-1].set_xlabel(style.time_axis(run).label)
