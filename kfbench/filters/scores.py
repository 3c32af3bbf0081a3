"""What is measured of a run: sums kept during the pass, and the scores made of them."""

from dataclasses import dataclass
from math import inf, isnan, pi

import numpy as np

from kfbench.filters.state import Form, State
from kfbench.maths import ud
from kfbench.maths.lanes import (
    SMALLEST,
    Array,
    LaneArray,
    fill,
    kernel,
    maximum,
    split,
    sqrt,
    where,
)
from kfbench.models.base import System

DIVERGENCE_FACTOR = 1e6
ROUNDING = 1e-9  # relative to y: an exact prediction may miss by this much

# Rows of the tally. After BIAS come a row per target, then the whiteness rows of each series.
(
    FIRST_MISS,
    WORST_MISS,
    NOT_FINITE,
    SQUARED_MISS,
    NIS,
    FRACTION,
    EXPONENT,
    LOG_EVIDENCE,
    MISCLASSIFIED,
    STREAK,
    STREAK_START,
    CONVERGED_AT,
    SQUARED_ERROR,
    LATE_SQUARED_ERROR,
    NEES,
    LAST_NEES,
    BIAS,
) = range(17)


@dataclass(frozen=True)
class Rule:
    """How runs are judged."""

    target: Array | None = None  # (replicate or 1, step or 1, leading states); NaN rows are skipped
    is_truth: bool = False
    tolerance: float = 0.1
    hold: int = 50
    stay: bool = False
    burn_in: int = 0
    lags: int = 0


def last_quarter(steps: int) -> int:
    """The index at which the last quarter begins."""
    return 3 * steps // 4


@kernel
def tally_size(form: Form) -> int:
    return BIAS + form.targets + form.series * 2 * (form.lags + 1)


@kernel
def clear(tally: LaneArray) -> None:
    for i in range(len(tally)):
        tally[i] = 0.0
    tally[FRACTION] = 1.0


@kernel
def score_prediction(tally: LaneArray, s: State, y: Array, first: bool, counts: bool) -> bool:
    """Returns whether anything was observed."""
    seen = False
    for i in range(len(s.z)):
        if isnan(y[i]):
            continue
        seen = True
        miss = abs(y[i] - s.prediction[i])
        tally[WORST_MISS] = maximum(miss, tally[WORST_MISS])
        if first:
            tally[FIRST_MISS] = tally[WORST_MISS]
        if not counts:
            continue
        tally[SQUARED_MISS] += miss * miss
        e, S = s.innovation[i], s.innovation_var[i]
        # A prediction with no variance is either exact, and adds nothing, or impossible.
        certain = S < SMALLEST
        surprise = where(abs(e) > fill(tally, ROUNDING * abs(y[i])), inf, 0.0)
        tally[NIS] += where(certain, surprise, e * s.precision[i] * e)
        # A log a step would cost more than the filter, so keep the product of the variances.
        fraction, exponent = split(tally[FRACTION] * where(certain, 0.5 / pi, S))
        tally[FRACTION] = fraction
        tally[EXPONENT] += exponent
        if s.form.lags:
            correlate(tally, s, i)
    if seen and counts and not s.form.gaussian:
        tally[LOG_EVIDENCE] += s.log_evidence[0]
        tally[MISCLASSIFIED] += where(s.prediction[0] > 0.5, 1.0 - y[0], y[0])
    return seen


@kernel
def correlate(tally: LaneArray, s: State, i: int) -> None:
    """Add the standardised innovation's products with the latest ones, and remember it."""
    z = s.innovation[i] * sqrt(s.precision[i])
    sums = BIAS + s.form.targets + i * 2 * (s.form.lags + 1)
    recent = sums + s.form.lags + 1
    tally[recent] = z
    for lag in range(s.form.lags, 0, -1):
        tally[sums + lag] += z * tally[recent + lag]
        tally[recent + lag] = tally[recent + lag - 1]
    tally[sums] += z * z


