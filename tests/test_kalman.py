import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import ar_series, dense, exact, lags, random_model
from scipy import linalg
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from kfbench import InputError, filter_series, smooth_series

sizes = st.integers(1, 4)


@given(st.integers(0, 10**6), sizes, sizes, st.integers(1, 6), st.sampled_from([None, 0, 1]))
def test_filter_and_smoother_match_one_dense_solve(seed, n, m, steps, rank):
    y, model = random_model(seed, n, m, steps, rank)
    run = smooth_series(y, **model)
    mean, joint, likelihood = dense(y, **model)
    variances = joint.diagonal().reshape(-1, n)
    assert_allclose(run.state, mean[1:], atol=1e-9)
    assert_allclose(run.var, variances[1:], atol=1e-9)
    assert_allclose([run.scores[f"smooth0_{i + 1}"] for i in range(n)], mean[0], atol=1e-9)
    assert_allclose([run.scores[f"smooth0_var_{i + 1}"] for i in range(n)], variances[0], atol=1e-9)
    assert run.scores["log_likelihood"] == pytest.approx(likelihood)
    assert np.nansum(run.trace["log_evidence"]) == pytest.approx(likelihood)
    for t in range(1, steps + 1):
        mean, joint, _ = dense(y, **model, upto=t)
        assert_allclose(run.trace["state"][t - 1], mean[t], atol=1e-9)
        assert_allclose(run.trace["var"][t - 1], joint.diagonal().reshape(-1, n)[t], atol=1e-9)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.3, 0.7]))
def test_a_transition_of_seasons_or_lags_matches_one_dense_solve(seed, zeros):
    """Those have one diagonal below the main one. Zeros make it singular, and Q and P0 too."""
    rng, n = np.random.default_rng(seed), 7
    A, Q, P0 = (rng.normal(size=size) * (rng.random(size) > zeros) for size in ((n, n), n, n))
    y, model = random_model(seed, n, 1, 5)
    model |= {"A": np.tile(np.triu(A / 2, -1), (5, 1, 1)), "P0": np.diag(P0**2)}
    model["Q"] = np.tile(np.diag(Q**2), (5, 1, 1))
    run = smooth_series(y, **model | {"A": model["A"][0]})  # whose zeros are then known
    mean, joint, likelihood = dense(y, **model)
    assert_allclose(run.state, mean[1:], atol=1e-8)
    assert_allclose(run.var, joint.diagonal().reshape(-1, n)[1:], atol=1e-8)
    assert run.scores["log_likelihood"] == pytest.approx(likelihood)


@pytest.mark.parametrize(
    ("n", "m", "steps"), [(3, 3, 3), (1, 1, 30), (4, 2, 30), (2, 5, 7), (9, 1, 9)]
)
def test_matches_statsmodels_with_the_prior_at_step_1(n, m, steps):
    y, model = random_model(n + m, n, m, steps)
    peer = KalmanSmoother(m, n, tolerance=0)
    peer.bind(np.ascontiguousarray(y))
    peer["design"], peer["obs_cov"] = (np.moveaxis(model[k], 0, -1) for k in "CR")
    # Its row t leads from step t to the next; ours leads to step t.
    for name, key in {"transition": "A", "state_intercept": "b", "state_cov": "Q"}.items():
        peer[name] = np.moveaxis(np.roll(model[key], -1, axis=0), 0, -1)
    peer["selection"] = np.eye(n)
    peer.initialize_known(model["m0"], model["P0"])
    theirs, ours = peer.smooth(), smooth_series(y, prior_at=1, **model)
    assert_allclose(ours.trace["state"], theirs.filtered_state.T, atol=1e-9)
    assert_allclose(ours.trace["predicted"], theirs.predicted_state.T[:-1], atol=1e-9)
    assert_allclose(ours.state, theirs.smoothed_state.T, atol=1e-9)
    assert_allclose(ours.var, theirs.smoothed_state_cov.diagonal(), atol=1e-9)
    assert ours.scores["log_likelihood"] == pytest.approx(theirs.llf_obs.sum())


@pytest.mark.parametrize(
    ("order", "offset", "unit", "Q", "R", "P0"),
    [(2, 0, 1, 0, 1e-6, 1e12), (6, 370, 1, 1e-14, 0.1, 1e10), (2, 0, 1e-9, 1e-6, 1e-18, 1)],
    ids=["diffuse prior", "collinear lags", "tiny units"],
)
def test_keeps_its_digits_where_the_textbook_form_loses_them(order, offset, unit, Q, R, P0):
    s = (ar_series(length=40) + offset) * unit
    eye = np.eye(order)
    y, X = lags(s, order)
    want = exact(y, eye, X, Q * eye, R, np.zeros(order), P0 * eye)
    run = smooth_series(s, order=order, Q=Q, R=R, P0=P0)
    assert_allclose(run.trace["state"], want.filtered[0], atol=1e-9)
    assert_allclose(run.trace["var"], want.filtered[1], rtol=1e-8)
    assert_allclose(run.state, want.smoothed[0], atol=1e-9)
    assert_allclose(run.var, want.smoothed[1], rtol=1e-8)
    assert run.scores["log_likelihood"] == pytest.approx(want.likelihood, rel=1e-9)


@pytest.mark.parametrize(
    ("A", "Q", "R", "P0"),
    [([[1, 1], [0, 1]], [0, 1e-8], 1e-4, 1e12), ([[0.7, 0.3], [0.3, 0.7]], [0, 0], 1, 1)],
    ids=["diffuse trend", "a direction that dies out"],
)
def test_smoother_where_the_predicted_covariance_is_nearly_singular(A, Q, R, P0):
    y = 300 + ar_series(length=80)
    want = exact(y, A, [[1, 0]] * 80, np.diag(Q), R, [0, 0], P0 * np.eye(2), digits=150).smoothed
    run = smooth_series(y, A=A, C=[1, 0], Q=Q, R=R, P0=P0)
    assert_allclose(run.state, want[0], atol=1e-7)
    assert_allclose(run.var, want[1], rtol=1e-7)


