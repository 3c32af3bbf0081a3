"""The models that are worth trying on a user's series."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kfbench.basics.values import Array
from kfbench.data.clock import unevenness
from kfbench.data.series import Series
from kfbench.starters import patterns

VALUES_A_STATE = 4  # the fewest that a series must have, for a model to be tried
MOST_WAVES = 2  # of a season on uneven times, whose matrices are written out
NOISE = "variance of the measurement noise"
STEPS = "variance of the level's change from row to row"


@dataclass(frozen=True)
class Candidate:
    name: str  # what `--set model=NAME` calls it
    meaning: str
    model: Any
    size: float  # how much there is to it, beyond a wandering level
    states: int
    Q: Any  # where the fit starts, in the shape that is learnt, or formulas in `rates`
    about_Q: str
    rates: dict[str, float] = field(default_factory=dict)
    about_R: str = NOISE
    by_component: bool = False  # whether the shape of Q suits this model alone
    outliers: bool = False

    @property
    def label(self) -> str:
        return f"{self.name} with outliers" if self.outliers else self.name

    def robust(self) -> "Candidate":
        return replace(self, outliers=True, size=self.size + 1)


def is_uneven(series: list[Series]) -> bool:
    """Just where a model without `dt` would draw the reader's warning."""
    return any(isinstance(s.dt, np.ndarray) and unevenness(s.time, "") for s in series)


def step_variances(series: list[Series]) -> Array:
    """For each column of y, a size that is never 0."""
    variances = []
    for i in range(series[0].y.shape[2]):
        seen = [y[~np.isnan(y)] for y in (each.y[0, :, i] for each in series)]
        steps, values = np.concatenate([np.diff(y) for y in seen]), np.concatenate(seen)
        sizes = [np.mean(part**2) for part in (steps, values) if len(part)]
        variances.append(next((size for size in sizes if size > 0), 1.0))
    return np.array(variances)


def candidates(series: list[Series], alike: bool, longest_period: float) -> list[Candidate]:
    """The simplest first. `alike` says that the columns of y share their Q and R."""
    uneven, sizes = is_uneven(series), step_variances(series) / 3
    steps = np.concatenate([np.array(each.dt, float, ndmin=1) for each in series])
    dt = float(np.median(steps[steps > 0])) if steps.any() else 1.0
    size, axes = float(sizes.mean()), len(sizes)
    if series[0].x is not None and axes == 1:
        return _regressions(series[0].x.shape[2], size, dt if uneven else None)
    each = np.array(size) if alike else sizes
    models = [_level(axes, each, dt if uneven else None), *_motions(each, dt)]
    if axes == 1:
        models.append(_trend(size, dt if uneven else None))
        longest = max(series, key=lambda one: np.isfinite(one.y).sum())
        models += _seasons(longest, size, dt if uneven else None, longest_period)
        shortest = min(one.y.shape[1] for one in series)
        models += [] if uneven else _autoregression(longest.y[0, :, 0], shortest)
    counts = np.array([np.isfinite(one.y).any(axis=2).sum() for one in series])
    usual = (counts**2).sum() / counts.sum()  # the length of the series that a value is in
    return [c for c in models if c is models[0] or VALUES_A_STATE * c.states <= usual]


def _level(axes: int, size: Array, dt: float | None) -> Candidate:
    eye = np.eye(axes, dtype=int).tolist()
    model = "local_level" if axes == 1 else {"type": "linear", "A": eye, "C": eye}
    level = Candidate("local_level", "a level that wanders", model, 0, 1, size.tolist(), STEPS)
    if dt is None:
        return level
    rates = {f"q{i + 1}" if size.ndim else "q": float(q) / dt for i, q in enumerate(size.flat)}
    Q = [f"{name}*dt" for name in rates]
    about = "variance of the level's change, which grows with the time step"
    return replace(level, Q=Q if size.ndim else Q[0], about_Q=about, rates=rates)


def _motions(size: Array, dt: float) -> list[Candidate]:
    kinds = [("velocity", "rate"), ("acceleration", "acceleration")]
    return [
        Candidate(
            f"constant_{kind}",
            f"smooth motion, whose {state} wanders",
            f"constant_{kind}",
            order - 1,
            order,
            (size / dt ** (2 * order - 1)).tolist(),
            f"variance of the change in the {state} over one unit of dt",
        )
        for order, (kind, state) in enumerate(kinds, 2)
    ]


