"""What a tuning found, in words, and the files of its report."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from kfbench.basics.components import FIGURES
from kfbench.basics.errors import InputError
from kfbench.report.documents.table import TableColumn
from kfbench.report.drawing import landscape, saving
from kfbench.report.words import findings, wording
from kfbench.report.words.cautions import cautions
from kfbench.report.words.verdicts import verdict_text
from kfbench.results import tables
from kfbench.results.result import Result
from kfbench.runner.plan import Plan
from kfbench.tuning.fit import Tuned
from kfbench.tuning.methods import SHORT_OF_THE_PEAK

KINDS = ("estimates", "diagnostics", "forecast")
MISJUDGED = 2.0  # the factor in NIS from which an error's optimum has misleading variances


def columns(tuned: Tuned) -> list[TableColumn]:
    """Without those that are empty, as they are for any objective but the likelihood."""
    labels = [label for label, _ in wording.entries(tuned.parameters)]
    found = [TableColumn("parameter", [wording.one_line(label) for label in labels], None, 0)]
    whole = {name for name, value in tuned.parameters.items() if isinstance(value, int)}
    for heading, values, digits in (
        ("value", tuned.parameters, 5),
        ("standard error", tuned.std_errors, 3),
        ("95% from", tuned.lower, 3),
        ("to", tuned.upper, 3),
    ):
        numbers = [entry for _, entry in wording.entries(values)]
        texts = [
            wording.setting(number) if label in whole else wording.rounded(number, digits)
            for label, number in zip(labels, numbers, strict=True)
        ]
        if any(texts):
            found.append(TableColumn(heading, texts, numbers, 0))
    return found


def verdicts(tuned: Tuned, result: Result, from_grid: bool) -> list[str]:
    """What most needs saying comes first. `result` is a run of the tuned spec."""
    if tuned.objective["tuned"] is None:
        return [_nothing_found(tuned)]
    said = [_worse_held_out(tuned), _status(tuned), _gain(tuned, from_grid), *_collapses(tuned)]
    if tuned.at_limit:
        said.append(f"At a limit of the range allowed: {', '.join(tuned.at_limit)}.")
    if tuned.rescaled:
        said.append(
            "The objective cannot see a common factor of Q, R and P0, so that was set to give the "
            "errors the size that the filter expects."
        )
    if tuned.method == "em" and result.plan.spec.burn_in:
        said.append("EM learns from every step, so its log-likelihood includes the burn-in.")
    said += [_no_errors(tuned, result), _innovations(tuned, result), findings.poor_start(result)]
    said += [f"Warning: {text[0].lower()}{text[1:]}" for text in cautions(result)]
    return [wording.printable(text) for text in said if text]


def _score(tuned: Tuned) -> str:
    """The objective's column in summary.csv."""
    name = tuned.objective.get("name", "likelihood")
    return "log_likelihood" if name == "likelihood" else str(name)


def _change(score: str, figures: dict[str, Any]) -> str:
    missing = "not converging" if score == "steps_to_converge" else "no score"
    ends = [figures["start"], figures["tuned"]]
    shown = [missing if end is None else wording.score(score, end) for end in ends]
    if None in ends:
        return f"from {shown[0]} to {shown[1]}"
    if shown[0] == shown[1] and ends[0] != ends[1]:
        shown = [f"{end:.7g}" for end in ends]
    share = ends[1] / ends[0] - 1 if score != "log_likelihood" and ends[0] else 0
    percent = f" ({wording.percent(-share, 1)} less)" if share <= -0.01 else ""
    return f"from {shown[0]} to {shown[1]}{percent}"


def _worse_held_out(tuned: Tuned) -> str:
    if not tuned.holdout or tuned.holdout["start"] is None:
        return ""
    score, before, after = _score(tuned), tuned.holdout["start"], tuned.holdout["tuned"]
    sign = -1 if score == "log_likelihood" else 1
    if after is not None and sign * (after - before) <= 1e-9 * abs(before):
        return ""
    return (
        f"Tuning made the held-out {wording.SCORES[score]} worse, {_change(score, tuned.holdout)}. "
        "Keep the values that you started with, learn fewer, or fit more data."
    )


