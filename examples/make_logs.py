"""Writes the simulated logs in configs/data."""

from pathlib import Path

import numpy as np

Columns = dict[str, tuple[np.ndarray, int]]  # the values, and their decimals


def driven(dt: np.ndarray, speed: float, turn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """East and north, at a steady speed and these rates of turn."""
    heading = np.cumsum(turn * dt) - turn * dt / 2
    return np.cumsum(speed * dt * np.cos(heading)), np.cumsum(speed * dt * np.sin(heading))


def gps(rng: np.random.Generator) -> Columns:
    """A walk. Fixes come every 1 to 3 s, stop for 20 s, and are off by 2 m times their hdop."""
    dt = rng.integers(1, 4, 240).astype(float)
    dt[150] = 20
    t = np.cumsum(dt)
    east, north = driven(dt, 1.4, 0.008 + 0.03 * np.sin(t / 25))
    hdop = np.round(1 + 4 * np.exp(-(((t - 200) / 30) ** 2)) + rng.gamma(2, 0.1, len(t)), 1)
    noise = 2 * hdop * rng.standard_normal((2, len(t)))
    return {
        "seconds": (t, 0),
        "east": (east + noise[0], 2),
        "north": (north + noise[1], 2),
        "hdop": (hdop, 1),
        "true_east": (east, 2),
        "true_north": (north, 2),
    }


def tilt(rng: np.random.Generator) -> Columns:
    """A rocking board. The gyroscope reads 2 deg/s too high, and 3% of the rows take a knock."""
    t = np.arange(1, 1001) / 50
    angle = 25 * np.sin(0.9 * t) + 10 * np.sin(2.3 * t)
    gyro = np.diff(angle, prepend=0) * 50 + 2 + rng.normal(0, 1.5, len(t))
    knocks = (rng.random(len(t)) < 0.03) * rng.normal(0, 8, (2, len(t)))
    noise = rng.normal(0, 0.4, (2, len(t))) + knocks
    return {
        "seconds": (t, 2),
        "gyro": (gyro, 2),
        "ay": (9.81 * np.sin(np.radians(angle)) + noise[0], 2),
        "az": (9.81 * np.cos(np.radians(angle)) + noise[1], 2),
        "true_tilt": (angle, 2),
    }


def shuttle(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position and the acceleration of a cart on a rail."""
    waves = [(4, 0.5), (1.5, 1.3), (0.3, 2.9)]
    position = sum(size * np.sin(rate * t) for size, rate in waves)
    return position, sum(-size * rate**2 * np.sin(rate * t) for size, rate in waves)


def accelerometer(rng: np.random.Generator) -> Columns:
    """At 50 Hz, each the mean since the row before. It reads 0.15 m/s² too high."""
    t = np.arange(3000) / 50
    accel = shuttle(t - 0.01)[1] + 0.15 + rng.normal(0, 0.2, len(t))
    return {"micros": (t * 1e6, 0), "accel": (accel, 2)}


def position(rng: np.random.Generator) -> Columns:
    """At 2 Hz, stamped 0.3 s after it was true."""
    t = 0.907 + np.arange(118) / 2
    return {"seconds": (t, 3), "position": (rng.normal(shuttle(t - 0.3)[0], 0.2), 2)}


LOGS = {f"{log.__name__}.csv": log for log in (gps, tilt, accelerometer, position)}


def text(name: str) -> str:
    columns = LOGS[name](np.random.default_rng(1))
    fields = [[f"{value:.{places}f}" for value in values] for values, places in columns.values()]
    return "".join(",".join(row) + "\n" for row in [columns, *zip(*fields, strict=True)])


if __name__ == "__main__":
    for name in LOGS:
        path = Path(__file__).parents[1] / "configs/data" / name
        path.write_text(text(name), newline="\n")
