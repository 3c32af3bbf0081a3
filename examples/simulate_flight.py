"""Writes the logs of configs/navigation.yaml: a drone's IMU, its late GPS, and the truth.

The heading shows only while the drone accelerates, and an accelerometer's bias differs from a tilt
only while it turns. So it weaves, climbs, rocks and turns, each at a period of its own.
"""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from kfbench.data.geodesy import latitude_and_longitude

Columns = dict[str, tuple[np.ndarray, int]]  # the values, and their decimals

SECONDS, STEP, DELAY = 80, 0.02, 0.18
ORIGIN, ALTITUDE = (47.3977, 8.5456), 12.0
GYRO_BIAS, ACCEL_BIAS = np.array([0.01, -0.02, 0.015]), np.array([0.15, -0.1, 0.2])
GYRO_NOISE, ACCEL_NOISE, GPS_NOISE = 0.005, 0.05, 0.3  # standard deviations
# Of east, north and up: the metres and the rad/s of each wave.
WAVES = [[(40, 0.16), (4, 0.8)], [(25, 0.32), (2, 1.1)], [(5, 0.25), (0.5, 0.9)]]


def path(t: np.ndarray, order: int = 0) -> np.ndarray:
    """The position, or its derivative of this order."""
    axes = [sum(a * w**order * np.sin(w * t + order * np.pi / 2) for a, w in on) for on in WAVES]
    return np.column_stack(axes)


def attitude(t: np.ndarray) -> Rotation:
    yaw, pitch, roll = 0.3 + 2 * np.sin(0.2 * t), 0.3 * np.sin(0.5 * t), 0.4 * np.sin(0.7 * t)
    return Rotation.from_euler("ZYX", np.column_stack([yaw, pitch, roll]))


def named(names: str, values: np.ndarray, decimals: int) -> Columns:
    return {name: (each, decimals) for name, each in zip(names.split(), values.T, strict=True)}


def imu(rng: np.random.Generator) -> Columns:
    """At 50 Hz, each the mean since the row before."""
    t = np.arange(round(SECONDS / STEP) + 1) * STEP
    rate = (attitude(t - STEP).inv() * attitude(t)).as_rotvec() / STEP
    force = attitude(t - STEP / 2).inv().apply(path(t - STEP / 2, 2) + np.array([0, 0, 9.81]))
    gyro = named("gx gy gz", rng.normal(rate + GYRO_BIAS, GYRO_NOISE), 4)
    accel = named("ax ay az", rng.normal(force + ACCEL_BIAS, ACCEL_NOISE), 3)
    return {"time": (t, 2)} | gyro | accel


def gps(rng: np.random.Generator) -> Columns:
    """At 5 Hz, stamped when it arrived."""
    t = 0.507 + np.arange(5 * SECONDS - 5) / 5
    east, north, up = rng.normal(path(t - DELAY), GPS_NOISE).T
    degrees = named("lat lon", np.column_stack(latitude_and_longitude(east, north, ORIGIN)), 7)
    return {"time": (t, 3)} | degrees | {"altitude": (ALTITUDE + up, 2)}


def truth(rng: np.random.Generator) -> Columns:
    """At 5 Hz, on stamps of the IMU."""
    t = np.arange(5 * SECONDS + 1) / 5
    position = named("px py pz", path(t) + np.array([0, 0, ALTITUDE]), 3)
    turn = named("qw qx qy qz", attitude(t).as_quat()[:, [3, 0, 1, 2]], 5)
    return {"time": (t, 1)} | position | named("vx vy vz", path(t, 1), 3) | turn


LOGS = {f"flight_{log.__name__}.csv": log for log in (imu, gps, truth)}


def text(name: str) -> str:
    columns = LOGS[name](np.random.default_rng(list(LOGS).index(name)))
    fields = [[f"{value:.{places}f}" for value in values] for values, places in columns.values()]
    return "".join(",".join(row) + "\n" for row in [columns, *zip(*fields, strict=True)])


if __name__ == "__main__":
    for name in LOGS:
        (Path(__file__).parents[1] / "configs/data" / name).write_text(text(name), newline="\n")
