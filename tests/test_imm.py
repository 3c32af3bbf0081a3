"""The smoother of `imm`, and its filter from an unknown start."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kfbench
from kfbench import smooth_series
from kfbench.engine import lanes

STEPS = {
    "filter": "imm",
    "modes": [{"Q": 0}, {"Q": 900}],
    "switch": [[0.99, 0.01], [0.8, 0.2]],
    "R": 1,
    "P0": "diffuse",
    "outliers": 0.02,
}
A = np.array([[1, 0.9], [0, 0.8]])
TWO_SENSORS = {"A": A, "C": [[1, 0], [1, 1]], "R": [[1, 0.4], [0.4, 2]]}


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def enumerated(y, modes, switch, P0):
    """The mean and variance of x' = a x + noise, by a dense solve for every sequence of modes."""
    seen, weights, moments = ~np.isnan(y), [], []
    for path in itertools.product(range(len(modes)), repeat=len(y)):
        a, Q, R = np.array([modes[k] for k in path]).T
        G = np.eye(len(y) + 1)
        for t in range(len(y)):
            G[t + 1] += a[t] * G[t]
        P = (G * [P0, *Q] @ G.T)[1:, 1:]
        S = (P + np.diag(R))[np.ix_(seen, seen)]
        K = np.linalg.solve(S, P[seen]).T
        chance = switch[:, path[0]].mean() * switch[path[:-1], path[1:]].prod()
        squares = y[seen] @ np.linalg.solve(S, y[seen])
        weights.append(chance * np.exp(-squares / 2) / np.sqrt(np.linalg.det(S)))
        m = K @ y[seen]
        moments.append([m, np.diag(P - K @ P[seen]) + m * m])
    mean, second = np.average(moments, axis=0, weights=weights)
    return mean, second - mean * mean


@pytest.mark.parametrize(
    ("modes", "rows", "moved"),
    [
        ([(1, 0, 1), (1, 100, 1)], 10, slice(4, None)),
        ([(1, 0.1, 1), (1, 0.1, 50)], 10, slice(3, 5)),
        ([(1, 0.1, 1), (-0.5, 1, 1), (1, 30, 2)], 7, slice(4, None)),
    ],
    ids=["Q", "R", "three, with a parameter"],
)
def test_the_smoother_is_near_the_exact_posterior(modes, rows, moved):
    count = len(modes)
    switch = np.full((count, count), 0.1) + (1 - 0.1 * count) * np.eye(count)
    switch[-1] = switch[0] / 2 + switch[-1] / 2
    settings = {"modes": [dict(zip("aQR", mode, strict=True)) for mode in modes], "P0": 25}
    errors, ratios = [], []
    for seed in range(6):
        y = noise(seed, rows)
        y[moved] += 2 * seed
        y[5] = np.nan
        run = smooth_series(y, filter="imm", A=[["a"]], C=[[1]], a=1, switch=switch, **settings)
        mean, variance = enumerated(y, modes, switch, 25)
        errors.append((run.state[:, 0] - mean) / np.sqrt(variance))
        ratios.append(np.log(run.var[:, 0] / variance) / 2)
    # Independent draws would miss by up to 1 / sqrt(17) of a standard deviation.
    assert rms(errors) < 0.25
    assert rms(ratios) < 0.25


@pytest.mark.parametrize(
    "start",
    [{"P0": 3, "prior_at": 1}, {"P0": "diffuse"}, {"P0": ["diffuse", 2]}],
    ids=["prior at 1", "diffuse", "partly"],
)
def test_like_modes_smooth_as_kalman(start):
    y, truth = noise(0, 60, 2).cumsum(axis=0), noise(1, 60, 2)
    y[:3], y[3:9, 1], y[20:25, 0] = np.nan, np.nan, np.nan
    model = TWO_SENSORS | start | {"Q": [[1, 0.2], [0.2, 0.5]], "truth": truth}
    run, kalman = smooth_series(y, filter="imm", modes=[{}, {}], **model), smooth_series(y, **model)
    assert_allclose(run.state, kalman.state, rtol=1e-9)
    assert_allclose(run.var, kalman.var, rtol=1e-9)
    assert run.scores.keys() == kalman.scores.keys()
    for name in filter(lambda name: "smooth" in name, kalman.scores):
        assert run.scores[name] == pytest.approx(kalman.scores[name])


def test_like_modes_smooth_a_curve_as_ekf():
    model = {"states": ["x"], "next": {"x": "x + 0.3*sin(x)"}, "observe": {"y": "x + x^3/9"}}
    y, model = noise(0, 50), model | {"Q": 0.3, "R": 1}
    run = smooth_series(y, filter="imm", modes=[{}, {}, {}], **model)
    ekf = smooth_series(y, filter="ekf", **model)
    assert_allclose(run.state, ekf.state, rtol=1e-9)
    assert_allclose(run.var, ekf.var, rtol=1e-9)


def steps_and_a_pulse():
    truth = np.repeat([5.0, 35, 10, 40, 10], [80, 70, 60, 4, 86])
    return truth, truth + noise(2, len(truth))


@pytest.mark.parametrize("size", [25, -3000])
@pytest.mark.parametrize("lead", [0, 4])
def test_steps_stay_sharp_and_lone_values_are_dropped(size, lead):
    truth, y = steps_and_a_pulse()
    y[:lead] = np.nan
    y[[lead, 40, 120, 260]] += size
    run = smooth_series(y, **STEPS)
    errors = run.state[:, 0] - truth
    # A draw that errs moves a row by a 17th of a step or of a wild value.
    assert abs(errors).max() < 2.5
    assert np.median(abs(errors)) < 0.25  # two standard deviations of the mean of a rest
    assert abs(errors[: lead + 1]).max() < 0.5
    assert abs(run.trace["state"][lead + 4 : 40, 0] - 5).max() < 3


