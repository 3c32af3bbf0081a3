"""A fitted model as a spec for a beginner to read, and the reasons for it in words."""

import json
import re
import shlex
from typing import Any

import numpy as np

from kfbench.spec.parsing import scalar
from kfbench.starters.columns import DataChoice
from kfbench.starters.fitting import Comparison, Fit

WIDTH = 50  # of a mapping on one line
EXACT = 1e-18  # a ratio of variances that only rounding gives
FACTORS = (0.01, 0.1, 0.3, 1, 3, 10, 100)  # for an axis whose values are lists


def starter(name: str, choice: DataChoice, comparison: Comparison) -> str:
    name = shlex.quote(name)
    fit = comparison.chosen
    candidate = fit.candidate
    values = {key: _rounded(value) for key, value in fit.values.items()}

    def remark(key: str, text: str) -> str:
        return f"{text}; the data cannot tell it from 0" if key in fit.vanishing else text

    lines = [
        _comment(f"`kfbench run {name}` tries the grid. `kfbench tune {name}` finds the best fit."),
        "data:",
        *(_line(f"  {key}", value, choice.remarks[key]) for key, value in choice.keys.items()),
        "",
        *_scores(comparison),
    ]
    if isinstance(candidate.model, dict) and len(_yaml(candidate.model)) > WIDTH:
        lines.append(f"model:  {_comment(candidate.meaning)}")
        lines += [_line(f"  {key}", value) for key, value in candidate.model.items()]
    else:
        lines.append(_line("model", candidate.model, candidate.meaning))
    if candidate.rates:
        lines.append("parameters:")
        about = "a variance for each unit of dt, used in Q"
        lines += [_line(f"  {key}", values[key], remark(key, about)) for key in candidate.rates]
    lines += [
        "filter:",
        "  type: kalman",
        _line("  Q", values.get("Q", candidate.Q), remark("Q", candidate.about_Q)),
        _line("  R", values["R"], remark("R", candidate.about_R)),
        _line("  P0", "diffuse", "the start is unknown, whatever the model"),
    ]
    if candidate.outliers:
        lines.append(_line("  outliers", values["outliers"], "the share of values that are wild"))
    lines += ["", "grid:  # centred on the fit"]
    # An axis in the shape of this model's Q would stand in the way of another model.
    if candidate.rates or not candidate.by_component:
        key = next(iter(candidate.rates), "Q")
        lines.append(_line(f"  {key}", _axis(values[key], 3)))
    lines.append(_line("  R", _axis(values["R"], 2)))
    lines.append(_line("tune", {"parameters": list(values)}))
    if "x" not in choice.keys:
        ahead = max(1, min(100, max(each.y.shape[1] for each in choice.series) // 10))
        lines.append(_line("forecast", ahead, "rows ahead"))
    return "\n".join(lines) + "\n"


def reasons(comparison: Comparison) -> list[str]:
    fit, top = comparison.chosen, comparison.fits[0]
    behind = [each for each in comparison.fits if each.score < fit.score]
    why = "There are too few values to try another."
    if comparison.asked:
        why = "You asked for it."
    elif simpler := [each for each in behind if each.candidate.size < fit.candidate.size]:
        rival = simpler[0].candidate
        name = rival.meaning if rival.label == fit.candidate.label else f"the simpler {rival.label}"
        why = (
            f"It predicts each next value better than {name}, "
            f"by {fit.score - simpler[0].score:,.1f} in log-likelihood."
        )
    elif len(comparison.fits) > 1:
        why = "It is the simplest, and no other predicts each next value clearly better."
    if (lead := top.score - fit.score) >= 1:
        why += f" {top.candidate.label} is ahead by {lead:,.1f}"
        why += "." if comparison.asked else ", which is too little for a larger model."
    notices = [f"Chose {fit.candidate.label}: {fit.candidate.meaning}. {why}"]
    if fit.candidate.outliers:
        notices.append(f"About {100 * fit.values['outliers']:.2g}% of the values are wild.")
    if fit.spread < EXACT * comparison.step_variance:
        notices.append("Warning: the model fits exactly, so there is no noise to tune. Check `y`.")
    elif "R" in fit.vanishing:
        notices.append("The data cannot tell R from 0: the values may have been smoothed already.")
    else:
        R, deviation = (_yaml(_rounded(v)) for v in (fit.values["R"], np.sqrt(fit.values["R"])))
        notices.append(f"R is about {R}, a standard deviation of {deviation}.")
    if comparison.sampled:
        notices.append(
            f"That is from {comparison.rows:,} of the rows. `kfbench tune` uses them all."
        )
    return notices


def _scores(comparison: Comparison) -> list[str]:
    fits, chosen = comparison.fits, comparison.chosen
    if len(fits) < 2:
        return []

    def row(fit: Fit) -> str:
        meaning = "chosen" if fit.candidate is chosen.candidate else fit.candidate.meaning
        return f"#   {fit.score:>{digits},.1f}  {fit.candidate.label:<{width}}  {meaning}"

    width = max(len(fit.candidate.label) for fit in fits)
    digits = max(len(f"{fit.score:,.1f}") for fit in fits)
    return [
        f"# Log-likelihood of each next value, on the same {comparison.rows:,} rows. Higher is "
        "better, and of two",
        "# that are close the simpler is taken. To fit another, run `init` with --set model=NAME.",
        *map(row, fits),
    ]


def _axis(centre: Any, decades: int) -> Any:
    if isinstance(centre, list):
        return [_rounded(np.multiply(centre, factor)) for factor in FACTORS]
    return {"log": _rounded([centre / 10**decades, centre * 10**decades]), "num": 8 * decades + 1}


def _rounded(value: Any) -> Any:
    return [_rounded(each) for each in value] if np.ndim(value) else float(f"{value:.3g}")


def _comment(text: str) -> str:
    """A name from the user's file must not end the comment."""
    return "# " + "".join(c if c.isprintable() else " " for c in text)


def _line(key: str, value: Any, remark: str = "") -> str:
    line = f"{key}: {_yaml(value)}"
    return f"{line}  {_comment(remark)}" if remark else line


def _yaml(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_yaml(key)}: {_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, float) and float(short := f"{value:g}") == value:
        return re.sub(r"e\+?(-?)0*", r"e\1", short)
    if not isinstance(value, str):
        return json.dumps(value)
    if re.fullmatch(r"[\w./][\w./ *()-]*(?<! )", value) and scalar(value) == value:
        return value
    quoted = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in quoted)
