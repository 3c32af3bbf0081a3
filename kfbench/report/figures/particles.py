from typing import Any

import numpy as np

from kfbench.basics.components import register
from kfbench.report.drawing import style
from kfbench.report.figures.estimates import StateFigure, draw_reference
from kfbench.results.result import Result
from kfbench.runner.plan import Plan, SetupInfo
from kfbench.runner.tracing import Run

MOST_ROWS, MOST_COLUMNS = 200, 1000


@register("particles")
class ParticlesFigure(StateFigure):
    """A particle filter's clouds, its weights and effective sample size, and its estimates."""

    most_cells = 1

    def why_unsuited(self, plan: Plan, cell: int, info: SetupInfo) -> str | None:
        return (
            super().why_unsuited(plan, cell, info)
            if "ess" in info.traces
            else "it needs `sis` or `sir`."
        )

    def draw(self, result: Result, figure: Any) -> None:
        run = result.run(self.chosen_cells(result)[0], self.replicate - 1, clouds=True)
        states = self.chosen_states(run.system)[:2]
        figure.set_size_inches(style.WIDTH, 7.6)
        lower = [f"state {state}" for state in (states[0], states[-1])]
        panel = figure.subplot_mosaic([["first", "last"], ["weights", "ess"], lower])
        for name, step in (("first", 0), ("last", run.steps)):
            draw_cloud(panel[name], run, step, states)
        draw_weights(panel["weights"], run)
        x, label = style.time_axis(run)
        style.line(panel["ess"], x, run.trace["ess"], color=style.colour(0), linewidth=0.9)
        most = run.batch.filter.particles
        panel["ess"].set(xlabel=label, ylabel="effective sample size", ylim=(0, 1.05 * most))
        for state in states:
            axes = panel[f"state {state}"]
            self.draw_estimate(axes, run, state, style.colour(0), "estimate")
            style.set_limits(
                axes, self.limits(draw_reference(axes, result, run, state), [run], state)
            )
            axes.set(xlabel=label, ylabel=style.state_name(run, state))
        style.legend(figure)


def draw_cloud(axes: Any, run: Run, step: int, states: list[int]) -> None:
    """Two states against each other, or one against the weight."""
    cloud, weights = (
        run.trace[name][step, : style.MOST_POINTS] for name in ("particles", "weights")
    )
    weights = np.nan_to_num(weights)
    paired = len(states) > 1
    x, y = cloud[:, states[0]], cloud[:, states[1]] if paired else weights
    area = 4 + min(60, 3000 / len(weights)) * weights / (weights.max() or 1)
    look = {"color": style.colour(2), "alpha": 0.7, "linewidths": 0}
    axes.scatter(
        style.plottable(x), style.plottable(y), s=area, label="particle, sized by weight", **look
    )
    truth = run.trace.get("truth")
    if paired and truth is not None and truth.shape[1] > max(states):
        axes.plot(
            *truth[max(step - 1, 0), states],
            "+",
            color=style.TRUTH,
            markersize=11,
            mew=2,
            label="true state",
        )
    names = [style.state_name(run, state) for state in states] + ["weight"]
    axes.set(xlabel=names[0], ylabel=names[1], title=f"particles at step {step}")
    axes.margins(0.1)


def draw_weights(axes: Any, run: Run) -> None:
    weights = run.trace["weights"][1:, :MOST_ROWS]
    steps, count = weights.shape
    shown = np.nan_to_num(weights[:: max(1, steps // MOST_COLUMNS)])
    extent = (0.5, steps + 0.5, 0.5, count + 0.5)
    top = min(shown.max(), 5 / run.batch.filter.particles) or 1
    image = axes.imshow(
        shown.T,
        aspect="auto",
        origin="lower",
        extent=extent,
        vmin=0,
        vmax=top,
        interpolation="nearest",
    )
    axes.figure.colorbar(
        image, ax=axes, label="weight", extend="max" if top < shown.max() else "neither"
    )
    axes.set(xlabel="step", ylabel="particle")
