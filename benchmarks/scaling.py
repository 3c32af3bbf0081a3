"""Whole processes: how time and memory grow, and how long a user waits."""

from pathlib import Path

import numpy as np
from comparisons import ar_grid
from harness import process

from kfbench.spec.parsing import dump

ROOT = Path(__file__).parents[1]


def measure(scratch):
    """Yields (work, seconds, megabytes)."""

    def run(spec):
        (scratch / "spec.yaml").write_text(dump(spec))
        return process(
            "-m", "kfbench", "run", scratch / "spec.yaml", "--out", scratch / "out", "--no-figures"
        )

    def typical(*command):
        process(*command)
        return np.median([process(*command) for _ in range(5)], axis=0)

    yield "`kfbench --help`", *typical("-m", "kfbench", "--help")
    example = ("-m", "kfbench", "run", ROOT / "configs/ar2_grid.yaml", "--out", scratch / "out")
    yield "`ar2_grid.yaml`, with figures", *typical(*example)
    yield "`ar2_grid.yaml`, without", *typical(*example, "--no-figures")

    run(ar_grid(1000, stride=2, replicates=10))  # fills the cache
    for replicates, steps in ((100, 1000), (1000, 1000), (100, 10_000)):
        yield (
            f"1,024 cells, {replicates:,} replicates, {steps:,} steps",
            *run(ar_grid(steps, stride=2, replicates=replicates)),
        )
    axes = {name: {"log": [1e-6, 1], "num": 1000} for name in "QR"}
    yield "1,000,000 cells, 1 replicate, 1,000 steps", *run(ar_grid(1000, grid=axes))

    spec = {
        "data": {"file": "long.csv", "y": "level", "time": "time"},
        "model": "local_level",
        "filter": {"type": "kalman", "Q": 1, "R": 1},
    }
    for rows in (100_000, 1_000_000):
        times = np.datetime64("2020-01-01T00:00:00") + np.arange(rows)
        levels = np.random.default_rng(0).standard_normal(rows).cumsum()
        lines = (
            f"{time},{level:.4f}\n" for time, level in zip(times.astype(str), levels, strict=True)
        )
        (scratch / "long.csv").write_text("time,level\n" + "".join(lines))
        run(spec)
        yield f"A CSV of {rows:,} time-stamped rows, read and filtered", *run(spec)
