from typing import Any

import numpy as np

from kfbench.basics.components import register
from kfbench.data.series import StreamRows
from kfbench.report.drawing import style
from kfbench.report.drawing.kinds import CellFigure
from kfbench.results.result import Result
from kfbench.results.signal import signals_of
from kfbench.runner.plan import Plan, SetupInfo
from kfbench.runner.tracing import Run
from kfbench.spec.experiment import Setup

MOST_PANELS = 9
CLOSE_VALUES = 6  # of the slowest stream, in the close-up


@register("streams")
class StreamsFigure(CellFigure):
    """Each stream's columns at its own times, with the filtered signal where it is observed."""

    def why_unsuited(self, plan: Plan, cell: int, info: SetupInfo) -> str | None:
        return None if vars(info.setup.data).get("streams") else "it needs `data.streams`."

    def draw(self, result: Result, figure: Any) -> None:
        (cell,) = self.chosen_cells(result)
        run = result.signal_run(cell, self.replicate - 1)
        filtered = {each.name: each.parts["filtered"] for each in signals_of(run).observed}
        streams = [each for each in run.series.streams if each.columns]
        share = max(1, MOST_PANELS // len(streams))
        shown = [(each, name) for each in streams for name in list(each.columns)[:share]]
        grid = style.panels(figure, len(shown), 2, 1.9, 10, width_ratios=[2, 1])
        time, close = run.series.time, _close_up(streams)
        for column, view in zip(grid.T, (slice(0, len(time)), close), strict=True):
            for axes, (stream, name) in zip(column, shown, strict=True):
                if axes is not column[-1]:
                    axes.sharex(column[-1])
                    axes.tick_params(labelbottom=False)
                own = (view.start <= stream.rows) & (stream.rows < view.stop)
                values = stream.columns[name][own]
                style.observations(axes, time[stream.rows[own]], values)
                signal = filtered.get(name, filtered.get(f"{stream.name}_{name}"))
                if signal is not None:
                    look = {"color": style.colour(0), "label": "filtered", "zorder": 3}
                    style.line(axes, time[view], style.plottable(signal[view]), **look)
                axes.set_ylabel(style.wrap(name, 1.9))
            column[-1].set_xlabel(style.time_axis(run)[1])
        for axes, (stream, name) in zip(grid[:, 0], shown, strict=True):
            axes.axvspan(*time[close][[0, -1]], color=style.INK, alpha=0.1, linewidth=0.8)
            if name == next(iter(stream.columns)):
                axes.set_title(_title(run, stream, result.plan.setup(cell)), loc="left")
        grid[0, 1].set_title("close up", loc="left")
        style.few_ticks(grid[-1, 1], time[close])
        figure.align_ylabels(grid)


def _close_up(streams: list[StreamRows]) -> slice:
    rows = min((each.rows for each in streams), key=len)
    some = rows[len(rows) // 2 :][:CLOSE_VALUES]
    return slice(some[0], some[-1] + 1)


def _title(run: Run, stream: StreamRows, setup: Setup) -> str:
    assert run.series.t is not None
    title = f"{stream.name}: {len(stream.rows):,} rows"
    if len(stream.rows) > 1:
        title += f", every {np.median(np.diff(run.series.t[stream.rows])):.3g} s"
    if delay := setup.data.streams[stream.name].delay:
        title += f", moved by its delay of {setup.parameters.get(delay, delay):.3g} s"
    return title
