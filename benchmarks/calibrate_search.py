"""How often the search ends at the maximum, and is right about what the data leaves open.

The maxima are found here too, by code that shares nothing with kfbench.
"""

from collections.abc import Iterator

import numpy as np
from calibrate_tuning import ALWAYS, MOSTLY, Row, decaying, fit_own, fit_parameter, level, streams

from kfbench import Tuned, tune_series

HARDLY = "at most 2%"
SAME_HEIGHT = 0.01  # in log-likelihood
ROWS = 200
RELAXING = {"type": "linear", "A": [["exp(-1 / tau)"]], "C": [[1]]}
PENDULUM = {
    "type": "equations",
    "states": ["angle", "rate"],
    "next": {"angle": "angle + 0.1 * rate", "rate": "rate - 0.1 * k * sin(angle + 0.1 * rate)"},
    "observe": {"y": "angle"},
}


def rows(series: int) -> Iterator[Row]:
    for claims in (maxima, em_status, sound_models, unsound_models):
        yield from claims(series)


def textbook(y: np.ndarray, a: np.ndarray, Q: np.ndarray, R: np.ndarray, P0: float) -> np.ndarray:
    """The log-likelihoods of an AR(1) state in noise. `y` is (row, ...), like the others."""
    m, P, total = 0.0, P0, 0.0
    for value in y:
        m, P = a * m, a * a * P + Q
        S, miss = P + R, value - m
        total = total - 0.5 * (np.log(2 * np.pi * S) + miss * miss / S)
        m, P = m + P / S * miss, P * R / S
    return total


def highest(ys: list[np.ndarray], learn_a: bool, P0: float) -> np.ndarray:
    """For each series, the best of random searches from 12 starts, in a, sqrt(Q) and sqrt(R)."""
    rng, y = np.random.default_rng(0), np.array(ys).T[:, :, None, None]
    starts = [
        (a, *noise) for a in (-0.95, -0.6, -0.2, 0.2, 0.6, 0.95) for noise in ((1, 0.3), (0.2, 1))
    ]
    best = np.tile(starts, (len(ys), 1, 1))[:, :, None]
    reach = np.full((*best.shape[:3], 1), 0.2)
    for _ in range(80):
        moves = rng.standard_normal((*best.shape[:2], 8, 3))
        moves[:, :, 0] = 0
        tried = best + reach * moves
        a, q, r = np.moveaxis(tried, -1, 0)
        heights = textbook(y, a if learn_a else 1.0, q * q, r * r, P0)
        chosen = heights.argmax(axis=2)[:, :, None, None]
        best, reach = np.take_along_axis(tried, chosen, 2), reach * np.where(chosen, 1.2, 0.7)
    return heights.max(axis=(1, 2))


def maxima(series: int) -> Iterator[Row]:
    setting = "AR(1) in noise, A from -0.95 to 0.95, 100 rows"
    ys = [decaying(rng, 100, rng.uniform(-0.95, 0.95), 1, 1) for rng in streams(setting, series)]
    peaks = highest(ys, True, 1)
    for start in (0.5, 0):
        fits = [tune_series(y, ["A", "Q", "R"], A=start, C=1) for y in ys]
        hits = sum(
            at_peak(*pair) and claims_peak(pair[0]) for pair in zip(fits, peaks, strict=True)
        )
        yield f"Learning A from {start} ends at the maximum", setting, hits, series, ALWAYS


def at_peak(tuned: Tuned, peak: float) -> bool:
    return bool(tuned.log_likelihood >= peak - SAME_HEIGHT)


def claims_peak(tuned: Tuned) -> bool:
    return tuned.status in ("converged", "collapsed")


def em_status(series: int) -> Iterator[Row]:
    setting = "local level, 100 rows, Q from 1e-8 to 10, at most 100 iterations"
    ys, fits = [], []
    for rng in streams(setting, series):
        ys.append(level(rng, 100, 0.5, 1))
        start = 10 ** rng.uniform(-8, 1)
        fits.append(tune_series(ys[-1], method="em", Q=start, iterations=100, tolerance=1e-4))
    pairs = list(zip(fits, highest(ys, False, 1), strict=True))
    for status, expected, claim in (("converged", True, "is at"), ("stalled", False, "is below")):
        right = [at_peak(*pair) == expected for pair in pairs if pair[0].status == status]
        yield f"EM that says {status} {claim} the maximum", setting, sum(right), len(right), ALWAYS


