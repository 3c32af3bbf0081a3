from typing import Any

from kfbench.basics.components import register
from kfbench.report.drawing import curves, style
from kfbench.report.figures.estimates import StateFigure, draw_reference
from kfbench.report.words import wording
from kfbench.results.result import Result


@register("overlay")
class OverlayFigure(StateFigure):
    """The estimates of several cells in one panel for each state. The first has its band."""

    def draw(self, result: Result, figure: Any) -> None:
        runs = [result.run(cell, self.replicate - 1) for cell in self.chosen_cells(result)]
        states = self.common_states(runs)
        column = style.panels(
            figure, len(states), height=2.8 if len(states) == 1 else 1.8, sharex=True
        )[:, 0]
        for axes, state in zip(column, states, strict=True):
            for k, run in enumerate(runs):
                name = wording.cell_name(result, run.cell)
                self.draw_estimate(axes, run, state, style.colour(k), name, banded=k == 0)
            anchors = draw_reference(axes, result, runs[0], state)
            first = self.band_edges(runs[0], state)
            others = first + [curves.estimate(run, state)[0] for run in runs]
            style.set_limits(axes, style.limits(anchors, others, first))
            axes.set_ylabel(style.state_name(runs[0], state))
        column[-1].set_xlabel(style.time_axis(runs[0])[1])
        style.legend(figure)
