"""A run's traces as they should be seen: angles in one piece, and nothing of an unknown start."""

import numpy as np

from kfbench.basics.values import Array
from kfbench.engine import numbers
from kfbench.runner.tracing import Run

VAGUE = 5.0  # times the usual standard deviation


def estimate(run: Run, state: int, mean: str = "state") -> tuple[Array, Array | None]:
    """A state, with a gap while nothing is known of it, and its standard deviation."""
    values = run.trace[mean][:, state]
    variances = run.trace.get("var" if mean == "state" else f"{mean}_var")
    if variances is None:
        return values, None
    return np.where(np.isinf(variances[:, state]), np.nan, values), np.sqrt(variances[:, state])


def known_from(run: Run, deviation: Array | None) -> int:
    """The first step at which the start's uncertainty no longer dwarfs that of the rest."""
    if deviation is None or not (finite := deviation[np.isfinite(deviation)]).size:
        return 0
    start_up = int(run.scores.get("start_up", 0)) if deviation[0] > np.median(finite) * VAGUE else 0
    return max(start_up, int(np.argmax(deviation <= VAGUE * np.median(finite))))


def unwrapped_near(values: Array, guide: Array, period: float) -> Array:
    """Angles, moved by whole turns to lie nearest to the guide, or to its last value."""
    if not period or not (known := np.isfinite(guide)).any():
        return values
    guide = guide[np.maximum.accumulate(np.where(known, np.arange(len(guide)), known.argmax()))]
    return guide + numbers.wrapped(values - guide, period)


def period_of(periods: tuple[float, ...], index: int) -> float:
    """0 for what is no angle."""
    return periods[index] if periods else 0.0


def observed_near(run: Run, series: int, guide: Array) -> Array:
    """The values of a series; if they are angles, on the same turn as the guide."""
    return unwrapped_near(run.trace["y"][:, series], guide, period_of(run.system.periods, series))


def reference(run: Run, state: int) -> Array | None:
    """The state's target, or else its truth."""
    target = run.trace.get("truth") if run.target is None else run.target
    if target is None or state >= target.shape[1] or np.isnan(target[:, state]).all():
        return None
    period = period_of(run.system.state_periods, state)
    return unwrapped_near(target[:, state], run.trace["state"][:, state], period)


def is_outlier(run: Run, series: int) -> np.ndarray:
    """Where the filter took the value for an outlier."""
    if "outlier" not in run.trace:
        return np.zeros(run.steps, dtype=bool)
    return run.trace["outlier"][:, series] > 0.5


def prediction(run: Run, series: int) -> tuple[Array, Array | None]:
    """As `estimate`. An angle wraps where its observations do, with a gap at the jump."""
    values, deviation = estimate(run, series, "prediction")
    if period := period_of(run.system.periods, series):
        values = unwrapped_near(values, run.trace["y"][:, series], period)
        values = np.where(np.abs(np.diff(values, prepend=values[0])) > period / 2, np.nan, values)
    return values, deviation
