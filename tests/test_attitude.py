"""The attitude example, on its simulated log."""

import runpy

import numpy as np
import pytest
from conftest import CONFIGS, ROOT

import kfbench

SCRIPT = runpy.run_path(str(ROOT / "examples/make_imu_log.py"))
LOG = np.loadtxt(CONFIGS / "data/imu.csv", delimiter=",", skiprows=1)
T = LOG[:, 0]
Q, BIAS, IRON, LAG = slice(0, 4), slice(4, 7), slice(12, 15), 15


def changed(columns, change):
    log = LOG.copy()
    log[:, columns] += change
    return log


LOGS = {
    "shipped": LOG,
    "in_motion": LOG[T >= 6],
    "magnet": changed(slice(7, 10), np.outer(T > 7, [20, -10, 30])),
}


@pytest.fixture(scope="module")
def states(tmp_path_factory):
    """Of each log, which the filter is given without its reference."""
    folder = tmp_path_factory.mktemp("attitude")
    files = [str(folder / f"{name}.csv") for name in LOGS]
    header = SCRIPT["COLUMNS"].partition(",qw")[0]
    for file, log in zip(files, LOGS.values(), strict=True):
        np.savetxt(file, log[:, :10], "%.5f", ",", header=header, comments="")
    overrides = {"data.file": files, "data.truth": None}
    result = kfbench.run(
        CONFIGS / "attitude.yaml", folder / "out", overrides=overrides, figures=False
    )
    traces = (result.trace(cell=1, replicate=k + 1) for k in range(len(LOGS)))
    return {
        name: np.column_stack([trace[f"state_{i}"] for i in range(1, 18)])
        for name, trace in zip(LOGS, traces, strict=True)
    }


def worst_degrees(states, name, start, end=np.inf):
    t, truth = LOGS[name][:, 0], LOGS[name][:, 10:]
    cosines = abs((states[name][:, Q] * truth).sum(1)) / np.linalg.norm(truth, axis=1)
    return np.degrees(2 * np.arccos(min(1, cosines[(t >= start) & (t < end)].min())))


def test_the_log_comes_from_its_script():
    assert SCRIPT["text"]() == (CONFIGS / "data/imu.csv").read_text()


def test_it_finds_the_attitude_through_turns_and_shaking(states):
    assert worst_degrees(states, "shipped", 2, 20) < 1


def test_it_learns_the_bias_in_the_first_rest(states):
    assert states["shipped"][T < 4][-1, BIAS] == pytest.approx(SCRIPT["BIAS"], abs=5e-4)


def test_it_learns_the_magnetometers_delay(states):
    assert states["shipped"][T < 20][-1, LAG] == pytest.approx(SCRIPT["MAG_LAG"], abs=0.005)


def test_it_survives_a_field_that_points_47_degrees_off(states):
    assert worst_degrees(states, "shipped", 20) < 2


def test_it_learns_a_magnet_that_is_fixed_to_the_sensor(states):
    assert states["magnet"][T < 20][-1, IRON] == pytest.approx([20, -10, 30], abs=1)
    assert worst_degrees(states, "magnet", 2) < 2


def test_it_can_start_in_motion(states):
    assert worst_degrees(states, "in_motion", 16) < 5
    assert states["in_motion"][-1, BIAS] == pytest.approx(SCRIPT["BIAS"], abs=5e-4)
