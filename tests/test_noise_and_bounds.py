"""Noise from inputs and from the state, tables and bounds, against the textbook's recursion."""

from pathlib import Path

import numpy as np
import pytest
from conftest import CONFIGS
from numpy.testing import assert_allclose
from test_init import write

import kfbench
from kfbench import filter_series, smooth_series
from kfbench.engine import lanes

ROBOT = {
    "states": ["x", "h"],
    "let": {"far": "hypot(x - 5, 2)"},
    "next": {"x": "x + u*cos(h)", "h": "h + 0.1*w*u"},
    "observe": {"y": "far"},
}


def textbook(y, u, w, Q, R, low=-np.inf, high=np.inf):
    m, P = np.zeros(2), 0.1 * np.eye(2)
    for value, speed, turn in zip(y, u, w, strict=True):
        F = np.array([[1, -speed * np.sin(m[1])], [0, 1]])
        P = F @ P @ F.T + Q(m, speed, turn)
        m = m + np.array([speed * np.cos(m[1]), 0.1 * turn * speed])
        far = np.hypot(m[0] - 5, 2)
        if not np.isnan(value):
            H = np.array([(m[0] - 5) / far, 0])
            S = H @ P @ H + R(far)
            m, P = m + P @ H * (value - far) / S, P - np.outer(P @ H, P @ H) / S
        m = m - P[:, 0] / P[0, 0] * (m[0] - np.clip(m[0], low, high))
        yield m, P.diagonal()


def from_inputs(m, u, w):
    G = np.array([[np.cos(m[1]), 0], [0.1 * w, 0.1 * u]])
    return G @ np.diag([(0.1 * u) ** 2, 0.3]) @ G.T


def of_state(m, u, w):
    return np.array([[1 + m[0] ** 2, 0.5], [0.5, 1]]) / 1000


INPUTS = {"input_noise": {"u": "(0.1*u)^2", "w": 0.3}}
STATE = {"Q": [["(1 + x^2)/1000", 5e-4], [5e-4, 1e-3]], "R": "(0.02*far)^2"}
CASES = {
    "inputs": (INPUTS | {"R": 0.01}, (from_inputs, lambda far: 0.01)),
    "state": (STATE, (of_state, lambda far: (0.02 * far) ** 2)),
    "both and bounds": (
        INPUTS | STATE | {"bounds": {"x": [0.3, 2]}},
        (lambda *a: from_inputs(*a) + of_state(*a), lambda far: (0.02 * far) ** 2, 0.3, 2),
    ),
}


@pytest.mark.parametrize("looped", [False, True])
@pytest.mark.parametrize("filter", ["ekf", "imm"])
@pytest.mark.parametrize("case", CASES)
def test_it_is_the_textbook_s_recursion(case, filter, looped, monkeypatch):
    if looped:
        monkeypatch.setattr(lanes, "UNROLLING", [(0, 0, 0)])
    rng = np.random.default_rng(0)
    u, w = rng.normal(0.1, 0.03, 30), rng.normal(size=30)
    y = rng.normal(np.hypot(u.cumsum() - 5, 2), 0.1)
    y[[4, 25]] = np.nan
    keys, reference = CASES[case]
    keys = keys | ({"modes": [{}, {}]} if filter == "imm" else {})
    run = filter_series({"y": y, "u": u, "w": w}, filter, P0=0.1, **ROBOT, **keys)
    means, variances = zip(*textbook(y, u, w, *reference), strict=True)
    assert_allclose(run.state, means, rtol=1e-9)
    assert_allclose(run.var, variances, rtol=1e-9)


def test_a_linear_model_takes_input_noise_too_and_from_a_diffuse_start():
    y, u = np.random.default_rng(1).normal(size=(2, 40))
    model = {
        "A": [[1, 1], [0, 1]],
        "C": [[1, 0]],
        "b": ["u/2", "u"],
        "R": 1,
        "P0": "diffuse",
        "u": u,
    }
    run = smooth_series(y, input_noise={"u": 4}, **model)
    assert_allclose(run.state, smooth_series(y, Q=[[1, 2], [2, 4]], **model).state, rtol=1e-9)


@pytest.mark.parametrize("filter", ["kalman", "ukf", "imm"])
@pytest.mark.parametrize("P0", [1, "diffuse"])
def test_every_estimate_keeps_within_its_bounds(filter, P0):
    y = np.random.default_rng(2).normal(np.repeat([1.2, 0.5, -0.3], 30), 0.2)
    keys = {"states": ["a", "b"], "next": {"b": "0.8*b"}, "observe": {"y": "a + b"}}
    keys |= {"bounds": {"a": [0, 1], "b": [None, 0.05]}, "Q": 0.01, "R": 0.04}
    keys |= {"modes": [{}, {"Q": 1}]} if filter == "imm" else {}
    run = filter_series(y, filter, P0=[P0, 0.01], smooth=True, **keys)
    for a, b in (run.state.T, run.trace["smooth"].T):
        assert 0 <= a.min() < 0.001 and 0.999 < a.max() <= 1 and 0.049 < b.max() <= 0.05


def test_a_table_is_linear_between_its_points_and_beyond_them_and_stays_with_the_results(cli):
    write("curve.csv", volts=[4, 3, 3.4, 3.6, ""], charge=[1, 0, 0.2, 0.2, 0.5])
    write("log.csv", u=[-1, 0, 0.1, 0.6, 1, 3], y=[0] * 6)
    model = {"type": "equations", "states": ["x"], "next": {"x": "u"}, "observe": {"y": "ocv(x)"}}
    model["tables"] = {"ocv": {"file": "curve.csv", "x": "charge", "y": "volts"}}
    filter = {"type": "ekf", "Q": 1, "R": 1, "P0": 0}
    kfbench.run(
        {"data": {"file": "log.csv"}, "model": model, "filter": filter}, "out", figures=False
    )
    Path("curve.csv").unlink()
    trace = kfbench.run("out/spec.yaml", "again", figures=False).trace(1)
    assert_allclose(trace["prediction_1"], [0.5, 3, 3.25, 3.75, 4, 5.25])
    assert_allclose(trace["prediction_var_1"], 1 + np.repeat([2.5, 0.625], 3) ** 2)


def test_the_battery_s_charge_stays_between_0_and_1(cli):
    more = ["replicates=5", "traces=true", "filter.m0={charge: 0.4}", "filter.type=ekf"]
    result = kfbench.run(CONFIGS / "battery.yaml", "out", overrides=more, figures=False)
    charge = kfbench.results.tables.read(Path("out/traces.csv"))["state_1"]
    assert charge.min() >= 0 and charge.max() == 1
    assert result.best["ohms"] == 0.05


def test_a_stationary_start_has_the_noise_of_the_inputs():
    keys = {"A": 0.5, "C": 1, "b": "2*u", "u": np.ones(3), "R": 1, "P0": "stationary"}
    run = filter_series([1, 2, 3], input_noise={"u": 3}, **keys)
    assert run.trace["predicted_var"][0] == pytest.approx(4 * 3 / (1 - 0.25))


def test_noise_of_the_state_needs_a_known_start():
    with pytest.raises(kfbench.InputError, match="the noise depends on them"):
        filter_series([1, 2, 3], Q="0.1*level^2", R=1, P0="diffuse")