def test_a_jump_too_large_for_any_mode_is_put_where_it_began():
    truth = 1e5 * (np.arange(100) >= 50)
    y = truth + noise(3, 100)
    y[53] = np.nan
    run = smooth_series(y, **STEPS)
    assert run.trace["jump"].sum() == 1
    assert abs(run.state[:, 0] - truth).max() < 1


def test_the_smoother_follows_a_change_of_units():
    _, y = steps_and_a_pulse()
    unit = 2.0**-100
    scaled = STEPS | {"modes": [{"Q": 0}, {"Q": 900 * unit**2}], "R": unit**2}
    run, small = smooth_series(y, **STEPS), smooth_series(y * unit, **scaled)
    assert_allclose(small.state / unit, run.state, rtol=1e-9)
    assert_allclose(small.var / unit**2, run.var, rtol=1e-9)


def test_a_state_that_is_never_seen_changes_nothing():
    _, y = steps_and_a_pulse()
    y[40] += 25
    run, alone = smooth_series(y, A=np.eye(2), C=[[1, 0]], **STEPS), smooth_series(y, **STEPS)
    for name in ("state", "var", "smooth", "smooth_var"):
        assert_allclose(run.trace[name][:, 0], alone.trace[name][:, 0], rtol=1e-7, err_msg=name)
    assert np.isinf(run.var[:, 1]).all()


@pytest.mark.parametrize("settings", [STEPS, {"Q": 0.1, "R": 1, "P0": "diffuse"}])
def test_an_angle_is_smoothed_as_if_it_did_not_wrap(settings):
    _, y = steps_and_a_pulse()
    angle = np.pi + (y - 5) / 100
    scaled = {"R": 1e-4} | (
        {"modes": [{"Q": 0}, {"Q": 0.09}]} if "modes" in settings else {"Q": 1e-5}
    )
    settings = settings | scaled | {"states": ["x"], "next": {"x": "x"}, "observe": {"y": "x"}}
    run = smooth_series(np.angle(np.exp(1j * angle)), angles=["x", "y"], **settings)
    plain = smooth_series(angle, **settings)
    assert_allclose(np.exp(1j * run.state), np.exp(1j * plain.state), atol=1e-9)
    assert_allclose(run.var, plain.var, rtol=1e-6)


def test_rests_ramps_and_a_chirp_come_out_better_than_filtered():
    t = np.arange(300)
    chirp = 15 * np.sin(t * t / 1500)
    truth = np.concatenate([0 * t, t / 10, 30 + 0 * t, 30 + chirp, -10 + 0 * t])
    y = truth + noise(4, len(truth))
    y[50::97] += 20
    model = STEPS | {"decay_time": 30, "dt": 1}
    runs = [
        smooth_series(y, "damped_velocity", **model | {"modes": [{"Q": calm}, {"Q": lively}]})
        for calm, lively in itertools.product([1e-6, 1e-4, 1e-2], [1, 10, 100, 1000])
    ]
    run = max(runs, key=lambda run: run.scores["log_likelihood"])
    errors = run.state[:, 0] - truth
    assert rms(errors) < 0.7 * rms(run.trace["state"][:, 0] - truth)


def test_the_band_is_honest_on_the_model_itself():
    rng = np.random.default_rng(5)
    lively = np.zeros(20_000, bool)
    for t in range(1, len(lively)):
        lively[t] = rng.random() < (0.2 if lively[t - 1] else 0.01)
    truth = np.cumsum(30 * lively * rng.standard_normal(len(lively)))
    wild = rng.random(len(truth)) < 0.02
    y = truth + np.where(wild, 10 * rng.standard_cauchy(len(truth)), noise(6, len(truth)))
    run = smooth_series(y, **STEPS)
    inside = np.mean((run.state[:, 0] - truth) ** 2 < 1.96**2 * run.var[:, 0])
    assert inside == pytest.approx(0.95, abs=0.045)  # three standard errors, over 200 rests


def test_a_mode_far_livelier_than_the_steps_still_places_them():
    truth, y = steps_and_a_pulse()
    run = smooth_series(y, **STEPS | {"modes": [{"Q": 0}, {"Q": 1e8}]})
    assert abs(run.state[:, 0] - truth).max() < 2.5


def test_a_cell_is_smoothed_alike_alone_and_looped_in_lanes(tmp_path, monkeypatch):
    settings = {key: STEPS[key] for key in ("modes", "R", "P0")}
    spec = {
        "replicates": 2,
        "data": {"generator": "mean_shift", "levels": [0, 20, 900], "lengths": 20},
        "filter": {"type": "imm", "smooth": True, **settings},
    }
    shares = [0.0, 0.01, 0.1, 0.3]
    alone = kfbench.run(spec | {"grid": {"outliers": 0.1}}, tmp_path, figures=False).runs
    monkeypatch.setattr(lanes, "UNROLLING", [(0, 0, 0)])
    grid = kfbench.run(spec | {"grid": {"outliers": shares}}, tmp_path, figures=False).runs
    assert (alone["smooth_rmse"] < alone["rmse"]).all()
    assert_array_equal(grid["smooth_rmse"][grid["cell"] == 3], alone["smooth_rmse"])
