"""The damped models, against the same differential equations discretised by Van Loan's method."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kfbench import InputError, filter_series, tune_series


def discretised(F, density, dt):
    """A and Q, with enough digits for a step of many decay times."""
    n = len(F)
    block = np.block([[-np.array(F), np.diag(density)], [np.zeros((n, n)), np.transpose(F)]])
    with mpmath.workdps(120):
        both = mpmath.expm(mpmath.matrix(block.tolist()) * dt)
        A = both[n:, n:].T
        return np.array(A.tolist(), float), np.array((A * both[:n, n:]).tolist(), float)


def after_one_step(model, dt, Q, m0, **keys):
    """The mean and the variances a step after a known state, and after one more."""
    run = filter_series([np.nan] * 2 + [0], model=model, dt=dt, Q=Q, R=1, P0=0, m0=m0, **keys)
    return run.trace["predicted"][:2], run.trace["predicted_var"][:2]


def assert_steps(got, F, density, dt, m0):
    A, Q = discretised(F, density, dt)
    size = abs(A) @ abs(A) @ np.abs(m0)
    assert (abs(got[0] - [A @ m0, A @ A @ m0]) <= 1e-11 * (size + np.abs(m0))).all()
    assert_allclose(got[1], [Q.diagonal(), (A @ Q @ A.T + Q).diagonal()], rtol=1e-9)


lengths = st.floats(-6, 1.5).map(lambda power: 10**power)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(lengths, st.sampled_from([0.0, 1e-3]))
def test_damped_velocity_is_exact_for_any_step(dt, q):
    got = after_one_step("damped_velocity", dt, [q, 2], [1, 3], decay_time=0.7)
    assert_steps(got, [[0, 1], [0, -1 / 0.7]], [q, 2], dt, [1, 3])


@settings(max_examples=30, deadline=None, derandomize=True)
@given(lengths, st.sampled_from([0.05, 3.0, 1e4]), st.sampled_from([0.7, 1e5]))
def test_oscillator_is_exact_for_any_step(dt, period, decay):
    got = after_one_step("oscillator", dt, [0.1, 2], [1, 3, 2], period=period, decay_time=decay)
    F = [[0, 0, 0], [0, -1 / decay, 1], [0, -((2 * np.pi / period) ** 2), -1 / decay]]
    assert_steps(got, F, [0.1, 0, 2], dt, [1, 3, 2])


@pytest.mark.parametrize(
    "model", [{"model": "damped_velocity"}, {"model": "oscillator", "period": 4}], ids=str
)
def test_empty_rows_and_repeated_times_change_nothing(model):
    y = np.random.default_rng(0).normal(size=30).cumsum()
    model = model | {"decay_time": 3, "Q": [0.1, 2], "R": 1, "P0": "diffuse"}
    plain = filter_series(y, time=np.arange(30.0), **model)
    time = (np.arange(30)[:, None] + [0, 0, 0.01]).ravel()
    padded = filter_series(np.outer(y, [1, np.nan, np.nan]).ravel(), time=time, **model)
    assert_allclose(padded.state[::3][3:], plain.state[3:], rtol=1e-9)
    assert padded.scores["log_likelihood"] == pytest.approx(plain.scores["log_likelihood"])


def test_two_axes_are_two_filters():
    y = np.random.default_rng(1).normal(size=(40, 2)).cumsum(axis=0)
    model = {"model": "damped_velocity", "decay_time": 3, "dt": 0.5, "R": 1}
    both = filter_series(y, Q=[0.1, 0.2, 3, 4], **model)
    for axis, Q in enumerate([[0.1, 3], [0.2, 4]]):
        assert_allclose(both.state[:, axis::2], filter_series(y[:, axis], Q=Q, **model).state)


def test_the_period_of_a_swing_is_learnt():
    t = 0.1 * np.arange(600)
    y = np.sin(2 * np.pi * t / 1.7) + np.random.default_rng(2).normal(0, 0.3, 600)
    keys = {"period": "p", "decay_time": 50, "P0": "diffuse", "dt": 0.1, "p": 1.5}
    tuned = tune_series(y, ["Q", "R", "p"], model="oscillator", Q=[0.01, 0.1], **keys)
    assert tuned.parameters["p"] == pytest.approx(1.7, rel=0.01)


def test_a_decay_time_must_be_above_0():
    with pytest.raises(InputError, match="decay_time: must be above 0"):
        filter_series([1, 2], model="damped_velocity", decay_time=0, dt=1, Q=1, R=1)


@pytest.mark.parametrize(
    "model",
    [{}, {"model": "damped_velocity", "decay_time": 9, "dt": 1}, {"A": 1, "C": 1}],
    ids=["level", "damped", "linear"],
)
def test_a_ready_model_follows_an_angle_through_its_wrap(model):
    turning = 100 + np.random.default_rng(3).normal(3, 5, 200).cumsum()
    model = model | {"Q": 9, "R": 4, "P0": "diffuse"}
    wrapped = filter_series({"heading": turning % 360}, angles={"heading": 360}, **model)
    assert_allclose(wrapped.state[1:], filter_series(turning, **model).state[1:], atol=1e-9)
