"""Wild values at the start, in bursts and in one of two sensors, and jumps that look like them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kfbench import filter_series

LEVEL = {"Q": 0.001, "R": 1, "outliers": 0.02, "smooth": True}
MOTION = LEVEL | {"model": "constant_velocity", "dt": 1.0, "Q": 1e-5}
TWO = {"A": 1, "C": [[1], [1]], "Q": 0.01, "R": 0.09, "P0": "diffuse", "outliers": 0.02}


def noise(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape).clip(-2.5, 2.5)


@pytest.mark.parametrize("P0", ["diffuse", 1e8])
@pytest.mark.parametrize("model", [LEVEL, MOTION], ids=["level", "motion"])
@pytest.mark.parametrize("size", [40, -900])
def test_a_wild_first_value_is_left_behind_and_dropped(model, P0, size):
    for seed in range(10):
        y = 100 + noise(seed, 60)
        y[0] += size
        run = filter_series(y, P0=P0, **model)
        assert abs(run.state[4:, 0] - 100).max() < 5
        # Where two values start a motion, either could be the wild one, so both may be dropped.
        told = [
            filter_series(np.where(np.arange(60) < dropped, np.nan, y), P0=P0, **model).trace
            for dropped in ((1, 2) if model is MOTION else (1,))
        ]
        nearest = min(told, key=lambda trace: abs(trace["smooth"] - run.trace["smooth"]).max())
        # A finite start trusts even the first values a little less than fully.
        deviations = (run.trace["smooth"] - nearest["smooth"]) / np.sqrt(nearest["smooth_var"])
        assert abs(deviations).max() < (0.1 if P0 == "diffuse" else 0.5)
        assert_allclose(run.trace["smooth_var"], nearest["smooth_var"], rtol=0.2)


def test_a_wild_value_in_a_long_start_up_is_recognised():
    rows = np.arange(900)
    y = 5 * np.sin(2 * np.pi * rows / 365.25) + noise(0, 900)
    y[[100, 200]] += 500
    seasons = [{"period": 365.25, "harmonics": 6}]
    run = filter_series(y, seasons=seasons, P0="diffuse", **LEVEL | {"Q": [1e-4, 0]})
    assert np.flatnonzero(run.trace["outlier"] > 0.5).tolist() == [100, 200]
    assert abs(run.trace["smooth"][:, 0]).max() < 0.5


@pytest.mark.parametrize("P0", ["diffuse", 1])
@pytest.mark.parametrize(
    "model", [LEVEL, LEVEL | {"Q": 0}, MOTION], ids=["level", "still", "motion"]
)
@pytest.mark.parametrize("jump", [15, -1e4])
def test_the_smoother_puts_a_jump_where_it_began(model, P0, jump):
    truth = jump * (np.arange(200) >= 100)
    for seed in range(5):
        y = truth + noise(seed, 200)
        y[[99, 103]] -= 3 * jump * (seed % 2)  # wild values beside the jump, and in its run
        y[101] = np.nan
        run = filter_series(y, P0=P0, **model)
        miss = np.delete(run.trace["smooth"][:, 0] - truth, 99)
        assert abs(miss).max() < 1.5 and run.trace["jump"].sum() == 1


def test_patience_outlasts_a_burst():
    y = noise(1, 120)
    y[50:65] += 40
    followed, ignored = (filter_series(y, patience=p, **LEVEL) for p in (None, 16))
    assert np.flatnonzero(followed.trace["jump"]).tolist()[0] == 57
    assert abs(ignored.state).max() < 1 and not ignored.trace["jump"].any()


@pytest.mark.parametrize("bad", [0, 1])
@pytest.mark.parametrize("every", [1, 2, 25])
def test_a_sensor_is_not_followed_against_another(bad, every):
    for seed in range(5):
        truth = 0.05 * noise(seed, 600).cumsum()
        y = truth[:, None] + 0.3 * noise(seed + 9, 600, 2)
        y[100:, bad] += 30
        y[np.arange(600) % every > 0, 1 - bad] = np.nan
        y[300, 1 - bad] += 30  # the good one has a wild value too
        assert abs(filter_series(y, **TWO).state[:, 0] - truth).max() < 2


@pytest.mark.parametrize("other", ["jumps too", "has stopped", "measures another thing"])
def test_a_jump_is_followed_where_no_sensor_denies_it(other):
    y, model = 0.3 * noise(2, 200, 2), TWO
    y[100:, 0] += 30
    y[100:, 1] += {"jumps too": 30, "has stopped": np.nan}.get(other, 0)
    if other == "measures another thing":
        model = TWO | {"A": [[1, 1], [0, 1]], "C": [[1, 0], [0, 1]]}
    assert abs(filter_series(y, **model).state[115:, 0] - 30).max() < 1.5


@pytest.mark.parametrize("command", ["run", "tune"])
def test_jumps_and_a_sensor_set_aside_are_named(cli, command):
    y = 0.3 * noise(3, 300, 2)
    y[50:65] += 40
    y[200:, 1] += 30
    np.savetxt("log.csv", y, delimiter=",", header="a,b", comments="")
    spec = {
        "data": {"file": "log.csv", "y": ["a", "b"]},
        "model": {"type": "linear", "A": 1, "C": [[1], [1]]},
        "filter": {"type": "kalman", "Q": 0.01, "R": 0.09, "outliers": 0.02},
        "tune": {"parameters": ["outliers"]},
    }
    said = " ".join(cli(command, spec, "--no-figures").output.split())
    assert "rows 51 to 58 of a" in said and "`patience`" in said
    assert "ignored a sensor" in said and "rows 201 to 300 of b" in said


@pytest.mark.parametrize("P0", ["diffuse", 1e4])
@pytest.mark.parametrize("model", [LEVEL, MOTION, TWO], ids=["level", "motion", "two sensors"])
def test_like_modes_screen_as_one_filter_does(model, P0):
    y = noise(0, 120, 2 if model is TWO else 1) + 50 * (np.arange(120) > 70)[:, None]
    y[[0, 30, 31], 0] += 40
    y[50] = np.nan
    model = model | {"smooth": False, "P0": P0}
    run, kalman = filter_series(y, "imm", modes=[{}, {}], **model), filter_series(y, **model)
    for name in ("state", "var", "outlier", "jump"):
        assert_allclose(run.trace[name], kalman.trace[name], rtol=1e-7, atol=1e-12, err_msg=name)
    assert run.scores["log_likelihood"] == pytest.approx(kalman.scores["log_likelihood"])


def test_two_modes_follow_a_pulse_and_drop_a_lone_value():
    truth = 30.0 * (abs(np.arange(200) - 100) < 3)
    y = truth + noise(1, 200)
    y[[40, 160]] += [30, -300]
    modes = {"modes": [{"Q": 1e-4}, {"Q": 900}], "switch": [[0.995, 0.005], [0.9, 0.1]]}
    run = filter_series(y, "imm", R=1, outliers=0.02, P0="diffuse", **modes)
    errors = abs(run.state[:, 0] - truth)
    # A lone value and the first of a step look alike. The next value tells them apart.
    assert np.delete(errors, [40, 98, 103]).max() < 3
    assert run.trace["outlier"][160] > 0.99
    assert not run.trace["jump"].any()
