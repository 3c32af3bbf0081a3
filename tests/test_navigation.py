"""The navigation example finds the truth that its data was simulated from."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation
from test_export import STRICT, run

import kfbench
from kfbench.data.geodesy import east_and_north

ROOT = Path(__file__).parents[1]
SPEC = ROOT / "configs/navigation.yaml"
FLIGHT = runpy.run_path(str(ROOT / "examples/simulate_flight.py"))
ONE_CELL = {"grid.lag": [FLIGHT["DELAY"]]}
PLAIN = [*range(6), *range(10, 16)]  # the states besides the quaternion


@pytest.fixture(scope="module")
def traced(tmp_path_factory):
    """Times, estimates and standard deviations."""
    out = tmp_path_factory.mktemp("navigation") / "results"
    kfbench.run(SPEC, out, overrides=ONE_CELL | {"traces": True}, figures=False)
    traces = pd.read_csv(out / "traces.csv")
    x, variances = (traces.filter(regex=rf"^{name}_\d+$").to_numpy() for name in ("state", "var"))
    return traces["time"].to_numpy(), x, np.sqrt(variances)


def attitudes(x):
    return Rotation.from_quat(x[:, [7, 8, 9, 6]])


def angle_sd(sd):
    return 2 * np.linalg.norm(sd[:, 6:10], axis=1)


def error_state_ekf():
    """The textbook's 15 states: p, v, three angles about the world's axes, and the biases."""
    imu, gps = (pd.read_csv(SPEC.parent / f"data/flight_{name}.csv") for name in ("imu", "gps"))
    gps["east"], gps["north"] = east_and_north(gps["lat"], gps["lon"], FLIGHT["ORIGIN"])
    gps["time"] -= FLIGHT["DELAY"]
    rows = pd.concat([imu, gps]).sort_values("time")
    fixes, readings = rows[["east", "north", "altitude"]], rows[imu.columns[1:]].ffill()
    x, turn, found, I3 = np.zeros(15), Rotation.identity(), [], np.eye(3)
    x[:3] = fixes.dropna().iloc[0]
    P = np.diag([100] * 6 + [0.01, 0.01, 0.25] + [1e-3] * 3 + [0.1] * 3)
    for dt, u, fix in zip(
        rows["time"].diff().fillna(0), readings.values, fixes.values, strict=True
    ):
        half = Rotation.from_rotvec((u[:3] - x[9:12]) * dt / 2)
        C, turn = (turn * half).as_matrix(), turn * half * half
        force = C @ (u[3:] - x[12:])
        a, gains = force - [0, 0, 9.81], np.vstack([dt**2 / 2 * I3, dt * I3])
        F = np.eye(15)
        F[:3, 3:6], F[6:9, 9:12] = dt * I3, -dt * C
        F[:6, 6:9], F[:6, 12:] = gains @ np.cross(force, I3), -gains @ C
        F[:6, 9:12] = F[:6, 6:9] @ F[6:9, 9:12] / 2
        x[:6] = F[:6, :6] @ x[:6] + gains @ a
        G = F[:9, 9:]  # a reading's noise acts as its bias does
        P = F @ P @ F.T + np.diag([0] * 9 + [1e-10 * dt] * 3 + [1e-8 * dt] * 3)
        P[:9, :9] += G * ([2.5e-5] * 3 + [2.5e-3] * 3) @ G.T
        if not np.isnan(fix[0]):
            K = P[:, :3] @ np.linalg.inv(P[:3, :3] + 0.09 * I3)
            change, P = K @ (fix - x[:3]), P - K @ P[:3]
            x, turn = x + change, Rotation.from_rotvec(change[6:9]) * turn
            reset = np.eye(15)
            reset[6:9, 6:9] += np.cross(I3, change[6:9]) / 2
            P = reset @ P @ reset.T
        found.append([*x[:6], *turn.as_quat()[[3, 0, 1, 2]], *x[9:]])
    return np.array(found)


def test_the_logs_come_from_their_script():
    for name in FLIGHT["LOGS"]:
        assert FLIGHT["text"](name) == (SPEC.parent / "data" / name).read_text()


def test_it_finds_the_path_the_attitude_and_both_biases(traced):
    t, x, sd = (each[len(each) // 2 :] for each in traced)
    position = FLIGHT["path"](t) + np.array([0, 0, FLIGHT["ALTITUDE"]])
    biases = np.tile([*FLIGHT["GYRO_BIAS"], *FLIGHT["ACCEL_BIAS"]], (len(t), 1))
    errors = x[:, PLAIN] - np.hstack([position, FLIGHT["path"](t, 1), biases])
    assert (np.sqrt(np.mean((errors / sd[:, PLAIN]) ** 2, axis=0)) < 3).all()
    assert np.sqrt(np.mean(errors[:, :3] ** 2)) < FLIGHT["GPS_NOISE"] / 2
    assert (np.abs(errors[-1, 6:]) < 0.1 * np.abs(biases[-1])).all()
    angles = (attitudes(x) * FLIGHT["attitude"](t).inv()).magnitude()
    assert np.sqrt(np.mean((angles / angle_sd(sd)) ** 2)) < 3
    assert angles[-1] < 0.1 * FLIGHT["attitude"](np.zeros(1)).magnitude()[0]  # of the first error


def test_an_error_state_filter_gives_the_same(traced):
    """The two linearise a correction differently, so they part a little while those are large."""
    _, x, sd = traced
    other = error_state_ekf()
    apart = np.abs(other - x)[:, PLAIN] / sd[:, PLAIN]
    angle = (attitudes(x) * attitudes(other).inv()).magnitude()
    assert apart.max() < 0.1 and (angle < 0.1 * angle_sd(sd)).all()


def test_tune_learns_the_delay_and_its_export_passes_its_own_test(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kfbench.tune(SPEC, "results", figures=False)
    overrides = {"name": "navigation"}
    done = kfbench.export_filter("results/tuned.yaml", "c", ".", overrides=overrides, float32=True)
    header = done.files[0].read_text()
    lag = float(header.split("lag = ")[1].split()[0])
    noise = float(header.split("  R = ")[1].split()[0]) ** 0.5
    assert lag == pytest.approx(FLIGHT["DELAY"], abs=FLIGHT["STEP"])
    assert noise == pytest.approx(FLIGHT["GPS_NOISE"], rel=0.1)
    assert done.drift < 0.1
    run("cc", "-std=c99", *STRICT, "navigation.c", "navigation_test.c", "-lm", "-o", "test")
    assert "rows agree" in run("./test")
