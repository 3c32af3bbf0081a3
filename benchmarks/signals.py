"""`init --data` and `tune` together, as whole processes with their figures."""

import numpy as np
from harness import process

TARGETS = {1500: 10, 1_000_000: 60}  # seconds, by rows


def level(rng, rows):
    return rng.normal(0, 0.3, rows).cumsum()


def steps(rng, rows):
    return np.cumsum((rng.random(rows) < 0.005) * rng.normal(0, 20, rows))


def bursts(rng, rows):
    """The largest model that `init` writes: a swing, in two modes."""
    t = np.arange(rows)
    return level(rng, rows) / 10 + 6 * np.sin(t / 3) * (t // 150 % 4 == 1)


def signals(scratch):
    yield "| `init` and `tune`, with 2% wild values | Rows | Seconds | Target | Peak MB |"
    yield "| --- | ---: | ---: | ---: | ---: |"
    rng, log = np.random.default_rng(0), scratch / "signal.csv"
    kinds = {"A level": level, "Steps": steps, "Bursts of a swing": bursts}
    for rows, target in TARGETS.items():
        for name, signal in kinds.items():
            y = rng.normal(signal(rng, rows), np.where(rng.random(rows) < 0.02, 30, 1))
            table = np.column_stack([np.arange(rows) / 100, y])
            np.savetxt(log, table, ["%.2f", "%.4f"], ",", header="seconds,value", comments="")
            spec = scratch / f"{signal.__name__}{rows}.yaml"
            first, _ = process("-m", "kfbench", "init", "--data", log, "--out", spec)
            second, megabytes = process(
                "-m", "kfbench", "tune", spec, "--out", spec.with_suffix("")
            )
            verdict = f"{target}, missed" if first + second > target else target
            seconds = f"{first:.1f} + {second:.1f}"
            yield f"| {name} | {rows:,} | {seconds} | {verdict} | {megabytes:.0f} |"
