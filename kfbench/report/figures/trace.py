from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from kfbench.basics.components import REQUIRED, param, register
from kfbench.basics.errors import suggest
from kfbench.basics.values import listed, schema
from kfbench.report.drawing import style
from kfbench.report.drawing.kinds import CellFigure
from kfbench.report.words import wording
from kfbench.results.result import Result
from kfbench.runner.plan import Plan, SetupInfo
from kfbench.runner.tracing import Run, numbered

LABELS = {
    "ess": "effective sample size",
    "learning_rate": "average learning rate",
    "prediction_var": "prediction variance",
    "prior_var": "average prior variance",
    "q": "state noise q",
    "r": "measurement noise r",
    "var_with_q": "variance with q",
    "var_without_q": "variance without q",
}
OF_SERIES = {"y", "prediction", "prediction_var", "error", "squared_error", "outlier"}
OF_STATES = {"state", "var", "truth", "gain", "state_error"}
OF_STATES |= {"smooth", "smooth_var", "predicted", "predicted_var"}


@register("trace")
class TraceFigure(CellFigure):
    """Columns of the trace against the step: a panel for each column, a line for each cell."""

    most_cells = 6

    show: Annotated[list[str], BeforeValidator(listed), schema("names", "string", "array")] = param(
        REQUIRED,
        "Columns of traces.csv, such as `log_evidence`, `q`, `gain`, `gain_2`, `learning_rate` or "
        "`ess`; also `error` and `squared_error` of the prediction, and `state_error`.",
        min_length=1,
        max_length=8,
    )
    separate: bool = param(False, "A panel for each cell too.")
    log: bool = param(False, "A logarithmic scale.")

    def why_unsuited(self, plan: Plan, cell: int, info: SetupInfo) -> str | None:
        known = ["error", "squared_error", *info.traces]
        if info.target != "none":
            known.append("state_error")
        every = known + [column for item in info.traces.items() for column in numbered(*item)]
        for name in self.show:
            if name not in every:
                label = plan.sweep_of(cell)[0].label
                return f"{label} has no trace '{name}'. {suggest(name, known, 'It has')}"
        return None

    def draw(self, result: Result, figure: Any) -> None:
        runs = self.runs(result)
        groups = [[run] for run in runs] if self.separate else [runs]
        panels = [(name, group) for name in self.show for group in groups]
        height = 2.6 if len(panels) == 1 else 1.7
        column = style.stacked_panels(figure, len(panels), height=height)
        not_diverged = [run for run in runs if not run.scores["diverged"]]
        for axes, (name, group) in zip(column, panels, strict=True):
            for k, run in enumerate(group):
                lines = _lines(run, name)
                for i, values in enumerate(lines):
                    parts = [_line_name(run, name, i)] if len(lines) > 1 else []
                    look = {"color": style.colour(i)}
                    if len(group) > 1:  # colours tell the cells apart, and dashes their lines
                        parts.insert(0, wording.cell_name(result, run.cell))
                        look = {"color": style.colour(k), "linestyle": style.DASHES[i]}
                    style.line(axes, style.time_axis(run).x, values, label=", ".join(parts), **look)
            drawn = [values for run in not_diverged for values in _lines(run, name)]
            # The limits are the same for every cell, so that their panels compare.
            if self.log and any((values > 0).any() for values in drawn):
                style.log_scale(axes, "y")
                every = style.plottable(np.concatenate(drawn))
                axes.set_ylim(np.exp(style.limits([np.log(every[every > 0])])))
            elif drawn:
                axes.set_ylim(style.limits(drawn))
            axes.set_ylabel(style.wrap(_label(runs[0], name), height - 0.3))
            if self.separate:
                axes.set_title(style.wrap(wording.cell_name(result, group[0].cell), 7), loc="left")
        column[-1].set_xlabel(style.time_axis(runs[0]).label)
        figure.align_ylabels()


def _label(run: Run, name: str) -> str:
    if name == "y" and run.system.series == 1:
        return style.series_name(run)
    if name == "state_error" and len(run.batch.scoring.targets) == 1:
        return f"error of {_line_name(run, name, 0)}"
    return LABELS.get(name, name.replace("_", " "))


def _line_name(run: Run, name: str, index: int) -> str:
    if name == "state_error":
        index = run.batch.scoring.targets[index]
    if name in OF_STATES:
        return run.system.state_names[index]
    return run.series.names[index] if name in OF_SERIES else f"{name}_{index + 1}"


def _lines(run: Run, name: str) -> np.ndarray:
    """(line, step), for the first four."""
    if name == "state_error":
        return run.errors().T[:4]
    innovations = run.innovations()
    traces = run.columns() | run.trace | {"error": innovations, "squared_error": innovations**2}
    return traces[name].reshape(run.steps, -1).T[:4]