def test_smoother_on_a_trend_with_seasons():
    """Sparse A and diagonal Q leave variances that are pure rounding error in the factors."""
    turns = ([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in (0.12, 0.24))
    A, C, Q = linalg.block_diag([[1, 1], [0, 1]], *turns), [1, 0] * 3, [0.02, 1e-7] + [1e-5] * 4
    y = ar_series(length=150)
    want = exact(y, A, [C] * 150, np.diag(Q), 0.085, [0] * 6, 1e6 * np.eye(6)).smoothed
    run = smooth_series(y, A=A, C=C, Q=Q, R=0.085, P0=1e6)
    assert_allclose(run.state, want[0], atol=1e-9)
    assert_allclose(run.var, want[1], rtol=1e-8)


@given(st.integers(0, 10**6), st.integers(2, 6), st.integers(1, 3))
def test_smoother_on_sparse_models_with_zero_variances(seed, n, m):
    y, model = random_model(seed, n, m, 25)
    rng = np.random.default_rng(seed)
    for name in "AC":
        model[name][:] = model[name][0] * (rng.random(model[name][0].shape) < 0.5)
    model["A"] /= max(1, np.abs(np.linalg.eigvals(model["A"][0])).max())
    model["Q"][:], model["P0"][:] = (np.diag(rng.choice([0, 1e-6, 1], n)) for _ in range(2))
    run, (mean, joint, _) = smooth_series(y, **model), dense(y, **model)
    assert_allclose(run.state, mean[1:], atol=1e-7)
    assert_allclose(run.var, joint.diagonal().reshape(-1, n)[1:], atol=1e-7)


@given(st.integers(-120, 120))
def test_estimates_follow_a_change_of_units(exponent):
    unit, y = 10.0**exponent, ar_series(length=30)
    base = smooth_series(y, "local_trend", Q=[0.5, 0.1], R=2, P0=10)
    run = smooth_series(
        y * unit, "local_trend", Q=[0.5 * unit**2, 0.1 * unit**2], R=2 * unit**2, P0=10 * unit**2
    )
    assert_allclose(run.state / unit, base.state, atol=1e-11)
    assert_allclose(run.var / unit**2, base.var, rtol=1e-11)
    shift = -30 * np.log(unit)
    assert run.scores["log_likelihood"] == pytest.approx(base.scores["log_likelihood"] + shift)
    assert run.scores["whiteness_p"] == pytest.approx(base.scores["whiteness_p"])


def test_no_noise_at_all_on_data_that_fits_exactly():
    run = smooth_series(np.full(10, 3.0), Q=0, R=0)
    assert (run.state == 3).all()
    assert (run.var == 0).all()
    assert run.scores["log_likelihood"] == pytest.approx(-0.5 * (np.log(2 * np.pi) + 9))


def test_no_noise_at_all_makes_noisy_data_impossible():
    run = filter_series([3.0, 4.0, 5.0], Q=0, R=0)
    assert (run.state == 3).all()
    assert run.scores["log_likelihood"] == -np.inf


def test_two_perfectly_correlated_sensors_reveal_the_state():
    y = np.array([[1.0 + 0.3, 2.0 + 0.3]])
    run = filter_series(y, A=1, C=[[1], [2]], Q=1, R=[[1, 1], [1, 1]])
    assert run.state.item() == pytest.approx(1)
    assert run.var.item() == 0


def test_constant_series_on_an_ar_model():
    run = filter_series(np.full(30, 5.0), order=2, Q=0, R=1e-6)
    assert_allclose(run.state[-1], [0.5, 0.5], atol=1e-6)


def test_a_gap_skips_the_steps_whose_lags_hold_it():
    s = ar_series(length=12)
    s[5] = np.nan
    run = filter_series(s, order=2, Q=0.01, R=1)
    assert np.flatnonzero(np.isnan(run.trace["log_evidence"])).tolist() == [3, 4, 5]
    assert (run.state[2:6] == run.state[2]).all()
    assert_allclose(np.diff(run.var[2:6], axis=0), 0.01)


@pytest.mark.parametrize(
    ("y", "model", "words"),
    [([np.nan] * 5, {}, "nothing to filter"), ([1.0, 2.0], {"order": 2}, "more than 2 samples")],
)
def test_a_series_with_nothing_to_use_is_refused(y, model, words):
    with pytest.raises(InputError, match=words):
        filter_series(y, Q=1, R=1, **model)


def test_stationary_prior_is_left_alone_by_a_step():
    A = [[0.5, 0.2], [-0.3, 0.8]]
    run = filter_series([np.nan, np.nan, 1], A=A, C=[1, 0], Q=[1, 2], R=1, P0="stationary")
    assert_allclose(run.trace["predicted_var"][0], run.trace["predicted_var"][2])
    with pytest.raises(InputError, match="stable A"):
        filter_series([1.0], Q=1, R=1, P0="stationary")


def test_least_squares_start_is_the_smallest_fit_to_the_first_step():
    run = filter_series(
        [3.0, 4.0, 50.0, 1.0], order=2, Q=0, R=0.5, m0="least_squares", P0="regressors"
    )
    assert_allclose(run.trace["predicted"][0], [8, 6])
    assert_allclose(run.trace["predicted_var"][0], [8, 4.5])