def trend(rng: np.random.Generator) -> Tuned:
    y = level(rng, ROWS, 0.1, 1) + level(rng, ROWS, 0.01, 0).cumsum()
    return tune_series(y, model="local_trend", Q=[1, 1], P0="diffuse")


def time_constant(rng: np.random.Generator) -> Tuned:
    y = 1e3 * decaying(rng, ROWS, np.exp(-1 / 10), 1, 0.5)
    return fit_own(y, {"tau": {"value": 3, "min": 0.01}}, RELAXING, P0="stationary")


def pendulum(rng: np.random.Generator) -> Tuned:
    angle, rate, angles = 1.0, 0.0, []
    for push in rng.normal(0, 0.02, ROWS):
        angle += 0.1 * rate
        rate += push - 0.1 * 4 * np.sin(angle)
        angles.append(angle)
    return fit_own(rng.normal(angles, 0.1), {"k": 3}, PENDULUM, type="ekf", Q=0.01, R=0.1)


def chaos(rng: np.random.Generator) -> Tuned:
    """The logistic map, smoothed. No model of kfbench's made it."""
    x = [rng.uniform(0.1, 0.9)]
    for _ in range(ROWS + 8):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    return fit_parameter(np.convolve(np.subtract(x, 0.6), np.ones(10), "valid"))


def square_wave(rng: np.random.Generator) -> Tuned:
    y = np.sign(np.sin(np.arange(ROWS) / rng.uniform(3, 12))) + 0.1 * rng.standard_t(3, ROWS)
    return tune_series(y, model="local_trend", Q=[1, 1], P0="diffuse")


SOUND = {
    "local level, 50 rows": lambda rng: tune_series(level(rng, 50, 0.1, 1), P0="diffuse"),
    "local trend": trend,
    "AR(1) in noise, with its time constant learnt": time_constant,
    "a pendulum, with its stiffness learnt": pendulum,
    "AR(1) fitted to a smoothed chaotic map": chaos,
    "local trend fitted to a square wave in heavy-tailed noise": square_wave,
}


def sound_models(series: int) -> Iterator[Row]:
    claim = "A sound model is called unobservable, undetermined or unbounded"
    for setting, tuning in SOUND.items():
        fits = [tuning(rng) for rng in streams(setting, series)]
        hits = sum(bool(each.unobservable or each.undetermined or each.unbounded) for each in fits)
        yield claim, setting, hits, series, HARDLY


def unsound_models(series: int) -> Iterator[Row]:
    setting, named = "a level and a sensor's offset, seen only as their sum", 0
    summed = {"type": "linear", "states": ["level", "offset"], "A": [[1, 0], [0, 1]], "C": [[1, 1]]}
    for rng in streams(setting, series):
        tuned = fit_own(level(rng, ROWS, 0.5, 1), {}, summed, Q=[1, 0])
        named += tuned.unobservable == ["level", "offset"]
    yield "Just the unobservable states are named", setting, named, series, MOSTLY

    setting, named, settled = "AR(1) in noise, its coefficient written as a product", 0, 0
    for rng in streams(setting, series):
        y, product = decaying(rng, ROWS, 0.8, 1, 0.5), {"type": "linear", "C": [[1]]}
        both = fit_own(y, {"u": 0.5, "v": 1}, product | {"A": [["u * v"]]})
        named += both.undetermined == ["u", "v"]
        settled += not fit_own(y, {"u": 0.5}, product | {"A": [["u * 1"]]}).undetermined
    yield "Just the undetermined numbers are named", setting, named, series, MOSTLY
    yield "Fixing one of them settles the other", setting, settled, series, MOSTLY

    setting, named = "a time constant fitted to a level that grows", 0
    for rng in streams(setting, series):
        y = level(rng, ROWS, 0.1, 1) + 20 * 1.005 ** np.arange(ROWS)
        tuned = fit_own(y, {"tau": {"value": 3, "min": 0.01}}, RELAXING, P0="diffuse")
        named += tuned.unbounded == ["tau"]
    yield "The unbounded number is named", setting, named, series, MOSTLY
