from typing import Any

from kfbench.basics.components import register
from kfbench.report.drawing import curves, style
from kfbench.report.figures.estimates import StateFigure, draw_reference, draw_state
from kfbench.report.words import wording
from kfbench.results.result import Result


@register("overlay")
class OverlayFigure(StateFigure):
    """The estimates of several cells in one panel for each state. The first has its band."""

    most_cells = 6

    def draw(self, result: Result, figure: Any) -> None:
        runs = self.runs(result)
        states = self.common_states(runs)
        column = style.stacked_panels(figure, len(states), height=2.8 if len(states) == 1 else 1.8)
        for axes, state in zip(column, states, strict=True):
            for k, run in enumerate(runs):
                draw_state(axes, run, state, k, wording.cell_name(result, run.cell))
                if k == 0:
                    self.draw_band(axes, run, state)
            anchors = draw_reference(axes, result, runs[0], state)
            first = self.band_edges(runs[0], state)
            others = first + [curves.estimate(run, state)[0] for run in runs]
            style.set_limits(axes, style.limits(anchors, others, first))
            axes.set_ylabel(style.state_name(runs[0], state))
        column[-1].set_xlabel(style.time_axis(runs[0]).label)
