"""This version against 0.1, each in a process of its own, on the same specs."""

import os
from pathlib import Path

import numpy as np
from comparisons import ar_grid, few_cells
from harness import race, sweep_apart
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

EARLIER = Path(__file__).parents[1] / ".venv-earlier/bin/python"


def linear_grid(A, C, steps):
    data = {"generator": "linear", "A": A.tolist(), "C": C.tolist(), "Q": 0.01, "R": 1}
    return ar_grid(0, model="linear", data=data | {"length": steps})


def shapes():
    """(work, spec, steps, target)."""
    turns = 2 * np.pi * np.arange(1, 6) / 52.18
    trend = np.array([[1.0, 1], [0, 1]])
    season = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in turns]
    yield "AR(2), 64 by 64 grid, all scores", ar_grid(20_000), 4096 * 20_000, 1.5
    yield "5 cells, 10,000 replicates", few_cells(), 5 * 10_000 * 998, 3
    track = linear_grid(np.kron(trend, np.eye(2)), np.eye(2, 4), 5000)
    yield "A track of 4 states on 2 axes, grid", track, 4096 * 5000, 3
    seasonal = linear_grid(block_diag(trend, *season), np.array([[1.0, 0] * 6]), 500)
    yield "Trend and season, 12 states, grid", seasonal, 4096 * 500, 2


def earlier_release(scratch):
    env = os.environ | {"KFBENCH_CACHE": str(scratch / "cache")}
    for work, spec, steps, target in shapes():
        with sweep_apart(spec, steps) as ours, sweep_apart(spec, steps, EARLIER, env) as theirs:
            assert_allclose(ours.answer, theirs.answer, rtol=1e-7)
            yield work, "kfbench 0.1", *race(ours, theirs, turns=15), target
