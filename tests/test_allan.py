"""The Allan deviation: against allantools, closed forms, and a dense covariance."""

import runpy

import allantools
import numpy as np
import pytest
from conftest import CONFIGS, ROOT
from matplotlib.figure import Figure

import kfbench
from kfbench.basics.components import FIGURES
from kfbench.basics.errors import InputError
from kfbench.maths import allan

LEVEL = {"model": "local_level", "filter": {"type": "kalman", "Q": 0.01, "R": 2}}


@pytest.fixture
def curves(tmp_path):
    """For each panel of the figure, each line's times and variances."""

    def curves(columns, spec, **data):
        rows = [columns, *zip(*columns.values(), strict=True)]
        (tmp_path / "log.csv").write_text("".join(",".join(map(str, r)) + "\n" for r in rows))
        spec = {"data": {"file": str(tmp_path / "log.csv"), **data}, "figures": ["allan"]} | spec
        figure = Figure()
        FIGURES["allan"]().draw(kfbench.run(spec, tmp_path / "out", figures=False), figure)
        return [
            {line.get_label(): (line.get_xdata(), line.get_ydata() ** 2) for line in axes.lines}
            for axes in figure.axes
        ]

    return curves


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def test_the_data_is_drawn_as_allantools_has_it(curves):
    y = 1e4 + noise(3000) + 0.1 * np.cumsum(noise(3000)[::-1])
    ((times, variances),) = [panel["data"] for panel in curves({"y": y}, LEVEL, y="y", dt=0.25)]
    taus, deviations, *_ = allantools.oadev(y - 1e4, rate=4, data_type="freq", taus=times)
    np.testing.assert_allclose(times, taus)
    np.testing.assert_allclose(variances, deviations**2, rtol=1e-9)
    assert (times[0], times[-1]) == (0.25, 187.5)


@pytest.mark.parametrize("mean", [0, 1e7])
def test_each_noise_has_its_closed_form(curves, mean):
    a, spread, q, r = 0.9, 3.0, 0.01, 2.0
    model = {"type": "equations", "states": ["g", "w"], "observe": {"y": "g + w"}}
    model["next"] = {"g": f"{a}*g + {mean}"}
    filter = {"type": "kalman", "Q": [spread * (1 - a * a), q], "R": r}
    (panel,) = curves({"y": noise(2000)}, {"model": model, "filter": filter})
    m = panel["model"][0]
    markov = spread * (m * (1 - a * a) - 3 * a + 4 * a ** (m + 1) - a ** (2 * m + 1))
    want = {
        "white noise (R)": r / m,
        "noise of g": markov / (m * (1 - a)) ** 2,
        "noise of w": q * (2 * m**2 + 1) / (6 * m),
    }
    assert panel.keys() == {"data", "model", *want}
    for label, variances in (want | {"model": sum(want.values())}).items():
        np.testing.assert_allclose(panel[label][1], variances, rtol=1e-9)


def test_an_integrated_walk_and_a_cycle_against_their_dense_covariance():
    A = np.array([[1, 1, 0, 0], [0, 1, 0.3, 0], [0, 0, 0.6, 0.8], [0, 0, -0.8, 0.6]])
    c, (Q, start), count = np.array([1, 0.5, 2, 0]), [g @ g.T for g in noise(2, 4, 4)], 30
    reach = [c @ np.linalg.matrix_power(A, k) for k in range(count)]
    M = np.block([[reach[t - s] * (s <= t) for s in range(count)] for t in range(count)])
    sources = np.kron(np.eye(count), Q)
    sources[:4, :4] = start
    lengths, want = np.array([1, 2, 7, 15]), []
    for m in lengths:
        pair = np.append(np.repeat([-1, 1], m), np.zeros(count - 2 * m)) / m
        D = np.array([np.roll(pair, t) for t in range(count - 2 * m + 1)])
        want.append(np.diag(D @ M @ sources @ M.T @ D.T).mean() / 2)
    got = allan.expected(A, c, Q[None], start[None], count, lengths)
    np.testing.assert_allclose(got, [want], rtol=1e-10)


def test_a_slope_is_taken_from_the_data(curves):
    filter = {"type": "kalman", "Q": 0, "R": 1e-6, "P0": "diffuse"}
    y = 0.5 * np.arange(400) + 1e-3 * noise(400)
    (panel,) = curves({"y": y}, {"model": "local_trend", "filter": filter}, y="y")
    m, variances = panel["trend or cycle"]
    np.testing.assert_allclose(variances, (0.5 * m) ** 2 / 2, rtol=1e-4)