def _trend(size: float, dt: float | None) -> Candidate:
    meaning, about = "a level and its slope, which both wander", "of the level and of the slope"
    Q, about = [size, size / 100], f"variances of the changes {about}"
    trend = Candidate("local_trend", meaning, "local_trend", 2, 2, Q, about, by_component=True)
    if dt is None:
        return trend
    model = {"type": "linear", "states": ["level", "slope"], "A": [[1, "dt"], [0, 1]], "C": [1, 0]}
    rates = {"q_level": size / dt, "q_slope": size / 100 / dt**3}
    return replace(trend, model=model, Q=["q_level*dt", "q_slope*dt"], rates=rates)


def _seasons(series: Series, size: float, dt: float | None, longest: float) -> list[Candidate]:
    y = series.y[0, :, 0]
    seen = ~np.isnan(y)
    rows = np.arange(len(y)) if dt is None else np.cumsum(series.dt) / dt  # type: ignore[arg-type]
    if seen.sum() < 2 or rows[-1] > 4 * len(y):  # mostly pauses, in which no cycle shows
        return []
    filled = np.interp(np.arange(rows[-1] + 1), rows[seen], y[seen])
    if not (cycle := patterns.cycle(filled, longest)):
        return []
    if dt is not None:
        return [_waves(float(f"{cycle.period * dt:.6g}"), cycle.harmonics, size / dt)]
    period = int(cycle.period) if cycle.period % 1 == 0 else cycle.period
    seasons = [{"period": period, "harmonics": cycle.harmonics}]
    level = Candidate(
        "structural",
        f"a level and a season of {period:g} rows",
        {"type": "structural", "seasons": seasons},
        size=2,
        states=1 + 2 * cycle.harmonics,
        Q=[size, size / 100],
        about_Q="variances of the changes of the level and of the season",
        by_component=True,
    )
    trend = replace(
        level,
        meaning=f"a level, its slope and a season of {period:g} rows",
        model={"type": "structural", "slope": True, "seasons": seasons},
        size=3,
        states=level.states + 1,
        Q=[size, size / 1e4, size / 100],
        about_Q="variances of the changes of the level, of the slope and of the season",
    )
    return [level, trend]


def _waves(period: float, harmonics: int, rate: float) -> Candidate:
    """`structural` counts its period in rows, so on uneven times the waves are regressors."""
    waves = [(k, f) for k in range(1, min(harmonics, MOST_WAVES) + 1) for f in ("cos", "sin")]
    model = {
        "type": "linear",
        "states": ["level", *(f"{f}{k}" for k, f in waves)],
        "A": np.eye(1 + len(waves), dtype=int).tolist(),
        "C": [1, *(f"{f}({2 * k}*pi*t/{period:g})" for k, f in waves)],
    }
    return Candidate(
        "structural",
        f"a level and a season that repeats when t has grown by {period:g}",
        model,
        3,
        1 + len(waves),
        ["q_level*dt", *["q_season*dt"] * len(waves)],
        "variances of the changes of the level and of each wave",
        {"q_level": rate, "q_season": rate / 100},
        by_component=True,
    )


def _autoregression(y: Array, shortest: int) -> list[Candidate]:
    if not (order := patterns.ar_order(y, min(shortest - 1, np.isfinite(y).sum() // 12))):
        return []
    return [
        Candidate(
            "ar",
            f"each value follows from the {f'{order} values' if order > 1 else 'one'} before it",
            {"type": "ar", "order": order, "intercept": True},
            1.5 + order / 2,
            2 * order + 1,
            0.0,
            "variance of the coefficients' change from row to row",
            about_R="variance of what the past does not predict, the sensor's noise included",
        )
    ]


def _regressions(count: int, size: float, dt: float | None) -> list[Candidate]:
    model, states = {"type": "regression", "intercept": True}, 1 + count
    about = "variance of the coefficients' change from row to row"
    plain = Candidate("regression", "a regression on x", model, 0, states, 0.0, about)
    level = Candidate(
        "structural",
        "a level that wanders, and a regression on x",
        "structural",
        count,
        states,
        [0.0] * states,
        "variances of the changes of the level and of each coefficient",
        by_component=True,
    )
    if dt is None:
        return [plain, level]
    return [
        replace(plain, Q="q*dt", rates={"q": size / dt}),
        replace(level, Q=["q*dt", *[0] * count], rates={"q": size / dt}),
    ]
