"""Writes configs/data/at_rest.csv: four hours of a gyroscope that lies still, in rad/s."""

from pathlib import Path

import numpy as np
from scipy.signal import lfilter

DT, ROWS = 0.5, 28_800
TRUTH = {"white": 1e-4, "wander": 5e-5, "wander_time": 20.0, "drift": 2e-6}
OFFSET = 0.003


def text() -> str:
    white, kicks, steps = np.random.default_rng(1).standard_normal((3, ROWS))
    kept = np.exp(-DT / TRUTH["wander_time"])
    kicks[1:] *= np.sqrt(1 - kept**2)  # the first is the start, at the full spread
    wandering = TRUTH["wander"] * lfilter([1], [1, -kept], kicks)
    drifting = OFFSET + TRUTH["drift"] * np.sqrt(DT) * np.cumsum(steps)
    gyro = drifting + wandering + TRUTH["white"] / np.sqrt(DT) * white
    return "gyro\n" + "".join(f"{value:.5f}\n" for value in gyro)


if __name__ == "__main__":
    (Path(__file__).parents[1] / "configs/data/at_rest.csv").write_text(text(), newline="\n")