def test_a_slow_series_is_taken_at_its_own_step(curves):
    slow = np.where(np.arange(1000) % 5 == 2, noise(1000), np.nan)
    model = {"type": "linear", "A": [[1]], "C": [[1], [2]]}
    spec = {"model": model, "filter": {"type": "kalman", "Q": 0.01, "R": [1, 3]}}
    _, panel = curves({"fast": noise(1000), "slow": slow}, spec, y=["fast", "slow"])
    m = panel["model"][0] / 5
    np.testing.assert_allclose(panel["model"][1], 3 / m + 4 * 0.05 * (2 * m**2 + 1) / (6 * m))
    deviations = allantools.oadev(slow[2::5], data_type="freq", taus=m)[1]
    np.testing.assert_allclose(panel["data"][1], deviations**2)


def test_lost_rows_are_gaps_and_stamps_may_jitter(curves):
    y, kept = noise(1000), np.arange(1000) % 7 != 3
    t = np.arange(1000) / 10 + 0.002 * noise(1000)
    spec = LEVEL | {"filter": {"type": "kalman", "Q": "0.1*dt", "R": 2}}
    (lost,) = curves({"t": t[kept], "y": y[kept]}, spec, time="t", y="y")
    (gaps,) = curves({"y": np.where(kept, y, np.nan)}, spec, y="y", dt=0.1)
    for label in ("data", "model"):
        np.testing.assert_allclose(lost[label], gaps[label], rtol=1e-3)


@pytest.mark.parametrize("lost", [0, 0.4])
@pytest.mark.parametrize(("r", "q"), [(1, 0), (0, 1)])
def test_gaps_add_no_bias_and_the_interval_covers(lost, r, q):
    rng, m, runs = np.random.default_rng(0), np.array([1, 3, 10, 50, 200]), 1000
    want, estimates, covered = r / m + q * (2 * m**2 + 1) / (6 * m), [], []
    for _ in range(runs):
        y = r * rng.standard_normal(1000) + q * np.cumsum(rng.standard_normal(1000))
        variances, (low, high) = allan.measured(np.where(rng.random(1000) < lost, np.nan, y), m)
        estimates.append(variances)
        covered.append((low < want) & (want < high))
    error = np.std(estimates, axis=0) / np.sqrt(runs)
    assert (np.abs(np.mean(estimates, axis=0) - want) < 4 * error).all()
    assert np.mean(covered, axis=0).min() > 0.92


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"observe": {"y": "sin(x)"}}, "a linear model"),
        ({"next": {"x": "x + u"}}, "its input changes"),
        ({"observe": {"y": "u*x"}}, "its C changes"),
        ({"filter": {"type": "kalman", "Q": 1, "R": "1 + u^2"}}, "its R changes"),
        ({"filter": {"type": "jazwinski_q", "R": 1}}, "one fixed Q and R"),
        ({"filter": {"type": "lms", "rate": 0.1}}, "one fixed Q and R"),
        ({"time": "t"}, "evenly spaced"),
        ({"observe": {"rare": "x"}}, "8 values of rare"),
    ],
)
def test_what_does_not_suit_is_refused_with_its_reason(curves, change, reason):
    y, u, steps = noise(3, 100)
    rare = np.where(np.arange(100) % 20, np.nan, y)
    columns = {"t": np.cumsum(np.exp(steps)), "y": y, "u": u, "rare": rare}
    model = {"type": "equations", "states": ["x"], "observe": {"y": "x"}}
    model |= {key: change[key] for key in change.keys() & {"observe", "next"}}
    filter = change.get("filter", {"type": "ekf", "Q": 1, "R": 1})
    with pytest.raises(InputError, match=reason):
        curves(columns, {"model": model, "filter": filter}, time=change.get("time"))


def test_the_example_finds_its_noises_and_draws_them_again(tmp_path):
    script = runpy.run_path(str(ROOT / "examples/simulate_at_rest.py"))
    assert script["text"]() == (CONFIGS / "data/at_rest.csv").read_text()
    figures = [{"kind": "allan", "cells": {"drift": 2e-6}}]
    overrides = {"grid": {"drift": [1e-6, 2e-6]}, "figures": figures}
    tuned = kfbench.tune(CONFIGS / "at_rest.yaml", tmp_path, overrides=overrides)
    for name, truth in script["TRUTH"].items():
        assert abs(tuned.parameters[name] - truth) < 3 * tuned.std_errors[name] < truth
    drawn = (tmp_path / "tuned_allan.png").read_bytes()
    (tmp_path / "tuned_allan.png").unlink()
    kfbench.plot(tmp_path)
    assert (tmp_path / "tuned_allan.png").read_bytes() == drawn
