"""Writes configs/data/imu.csv: 40 s of a simulated IMU, moved by hand, with its true attitude."""

from pathlib import Path

import numpy as np

DT = 0.02
BIAS = np.array([0.01, -0.015, 0.008])  # of the gyro, in rad/s
FIELD = np.array([0, 19, -44])  # east, north and up, in µT
GYRO_LAG, MAG_LAG = 0.002, 0.015  # seconds
COLUMNS = "t,gx,gy,gz,ax,ay,az,mx,my,mz,qw,qx,qy,qz"
DECIMALS = [2] + [4] * 3 + [2] * 3 + [1] * 3 + [5] * 4


def spell(t: np.ndarray, start: float, end: float) -> np.ndarray:
    """A column that rises smoothly to 1 in the second after `start`, and is 0 again by `end`."""
    x = np.clip(np.minimum(t - start, end - t), 0, 1)[:, None]
    return x**3 * (10 - 15 * x + 6 * x**2)


def compose(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    (a, u), (b, v) = np.hsplit(p, [1]), np.hsplit(q, [1])
    return np.hstack([a * b - (u * v).sum(1, keepdims=True), a * v + b * u + np.cross(u, v)])


def inverse(q: np.ndarray) -> np.ndarray:
    return q * [1, -1, -1, -1]


def attitude(t: np.ndarray) -> np.ndarray:
    """It rests until 4 s, turns until 30 s, rests again, and turns from 33 s."""
    moving = spell(t, 4, 30) + spell(t, 33, 99)
    swings = [0.9, 0.6, 1.3] * np.sin(np.outer(t - 4, [1.3, 0.9, 0.5]))
    half = ([0.1, -0.2, 0.7] + moving * swings) / 2
    roll, pitch, yaw = (
        np.column_stack([np.cos(angle), np.outer(np.sin(angle), axis)])
        for angle, axis in zip(half.T, np.eye(3), strict=True)
    )
    return compose(yaw, compose(pitch, roll))


def in_body(t: np.ndarray, vector: np.ndarray) -> np.ndarray:
    q = attitude(t)
    return compose(compose(inverse(q), np.pad(vector, [(0, 0), (1, 0)])), q)[:, 1:]


def position(t: np.ndarray) -> np.ndarray:
    """It is shaken from 10 s to 16 s."""
    return spell(t, 10, 16) * [0.06, 0.04, 0.03] * np.sin(np.outer(t, [11, 14, 9]))


def log(rng: np.random.Generator) -> np.ndarray:
    """Gyro and accelerometer give means since the row before. Steel is near from 20 s to 26 s."""
    t = np.arange(2000) * DT
    turn = compose(inverse(attitude(t - GYRO_LAG - DT)), attitude(t - GYRO_LAG))
    gyro = 2 * turn[:, 1:] / DT + BIAS
    middle = t - GYRO_LAG - DT / 2
    push = (position(middle + DT) - 2 * position(middle) + position(middle - DT)) / DT**2
    accel = in_body(middle, push + np.array([0, 0, 9.81]))
    mag = in_body(t - MAG_LAG, FIELD + spell(t, 20, 26) * [15, -5, 10])
    noise = np.repeat([0.001, 0.03, 0.5], 3) * rng.standard_normal((len(t), 9))
    return np.column_stack([t, np.hstack([gyro, accel, mag]) + noise, attitude(t)])


def text() -> str:
    rows = (
        ",".join(f"{value:.{places}f}" for value, places in zip(row, DECIMALS, strict=True))
        for row in log(np.random.default_rng(1))
    )
    return "\n".join([COLUMNS, *rows, ""])


if __name__ == "__main__":
    (Path(__file__).parents[1] / "configs/data/imu.csv").write_text(text(), newline="\n")