@kernel
def score_estimate(
    tally: LaneArray, s: State, target: Array, t: int, late: bool, tolerance: float, hold: int
) -> None:
    poison = tally[NOT_FINITE]
    for i in range(len(s.mean)):
        poison += s.mean[i] * 0.0
    tally[NOT_FINITE] = poison
    if not s.form.targets or isnan(target[0]):
        return
    error = squared = fill(tally, 0.0)
    for i in range(s.form.targets):
        d = s.mean[i] - target[i]
        s.a[i] = d
        error = maximum(error, abs(d))
        squared += d * d
    tally[SQUARED_ERROR] += squared
    if late:
        tally[LATE_SQUARED_ERROR] += squared
        for i in range(s.form.targets):
            tally[BIAS + i] += s.a[i]

    start = where(tally[STREAK] == 0.0, t + 1, tally[STREAK_START])
    streak = where(error <= tolerance, tally[STREAK] + 1.0, 0.0)
    first_to_hold = (streak == hold) & (tally[CONVERGED_AT] == 0.0)
    tally[CONVERGED_AT] = where(first_to_hold, start, tally[CONVERGED_AT])
    tally[STREAK], tally[STREAK_START] = streak, start

    if s.form.nees:
        nees = ud.mahalanobis(s.U, s.D, s.a)
        tally[NEES] += nees
        tally[LAST_NEES] = nees


def finish(tallies: Array, system: System, rule: Rule, form: Form) -> dict[str, Array]:
    """Scores (cell, replicate) from tallies (cell, replicate, row). NaN: does not apply."""
    # Contiguous, since NumPy may take another logarithm for a strided array.
    tally = np.ascontiguousarray(np.moveaxis(tallies, -1, 0))
    per_series = (~np.isnan(system.y[:, rule.burn_in :])).sum(axis=1)
    observed = per_series.sum(axis=1)
    with np.errstate(all="ignore"):
        scale = np.maximum(np.fmax.reduce(np.abs(system.y), axis=(1, 2)), tally[FIRST_MISS])
        diverged = np.isnan(tally[NOT_FINITE]) | (tally[WORST_MISS] > DIVERGENCE_FACTOR * scale)
        log_det = np.log(tally[FRACTION]) + np.log(2) * tally[EXPONENT]
        gaussian = -0.5 * (observed * np.log(2 * pi) + log_det + tally[NIS])
        scores = {
            "diverged": diverged.astype(float),
            "steps": np.full(diverged.shape, float(system.steps)),
            "observed": np.broadcast_to(observed, diverged.shape).astype(float),
            "prediction_mse": tally[SQUARED_MISS] / observed,
            "log_likelihood": gaussian if form.gaussian else tally[LOG_EVIDENCE],
            "nis": tally[NIS] / observed,
        }
        if form.logistic:
            scores["misclassification"] = tally[MISCLASSIFIED] / observed
            scores["log_loss"] = -tally[LOG_EVIDENCE] / observed
        if form.lags:
            scores["whiteness_p"] = _ljung_box(
                tallies[..., BIAS + form.targets :], per_series, form
            )
        if rule.target is not None:
            scores |= _estimate_scores(tally, rule, rule.target, system.steps, form)
            scores["steps_to_converge"][diverged] = np.nan
    return scores


def _estimate_scores(
    tally: Array, rule: Rule, target: Array, steps: int, form: Form
) -> dict[str, Array]:
    known = np.broadcast_to(~np.isnan(target[..., 0]), (len(target), steps))
    count, late = known.sum(axis=1), known[:, last_quarter(steps) :].sum(axis=1)
    converged_at = tally[CONVERGED_AT]
    if rule.stay:
        converged_at = np.where(tally[STREAK] >= rule.hold, tally[STREAK_START], 0)
    # The mean square is the squared mean plus the fluctuation.
    squared_mean = sum((tally[BIAS + i] / late) ** 2 for i in range(form.targets))
    scores = {
        "steps_to_converge": np.where(converged_at > 0, converged_at, np.nan),
        "slow": (2 * squared_mean > tally[LATE_SQUARED_ERROR] / late).astype(float),
        "rmse": np.sqrt(tally[SQUARED_ERROR] / (count * form.targets)),
        "final_rmse": np.sqrt(tally[LATE_SQUARED_ERROR] / (late * form.targets)),
    }
    if form.nees:
        scores["nees"] = tally[NEES] / (count * form.states)
        scores["final_nees"] = tally[LAST_NEES] / form.states
        scores["states"] = np.full_like(scores["nees"], form.states)
    return scores


def _ljung_box(rows: Array, counts: Array, form: Form) -> Array:
    """The p-value of the innovations being white. A series needs two values a lag to be tested."""
    from scipy.special import chdtrc

    sums = rows.reshape(*rows.shape[:2], form.series, 2, form.lags + 1)[..., 0, :]
    terms = sum((sums[..., k] / sums[..., 0]) ** 2 / (counts - k) for k in range(1, form.lags + 1))
    tested = (counts >= 2 * form.lags) & (sums[..., 0] > 0)
    statistic = np.where(tested, counts * (counts + 2) * terms, 0).sum(axis=-1)
    return np.where(tested.any(axis=-1), chdtrc(form.lags * tested.sum(axis=-1), statistic), np.nan)
