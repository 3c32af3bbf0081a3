"""Unknown and stationary starts, on series too long for the decimals of the random specs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

import kfbench
from kfbench import InputError, filter_series, smooth_series, tune_series


def waves(seasons, rows):
    turns = [
        2 * np.pi * k * rows / period for period, count in seasons for k in range(1, count + 1)
    ]
    return np.column_stack([np.ones(len(rows)), *map(np.cos, turns), *map(np.sin, turns)])


def seasonal(seed, seasons, length, gaps=0.0):
    rng = np.random.default_rng(seed)
    X = waves(seasons, np.arange(1, length + 1))
    y = X @ rng.normal(size=X.shape[1]) + 20 + rng.normal(0, 0.02, length).cumsum()
    y += rng.normal(0, 0.3, length)
    return np.where(rng.random(length) < gaps, np.nan, y)


def keys(seasons, q=4e-4, R=0.09):
    listed = [{"period": period, "harmonics": count} for period, count in seasons]
    return {"seasons": listed, "Q": {"level": q}, "R": R, "P0": "diffuse"}


def regression(y, seasons, q, R):
    """The smoothed level and its variance, and the likelihood but for a constant, by dense GLS."""
    every, rows = np.arange(1, len(y) + 1), np.flatnonzero(~np.isnan(y)) + 1
    root = linalg.cholesky(q * np.minimum.outer(rows, rows) + R * np.eye(len(rows)), lower=True)
    left, sizes, right = linalg.svd(waves(seasons, rows), full_matrices=False)
    seen = sizes > 1e-9 * sizes[0]
    X, z, walk = (
        linalg.solve_triangular(root, each, lower=True)
        for each in (left[:, seen], y[rows - 1], q * np.minimum.outer(rows, every))
    )
    covariance = linalg.inv(X.T @ X)
    weights = covariance @ X.T @ z
    rest, to_level = z - X @ weights, right[seen, 0] / sizes[seen]
    lever = to_level - walk.T @ X
    variance = q * every - (walk**2).sum(axis=0) + (lever @ covariance * lever).sum(axis=1)
    deviance = 2 * np.log(root.diagonal()).sum() - np.linalg.slogdet(covariance)[1] + rest @ rest
    return to_level @ weights + walk.T @ rest, variance, -deviance / 2


HARD = {
    "a year of days": ([(365.25, 10)], 800, 0.0),
    "a shared frequency": ([(24, 4), (168, 8)], 700, 0.0),
    "a shared frequency, with gaps": ([(7, 2), (28, 9)], 300, 0.4),
    "weeks with gaps": ([(52.18, 20)], 400, 0.3),
}


@pytest.mark.parametrize("name", HARD)
@settings(max_examples=3)
@given(seed=st.integers(0, 999))
def test_hard_seasons_match_a_dense_regression(name, seed):
    seasons, length, gaps = HARD[name]
    y, offsets = seasonal(seed, seasons, length, gaps), []
    for q, R in ((4e-4, 0.09), (1e-9, 2.0), (0.5, 1e-3)):
        level, variance, likelihood = regression(y, seasons, q, R)
        run = smooth_series(y, **keys(seasons, q, R))
        assert_allclose(run.state[:, 0], level, rtol=1e-8)
        assert_allclose(run.var[:, 0], variance, rtol=1e-7)
        assert run.trace["state"][-1, 0] == pytest.approx(level[-1], rel=1e-8)
        offsets.append(run.scores["log_likelihood"] - likelihood)
    assert np.ptp(offsets) < 1e-6


def test_seasons_that_share_a_frequency_stay_apart_for_ever():
    seasons = [(7.3, 1), (51.1, 7)]
    run = filter_series(seasonal(0, seasons, 200_000), **keys(seasons))
    assert run.scores["observed"] == 200_000 - 15 and run.scores["nis"] == pytest.approx(
        1, abs=0.01
    )
    assert np.isinf(run.var[-1]).sum() == 4
    assert_allclose(run.state[-1, 1:3], run.state[-1, -2:], rtol=1e-6)


def test_a_regressor_may_be_a_unix_time():
    t = 1.7e9 + np.arange(300.0)
    y = 5 + 0.01 * (t - t[0]) + np.random.default_rng(0).normal(size=300)
    run = smooth_series(y, x=t, intercept=True, Q=0, R=1, P0="diffuse")
    assert_allclose(run.trace["state"][-1, 0], np.polyfit(t - t[0], y, 1)[0], rtol=1e-6)
    assert_allclose(run.var[:, 0], 1 / ((t - t.mean()) ** 2).sum(), rtol=1e-6)


def test_forgetting_reaches_what_the_start_has_not_settled():
    rows = np.arange(400)
    X, y = waves([(365.25, 4)], rows), seasonal(1, [(365.25, 4)], 400)
    run, root = filter_series(y, "rls", x=X, forgetting=0.995, P0="diffuse"), 0.995 ** (-rows / 2)
    assert_allclose(run.state[-1], np.linalg.lstsq(X * root[:, None], y * root)[0], rtol=1e-7)


@pytest.mark.parametrize("length", [600, 70_000])
def test_the_error_scores_leave_out_the_start_up(length):
    seasons = [(52.18, 4)]
    y, truth = seasonal(2, seasons, length), np.full(length, 20.0)
    run = filter_series(y, truth=truth, **keys(seasons))
    S = run.trace["prediction_var"][:, 0]
    first = np.argmax(10 * np.median(S) >= S)
    first -= first % 2 * (length > 2**16)  # such a run is judged two rows at a time
    assert 9 < first < 52
    assert run.scores["prediction_mse"] == pytest.approx(
        ((y - run.prediction.T) ** 2)[0, first:].mean()
    )
    assert run.scores["rmse"] ** 2 == pytest.approx(((run.state[:, 0] - truth) ** 2)[first:].mean())


def test_nees_and_gains_are_the_limit_of_a_growing_prior():
    rng = np.random.default_rng(3)
    model = {"A": np.tri(3).T, "C": [1, 0.5, 0], "Q": [0.1, 0.2, 0.3], "R": 1}
    model |= {"y": rng.normal(size=9), "truth": rng.normal(size=(9, 3))}
    unknown, large = (filter_series(P0=P0, **model) for P0 in ("diffuse", 1e12))
    assert unknown.scores["nees"] == pytest.approx(large.scores["nees"], rel=1e-8)
    assert_allclose(unknown.trace["gain"], large.trace["gain"], atol=1e-8)


def test_em_and_the_search_agree_after_an_unknown_start():
    rng = np.random.default_rng(4)
    y = rng.normal(size=150).cumsum().cumsum() + rng.normal(0, 3, 150).cumsum()
    model = {"model": "local_trend", "Q": [1, 1], "P0": "diffuse", "y": y + rng.normal(0, 4, 150)}
    em, search = tune_series(method="em", iterations=5000, **model), tune_series(**model)
    assert em.log_likelihood == pytest.approx(search.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("unit", [1, 1e-60, 1e60])
def test_a_variance_may_shrink_to_nothing(unit):
    """Without noise, an invertible ARMA model knows its last shock ever better."""
    y = np.random.default_rng(5).normal(size=1500)
    for theta in (-0.24, -0.01, 0.13, 0.7):
        first, lag_one = 1 + theta + theta**2, (1 + theta / 2) * (theta + 0.5)
        lags = np.append(first, lag_one * 0.5 ** np.arange(len(y) - 1)) / 0.75
        Q = unit**2 * np.outer([1, theta], [1, theta])
        run = smooth_series(unit * y, A=[[0.5, 1], [0, 0]], C=[1, 0], Q=Q, R=0, P0="stationary")
        root = linalg.cholesky(linalg.toeplitz(lags), lower=True)
        density = stats.norm.logpdf(linalg.solve_triangular(root, y, lower=True)).sum()
        density -= np.log(unit * root.diagonal()).sum()
        assert run.scores["log_likelihood"] == pytest.approx(density, rel=1e-10)
        assert_allclose(run.state[:, 0], unit * y, rtol=1e-9)


def test_a_stationary_start_on_uneven_times_takes_the_median_step():
    time = np.cumsum([0, 1, 1, 1, 9, 0.1, 1])
    model = {"A": [["exp(-dt/4)"]], "b": ["7*(1 - exp(-dt/4))"], "C": 1, "time": time}
    y = np.append(np.full(6, np.nan), 1.0)
    run = filter_series(y, Q="2*(1 - exp(-dt/2))", R=1, P0="stationary", **model)
    assert_allclose([run.state[:6, 0], run.var[:6, 0]], [[7] * 6, [2] * 6])


def test_a_stationary_mean_follows_the_grid_and_the_rerun(tmp_path):
    (tmp_path / "y.csv").write_text("y\n" + "9\n11\n10\n" * 5)
    spec = {
        "data": {"file": str(tmp_path / "y.csv"), "y": "y"},
        "model": {"type": "linear", "A": 0.7, "b": 3, "C": 1},
        "filter": {"type": "kalman", "Q": 1, "R": 1},
        "grid": {"P0": [1, "stationary"], "model.A": [0.7, 0.4]},
    }
    kfbench.run(spec, tmp_path / "out", figures=False)
    reopened = kfbench.load(tmp_path / "out")
    firsts = [reopened.trace(cell)["prediction_1"][0] for cell in (1, 2, 3, 4)]
    assert firsts == pytest.approx([3, 3, 10, 5])


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"P0": ["stationary", "diffuse"]}, "state 1 is `stationary`, but depends on state 2"),
        ({"P0": "stationary"}, "eigenvalue of size 1. Use `diffuse`"),
        ({"P0": ["diffuse"] * 3}, "has 3 entries"),
        ({"P0": [1, "stationary"], "Q": ["step", 1], "A": [[1, 0], [0, "1/(step + 1)"]]}, "`dt`"),
        ({"P0": ["diffuse", 1], "filter": "sir"}, "particles must start somewhere"),
    ],
)
def test_a_start_that_cannot_be_had_is_refused(changes, says):
    model = {"A": [[0.5, 1], [0, 1]], "C": [1, 0], "Q": 1, "R": 1}
    with pytest.raises(InputError, match=says):
        filter_series([1.0, 2.0, 3.0], **model | changes)
