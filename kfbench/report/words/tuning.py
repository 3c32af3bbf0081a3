"""What a tuning found, in words."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from kfbench.judging.cautions import poor_start
from kfbench.report.words import cautions, remedies, wording
from kfbench.report.words.verdicts import finding_text, sized_text
from kfbench.results.result import Result
from kfbench.tuning.criterion import score_of
from kfbench.tuning.fit import Tuned
from kfbench.tuning.methods import SHORT_OF_THE_OPTIMUM

MISLEADING_NIS = 2.0  # the factor from which an error's optimum has misleading variances
NOTABLE = 0.05  # a rise in the error of one of several series


def tuning_findings(tuned: Tuned, result: Result, from_grid: bool, folder: Path) -> list[str]:
    """What most needs saying comes first. `result` is a run of the tuned spec in `folder`."""
    score = score_of(tuned.objective.get("name", "likelihood"))
    if tuned.objective["tuned"] is None:
        return [_no_optimum(score)]
    sentences = [
        _worse_error(tuned, score),
        _worse_held_out(tuned, score),
        _status(tuned, score),
        _improvement(tuned, score, from_grid),
        _worse_series(tuned, score),
        *_left_open(tuned),
        *_collapses(tuned, score),
    ]
    if tuned.started_diffuse:
        sentences.append(
            "The data begins far from 0 and the spec gives no start, so it was tuned with "
            "`P0: diffuse`."
        )
    if tuned.rows:
        sentences.append(
            f"The search and the intervals used {tuned.rows:,} of the rows. To use them all, add "
            "--set tune.rows=null."
        )
    if tuned.at_limit:
        sentences.append(f"At a limit of the range allowed: {', '.join(tuned.at_limit)}.")
    if tuned.rescaled:
        sentences.append(
            "The objective cannot see a common factor of Q, R and P0, so that was set to give the "
            "errors the size that the filter expects."
        )
    if tuned.method == "em" and result.plan.spec.burn_in:
        sentences.append("EM learns from every step, so its log-likelihood includes the burn-in.")
    sentences += [_no_standard_errors(tuned, score, result), _innovations(tuned, score, result)]
    if poor_start(result):
        sentences.append(cautions.POOR_START)
    for text in cautions.filter_warnings(result):
        sentences.append(f"Warning: {text[0].lower()}{text[1:]}")
    sentences += remedies.for_tuning(tuned, folder)
    return [wording.printable(text) for text in sentences if text]


def _change(score: str, values: dict[str, Any]) -> str:
    before, after = values["start"], values["tuned"]
    missing = "not converging" if score == "steps_to_converge" else "no score"
    old, new = (missing if each is None else wording.score(score, each) for each in (before, after))
    if before is None or after is None:
        return f"from {old} to {new}"
    if old == new and before != after:
        old, new = f"{before:.7g}", f"{after:.7g}"
    if score != "log_likelihood" and before and (fall := 1 - after / before) >= 0.01:
        return f"from {old} to {new} ({wording.percent(fall)} less)"
    return f"from {old} to {new}"


def _is_worse(score: str, values: dict[str, Any] | None, by: float = 1e-9) -> bool:
    """By more than this share of its size."""
    if not values or values["start"] is None:
        return False
    before, after = values["start"], values["tuned"]
    sign = -1 if score == "log_likelihood" else 1
    return after is None or sign * (after - before) > by * abs(before)


def _worse_error(tuned: Tuned, score: str) -> str:
    if score == "rmse" or not (tuned.rmse and _is_worse("rmse", tuned.rmse)):
        return ""
    return (
        "Tuning made the error against the truth worse: the RMSE went "
        f"{_change('rmse', tuned.rmse)}. To tune for that, set `objective: rmse` under `tune`."
    )


def _worse_series(tuned: Tuned, score: str) -> str:
    if score == "log_likelihood":
        return ""
    worse = [each for each in tuned.series if _is_worse(score, each, NOTABLE)]
    if not worse:
        return ""
    worst = max(worse, key=lambda each: (each["tuned"] or math.inf) - each["start"])
    return (
        f"It rose on {len(worse)} of the {len(tuned.series)} series, most on {worst['name']}: "
        f"{_change(score, worst)}. tuned.json has each one's figures."
    )


def _left_open(tuned: Tuned) -> Iterator[str]:
    for label in tuned.unbounded:
        yield (
            f"The value of {label} is only where the search stopped. Give it a `max`, or write the "
            f"model as it is for an infinite {label}."
        )
    if len(tuned.undetermined) == 1:
        yield (
            f"{tuned.undetermined[0]} makes no difference to the fit, so its value means nothing. "
            "Set it yourself, and take it out of `tune.parameters`."
        )
    elif tuned.undetermined:
        yield (
            f"{wording.listing(tuned.undetermined)} can be traded against each other at no cost, "
            "so these values are one choice of many. Set one yourself, and take it out of "
            "`tune.parameters`."
        )
    if tuned.unobservable:
        yield cautions.unobservable_text(tuned.unobservable)


def interruption(tuned: Tuned) -> str:
    if tuned.status != "unfinished":
        return "The search had ended, so these values stand. `kfbench plot` draws the figures."
    score = score_of(tuned.objective["name"])
    return (
        f"Stopped before the end. These are the best values so far: the {wording.SCORES[score]} "
        f"went {_change(score, tuned.objective)}. Tune tuned.yaml to go on from them."
    )


def _worse_held_out(tuned: Tuned, score: str) -> str:
    if not (tuned.holdout and _is_worse(score, tuned.holdout)):
        return ""
    return (
        f"Tuning made the held-out {wording.SCORES[score]} worse, {_change(score, tuned.holdout)}. "
        "Keep the values that you started with, learn fewer, or fit more data."
    )


def _status(tuned: Tuned, score: str) -> str:
    steps = wording.count(tuned.iterations, "iteration")
    search = "Maximum likelihood" if score == "log_likelihood" else "The search"
    collapse = _they(tuned.collapsed, "collapse")
    growth = _they(tuned.unbounded, "grow")
    short = ""
    if tuned.shortfall and tuned.shortfall > SHORT_OF_THE_OPTIMUM:
        short = f", {wording.rounded(tuned.shortfall)} below the highest log-likelihood"
    text = {
        "converged": f"converged in {steps}.",
        "collapsed": f"ended after {steps}{short}: {collapse} to zero.",
        "unbounded": f"found no optimum: the fit goes on improving as {growth} without limit.",
        "iteration_limit": f"stopped at the limit, after {steps}{short}. Raise `tune.iterations`.",
        "stalled": f"stalled after {steps}{short}. Set `tune.method` to `ml`, or start elsewhere.",
    }[tuned.status]
    if score == "log_likelihood" and tuned.log_likelihood is not None:
        text += f" Log-likelihood {tuned.log_likelihood:.4f}."
    return f"{'EM' if tuned.method == 'em' else search} {text}"


def _they(labels: list[str], verb: str) -> str:
    return f"{' and '.join(labels)} {wording.verb(verb, len(labels))}"


def _no_optimum(score: str) -> str:
    if score == "steps_to_converge":
        return (
            "No setting that was tried converges in half the runs, so these only came nearest. "
            "Loosen `convergence`, or use a longer series."
        )
    return f"No setting that was tried has a finite {wording.SCORES[score]} in half the runs."


def _improvement(tuned: Tuned, score: str, from_grid: bool) -> str:
    name = wording.SCORES[score]
    if score == "log_likelihood" and tuned.objective["tuned"] != tuned.log_likelihood:
        name = f"median {name}"
    start = tuned.objective["start"]
    if (
        not tuned.holdout
        and start is not None
        and math.isclose(start, tuned.objective["tuned"], rel_tol=1e-6)
    ):
        return f"The values that you started with had the same {name}, to six digits."
    opening = "Starting at the best of the spec and its grid, the" if from_grid else "The"
    text = f"{opening} {name} went {_change(score, tuned.objective)}"
    if not tuned.holdout:
        if score == "log_likelihood":
            return f"{text}."
        return f"{text}. That is on the fitted data: set `tune.holdout` to check it on other data."
    if tuned.holdout["start"] is None and tuned.holdout["tuned"] is None:
        return f"{text}. The held-out data gives no such score, before or after."
    return f"{text}, and on held-out data {_change(score, tuned.holdout)}."


def _collapses(tuned: Tuned, score: str) -> Iterator[str]:
    upper = wording.entries(tuned.upper)
    for label in tuned.collapsed:
        if score != "log_likelihood":
            yield f"This objective is best with {label} at 0, which does not show that it is 0."
        elif math.isnan(upper[label]):
            yield f"The data cannot tell {label} from 0, and sets it no upper bound."
        else:
            yield (
                f"The data cannot tell {label} from 0, which does not show that it is 0: it may be "
                f"up to {wording.rounded(upper[label])} (95%)."
            )


def _no_standard_errors(tuned: Tuned, score: str, result: Result) -> str:
    expected = tuned.status == "converged" and score == "log_likelihood" and not tuned.at_limit
    if tuned.undetermined:
        return ""
    if not expected or not all(map(math.isnan, wording.entries(tuned.std_errors).values())):
        return ""
    if "ess" in result.plan.info(0).traces:
        return "No intervals: a particle filter's likelihood is too rough for them."
    return "No standard errors: the data does not pin these parameters down. Learn fewer."


def _innovations(tuned: Tuned, score: str, result: Result) -> str:
    if not tuned.consistency:
        return ""
    run = result.run(0, tuned.evidence["replicate"])
    if not tuned.verdict.rows:  # it is of all the separate series
        run = replace(run, series=replace(run.series, label=""))
    finding = finding_text(tuned.verdict, run)
    nis = result.best["nis"]
    if score == "log_likelihood" or not (nis > MISLEADING_NIS or nis < 1 / MISLEADING_NIS):
        return sized_text(tuned.consistency, finding, tuned.size, run)
    warning = (
        f"Do not trust the filter's variances: tuned to this objective its NIS is "
        f"{wording.rounded(nis)}, where 1 is right."
    )
    return warning if tuned.verdict.name == "consistent" else f"{finding} {warning}"
