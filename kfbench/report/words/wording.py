"""How numbers, scores and cells are written for people."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kfbench.results.axes import as_text
from kfbench.results.result import Result

SCORES = {
    "steps_to_converge": "steps to converge",
    "rmse": "RMSE",
    "final_rmse": "final error",
    "smooth_rmse": "smoothed RMSE",
    "log_likelihood": "log-likelihood",
    "total_log_likelihood": "total log-likelihood",
    "prediction_mse": "prediction MSE",
    "log_loss": "log-loss",
    "misclassification": "misclassification",
    "nis": "NIS",
    "nees": "NEES",
}
FAILURES = {"too_slow": "too slow", "too_noisy": "too noisy", "diverged": "diverged"}


def printable(text: str) -> str:
    """Without control characters, which move a terminal's cursor and which XML cannot hold."""
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text)


def one_line(text: str) -> str:
    return " ".join(printable(text).split())


def short_exponent(text: str) -> str:
    """1e-05 as 1e-5."""
    return re.sub(r"e\+?(-?)0*(\d)", r"e\1\2", text)


def rounded(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return ""
    if 10 ** (digits - 1) <= abs(value) < 1e6:
        return f"{value:.0f}"
    return short_exponent(f"{value:#.{digits}g}") if value else "0"


def score(name: str, value: float) -> str:
    if math.isnan(value):
        return ""
    if name == "misclassification":
        return f"{value:.2%}"
    if name.endswith("log_likelihood") and abs(value) < 1e7:
        return f"{value:z.1f}"
    return f"{value:.0f}" if name == "steps_to_converge" else rounded(value)


def setting(value: Any) -> str:
    """A number as it was probably typed; a long one, from a range, rounded."""
    if isinstance(value, str):
        long = r"\d\.\d{7,}(e[-+]?\d+)?|(?<![\w.])\d(\.\d+)?e-0\d\b"
        return re.sub(long, lambda match: setting(float(match[0])), value)
    if math.isnan(value):
        return ""
    return short_exponent(
        f"{value:.7g}" if float(f"{value:.7g}") == value else f"{float(f'{value:.3g}'):g}"
    )


def typed(given: Any) -> str:
    """Anything that a spec can give an axis."""
    return setting(given if type(given) in (int, float) else as_text(given))


def percent(count: float, total: float) -> str:
    """A percentage that says 0% or 100% only when it is so."""
    if math.isnan(count):
        return ""
    value = 100 * count / total
    if count in (0, total) or 1 <= value <= 99:
        return f"{value:.0f}%"
    return f"{min(max(value, 0.1), 99.9):.1f}%"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def cells(indices: Sequence[int], most: int = 8) -> str:
    """Counted from 0."""
    listed = ", ".join(str(cell + 1) for cell in sorted(indices)[:most])
    more = f" and {len(indices) - most:,} more" * (len(indices) > most)
    return f"cell{'s' * (len(indices) > 1)} {listed}{more}"


def score_column(result: Result, name: str) -> str:
    """The column that people see of a score: separate series add up their likelihoods."""
    return f"total_{name}" if f"total_{name}" in result.summary else name


def cell_name(result: Result, cell: int) -> str:
    """What sets a cell apart: its filter if there are several, and its place on the axes."""
    sweep, _ = result.plan.find(cell)
    values = {axis.name: setting(result.summary[axis.name][cell]) for axis in sweep.axes}
    text = ", ".join(f"{name} = {value}" for name, value in values.items() if value)
    if len(result.plan.sweeps) > 1 or not text or sweep.label != sweep.filter_name:
        return f"{sweep.label}: {text}" if text else sweep.label
    return text


def heading(result: Result) -> str:
    return result.plan.spec.title or result.plan.name


def entries(values: dict[str, Any]) -> Iterator[tuple[str, float]]:
    """Each number under a name such as Q[1, 2] or Q[level], with NaN for None."""
    for name, value in values.items():
        if isinstance(value, dict):
            yield from entries({f"{name}[{key}]": entry for key, entry in value.items()})
            continue
        for index, entry in np.ndenumerate(np.array(value, dtype=float)):
            yield f"{name}{[i + 1 for i in index] if index else ''}", float(entry)
