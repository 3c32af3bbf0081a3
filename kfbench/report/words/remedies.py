"""The change that was tried against a verdict: what it gained, and the command that makes it."""

import math
import shlex
from pathlib import Path
from typing import Any

import yaml

from kfbench.report.words import wording
from kfbench.results.result import Result
from kfbench.results.tuned import SPEC
from kfbench.spec.document import Document, plain
from kfbench.tuning.fit import Tuned
from kfbench.tuning.parameters import spec_of
from kfbench.tuning.remedy import Remedy

KINDS = {
    "outliers": "setting wild values aside (`outliers`)",
    "modes": "a calm and a lively mode (`imm`)",
    "slope": "a model with a slope",
    "rate": "a model with a rate",
    "season": "a model with a season",
    "oscillation": "a model with an oscillation",
}


def is_command(text: str) -> bool:
    """It is to be copied, so it must stay on one line."""
    return text.startswith(("kfbench tune ", "--set "))


def for_tuning(tuned: Tuned, folder: Path) -> list[str]:
    if not tuned.advice:
        return []
    remedy = Remedy(**tuned.advice)
    if not remedy.settings:
        return [_no_help(remedy)]
    settings = remedy.settings | ({"tune.method": "ml"} if tuned.method == "em" else {})
    spec = shlex.quote(str(folder / SPEC))
    return [f"{_gain(remedy)} To tune it:", f"kfbench tune {spec} {_flags(settings)}"]


def for_run(remedy: Remedy | None, result: Result) -> list[str]:
    """The grid gives way to its best cell, so what that cell set is written out."""
    if not remedy:
        return []
    if not remedy.settings:
        return [_no_help(remedy)]
    plan = result.plan
    changed = Document(plain(spec_of(plan, plan.setup(result.best_index))))
    for path, value in remedy.settings.items():
        changed.set(path, value)
    on_data = [name for name in plan.axis_names if name.startswith("data.")]
    settings = {"grid": None} if plan.spec.grid else {}
    settings |= {name: changed.data["data"].get(name.removeprefix("data.")) for name in on_data}
    settings |= {path: v for path, v in remedy.settings.items() if path.startswith("data.")}
    settings |= {key: changed.data[key] for key in ("parameters", "filter") if key in changed.data}
    if "model" in remedy.settings or any(name.startswith("model") for name in plan.axis_names):
        settings["model"] = changed.data["model"]
    settings |= {path: v for path, v in remedy.settings.items() if path.startswith("model.")}
    settings |= {"figures": None} if plan.spec.figures else {}
    return [f"{_gain(remedy)} To run it, add to the command:", _flags(settings)]


def _no_help(remedy: Remedy) -> str:
    if not remedy.tried:
        return "kfbench has no change to try on this model and filter."
    tried = wording.listing([KINDS[kind] for kind in remedy.tried])
    outcome = "neither helped" if len(remedy.tried) > 1 else "it did not help"
    return f"kfbench tried {tried}, and {outcome}."


def _gain(remedy: Remedy) -> str:
    where = f"{remedy.rows:,} of the rows" if remedy.rows else "this data"
    error = f"fell by {remedy.gain:.0%}" if remedy.gain >= 0.01 else "stayed the same"
    return (
        f"kfbench tried {KINDS[remedy.kind]} on {where}: the one-step error {error}, and the band "
        f"held {remedy.in_band:.1%}."
    )


def _flags(settings: dict[str, Any]) -> str:
    def written(value: Any) -> str:
        text: str = yaml.safe_dump(
            [value], default_flow_style=True, sort_keys=False, width=math.inf
        )
        return text.strip()[1:-1]

    return " ".join(f"--set {shlex.quote(f'{k}={written(v)}')}" for k, v in settings.items())