def _status(tuned: Tuned) -> str:
    steps = wording.count(tuned.iterations, "iteration")
    by_likelihood = _score(tuned) == "log_likelihood"
    who = "EM" if tuned.method == "em" else "Maximum likelihood" if by_likelihood else "The search"
    gone = f"{' and '.join(tuned.collapsed)} collapse{'s' * (len(tuned.collapsed) == 1)}"
    short = ""
    if (tuned.shortfall or 0) > SHORT_OF_THE_PEAK:
        short = f", {wording.rounded(tuned.shortfall or 0)} below the highest log-likelihood"
    text = {
        "converged": f"converged in {steps}.",
        "collapsed": f"ended after {steps}{short}: {gone} to zero.",
        "iteration_limit": f"stopped at the limit, after {steps}{short}. Raise `tune.iterations`.",
        "stalled": f"stalled after {steps}{short}. Set `tune.method` to `ml`, or start elsewhere.",
    }[tuned.status]
    if by_likelihood and tuned.log_likelihood is not None:
        text += f" Log-likelihood {tuned.log_likelihood:.4f}."
    return f"{who} {text}"


def _nothing_found(tuned: Tuned) -> str:
    if (score := _score(tuned)) == "steps_to_converge":
        return (
            "No setting that was tried converges in half the runs, so these only came nearest. "
            "Loosen `convergence`, or use a longer series."
        )
    return f"No setting that was tried has a finite {wording.SCORES[score]} in half the runs."


def _gain(tuned: Tuned, from_grid: bool) -> str:
    score = _score(tuned)
    is_median = score == "log_likelihood" and tuned.objective["tuned"] != tuned.log_likelihood
    name = "median " * is_median + wording.SCORES[score]
    opening = "Starting at the grid's first cell, the" if from_grid else "The"
    text = f"{opening} {name} went {_change(score, tuned.objective)}"
    if not tuned.holdout:
        unseen = " That is on the fitted data: set `tune.holdout` to check it on other data."
        return f"{text}.{unseen * (score != 'log_likelihood')}"
    if tuned.holdout["start"] is None and tuned.holdout["tuned"] is None:
        return f"{text}. The held-out data gives no such score, before or after."
    return f"{text}, and on held-out data {_change(score, tuned.holdout)}."


def _collapses(tuned: Tuned) -> Iterator[str]:
    upper = dict(wording.entries(tuned.upper))
    for label in tuned.collapsed:
        if _score(tuned) != "log_likelihood":
            yield f"This objective is best with {label} at 0, which does not show that it is 0."
        elif math.isnan(upper[label]):
            yield f"The data cannot tell {label} from 0, and sets it no upper bound."
        else:
            yield (
                f"The data cannot tell {label} from 0, which does not show that it is 0: it may be "
                f"up to {wording.rounded(upper[label])} (95%)."
            )


def _no_errors(tuned: Tuned, result: Result) -> str:
    if tuned.status != "converged" or _score(tuned) != "log_likelihood":
        return ""
    if (
        any(not math.isnan(error) for _, error in wording.entries(tuned.std_errors))
        or tuned.at_limit
    ):
        return ""
    if "ess" in result.plan.info(0).traces:
        return "No intervals: a particle filter's likelihood is too rough for them."
    return "No standard errors: the data does not pin these parameters down. Learn fewer."


def _innovations(tuned: Tuned, result: Result) -> str:
    if not tuned.consistency:
        return ""
    verdict, run = tuned.verdict, result.run(0, tuned.evidence["replicate"])
    if not verdict.rows:  # it is of all the separate series
        run = replace(run, series=replace(run.series, label=""))
    text, nis = verdict_text(verdict, run), result.best["nis"]
    if _score(tuned) == "log_likelihood" or not (nis > MISJUDGED or nis < 1 / MISJUDGED):
        return text
    misjudged = (
        f"Do not trust the filter's variances: tuned to this objective its NIS is "
        f"{wording.rounded(nis)}, where 1 is right."
    )
    return misjudged if verdict.name == "consistent" else f"{text} {misjudged}"


def report_files(plan: Plan, figures: bool) -> list[str]:
    """All that `write_report` may write."""
    kinds = ["likelihood", *(k for k in KINDS if k != "forecast" or plan.spec.forecast)]
    names = ["tuned_forecast.csv"] * bool(plan.spec.forecast)
    return names + [f"tuned_{kind}.png" for kind in kinds if figures]


def write_report(tuned: Tuned, result: Result, folder: Path, figures: bool, jobs: int) -> list[str]:
    """Returns the names of the files."""
    names = []
    if result.plan.spec.forecast:
        names.append("tuned_forecast.csv")
        tables.write(folder / names[0], result.best_forecast)
    drawers = {"likelihood": partial(landscape.draw, tuned)}
    for name in KINDS:
        kind = FIGURES[name]()
        try:
            kind.check(result.plan)
        except InputError:
            continue
        drawers[name] = partial(kind.draw, result)
    files = {f"tuned_{name}.png": draw for name, draw in drawers.items() if figures}
    saving.save_all(
        [partial(saving.save, draw, [folder / f]) for f, draw in files.items()],
        jobs,
        lambda _: None,
    )
    return [*names, *files]
