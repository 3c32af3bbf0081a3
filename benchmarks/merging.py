"""A million rows in three streams, against the same values in one file."""

import numpy as np
import yaml
from harness import process

RATES = {"a": 7, "b": 2, "c": 1}  # tenths of the rows
ROWS, TARGET = 1_000_000, 2


def merging(scratch):
    rng = np.random.default_rng(0)
    t, y = np.arange(ROWS) / 1000, rng.normal(size=ROWS).round(4)
    owners = rng.permutation(np.repeat(list(RATES), ROWS // 10 * np.array([*RATES.values()])))
    for name in RATES:
        table = np.column_stack([t, y])[owners == name]
        np.savetxt(scratch / f"{name}.csv", table, "%.4f", ",", header=f"t,{name}", comments="")
    fields = [np.char.mod("%.4f", t), *(np.where(owners == n, y.astype(str), "") for n in RATES)]
    lines = map(",".join, zip(*fields, strict=True))
    (scratch / "merged.csv").write_text("\n".join(["t,a,b,c", *lines, ""]))
    sources = {
        "one": {"file": "merged.csv", "time": "t"},
        "three": {"streams": {name: {"file": f"{name}.csv", "time": "t"} for name in RATES}},
    }
    commands = []
    for name, data in sources.items():
        spec = {
            "data": data | {"y": list(RATES)},
            "model": {"type": "linear", "A": [[1]], "C": [[1], [1], [1]]},
            "filter": {"type": "kalman", "Q": "0.1*dt", "R": 1},
        }
        (path := scratch / f"{name}.yaml").write_text(yaml.safe_dump(spec))
        commands.append(["-m", "kfbench", "run", path, "--out", scratch / name, "--no-figures"])
    turns = [[process(*command)[0] for command in commands] for _ in range(3)]
    one, three = np.median(turns, axis=0)
    verdict = f"{TARGET}, missed" if three / one > TARGET else TARGET
    yield "| `kfbench run`, 1,000,000 rows | One file, s | Three streams, s | Ratio | At most |"
    yield "| --- | ---: | ---: | ---: | ---: |"
    yield f"| Three sensors | {one:.1f} | {three:.1f} | {three / one:.2f} | {verdict} |"
