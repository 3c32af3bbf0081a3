from typing import Any

import numpy as np

from kfbench.basics.components import register
from kfbench.basics.values import Array
from kfbench.engine import numbers
from kfbench.report import paths, style, wording
from kfbench.report.figure import CellKind
from kfbench.results.result import Result
from kfbench.runner.plan import Plan, SetupInfo
from kfbench.runner.tracing import Run

MOST_PARTS = 8


@register("components")
class Components(CellKind):
    """The series taken apart: its level, slope, seasons and regressors, and what they leave."""

    most = 1

    def unsuited(self, plan: Plan, cell: int, info: SetupInfo) -> str | None:
        return None if info.system.components else "it needs the structural model."

    def draw(self, result: Result, figure: Any) -> None:
        run = result.run(self.chosen(result)[0], self.replicate - 1)
        mean = "smooth" if "smooth" in run.trace else "state"
        parts, rest = taken_apart(run, mean)
        names = list(parts)[:MOST_PARTS]
        column = style.panels(figure, len(names) + 1, height=1.55, sharex=True)[:, 0]
        x, label = style.time_axis(run)
        y, usual = run.trace["y"][:, 0], ~paths.wild(run, 0)
        look = {"color": style.colour(0), "linewidth": 1.1, "zorder": 3}
        for axes, name in zip(column, names, strict=False):
            values, deviation, first = parts[name]
            # Until the parts can be told apart, they swing wildly against each other.
            values = np.where(np.arange(run.steps) < first, np.nan, values)
            style.line(
                axes, x, values, label="smoothed" if mean == "smooth" else "filtered", **look
            )
            edges = [values]
            if deviation is not None:
                edges = [values - 2 * deviation, values + 2 * deviation]
                style.band(axes, x, *edges, color=look["color"], label="± 2 standard deviations")
            anchors = [style.bulk(values)]
            if axes is column[0] and not run.system.regressors:  # they would shift y off the level
                style.points(axes, x, y)
                anchors.append(style.bulk(y[usual]))
            style.show(axes, style.limits(anchors, whole=edges))
            axes.set_ylabel(style.wrap(name, 1.3))
        style.points(column[-1], x, rest, label="")
        column[-1].axhline(0, color=style.INK, linewidth=0.6)
        style.show(column[-1], style.limits([style.bulk(rest[usual])], whole=[rest[usual]]))
        column[-1].set(xlabel=label, ylabel="remainder")
        cell = f" ({wording.cell_name(result, run.cell)})" * (result.plan.cells > 1)
        column[0].set_title(style.wrap(run.series.names[0] + cell, 7), loc="left")
        figure.align_ylabels()
        style.legend(figure)


def taken_apart(run: Run, mean: str) -> tuple[dict[str, tuple[Array, Array | None, int]], Array]:
    """What each component adds to y, its standard deviation and its first known step; the rest.

    A slope adds nothing, and is given as it is. A sum of harmonics has no standard deviation,
    since the trace lacks their covariances.
    """
    C, parts = numbers.Numeric(run.system.h, run.batch).matrices()[0][0, 0, :, 0], {}
    for name, states in run.system.components:
        adding = [state for state in states if C[:, state].any()]
        terms = [
            (C[:, state] if adding else 1.0, *paths.estimate(run, state, mean))
            for state in adding or states
        ]
        weight, _, deviation = terms[0]
        parts[f"effect of {name}" if states[0] in run.system.regressors else name] = (
            np.sum([weight * values for weight, values, _ in terms], axis=0),
            None if terms[1:] or deviation is None else np.abs(weight) * deviation,
            max(paths.known_from(run, deviation) for *_, deviation in terms),
        )
    return parts, run.batch.y[0, :, 0] - (C * run.trace[mean]).sum(axis=1)
