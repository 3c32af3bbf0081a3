"""Other settings for a cell, and whether they do better on the same series."""

import math
from typing import Any

import numpy as np

from kfbench.basics.values import is_column, is_relative
from kfbench.report.words import wording
from kfbench.results import ranking
from kfbench.results.result import Result
from kfbench.runner.blocks import Scores

REPLICATES, FEWEST = 100, 5  # of a generator
LEVEL = 0.005  # for each of several trials
# A gain worth the advice: a share of an error; of a log-likelihood, on one series or on average.
SHARE, ON_ONE, ON_AVERAGE = 0.03, 1.92, 0.5


def setting(result: Result, cell: int, name: str) -> Any:
    """A cell's value for an axis or a key of its filter; None if it has none."""
    sweep, place = result.plan.find(cell)
    return sweep.point(place).get(name, getattr(result.plan.info(cell).setup.filter, name, None))


def number_of(value: Any) -> float:
    """A number, or the factor of a relative value; else NaN."""
    value = value["value"] if is_relative(value) else value
    return float(value) if type(value) in (int, float) else math.nan


def with_number(value: Any, number: float) -> Any:
    return value | {"value": number} if is_relative(value) else number


def scaled(value: Any, factor: float) -> Any:
    """A covariance times a factor, however it is written; None if that cannot be written."""
    if not math.isnan(number := number_of(value)):
        return with_number(value, number * factor)
    if isinstance(value, str):
        keyword = value in ("diffuse", "stationary", "regressors", "bernoulli", "auto")
        return None if keyword else f"({value})*{factor!r}"
    if not isinstance(value, list | dict) or is_column(value):
        return None
    parts = [scaled(each, factor) for each in (value.values() if type(value) is dict else value)]
    if None in parts:
        return None
    return dict(zip(value, parts, strict=True)) if type(value) is dict else parts


def spread_of(cells: np.ndarray, most: int) -> list[int]:
    """The first, the last, and others evenly between."""
    places = np.unique(np.linspace(0, len(cells) - 1, most).round().astype(int))
    return [int(cell) for cell in cells[places]]


def figure(scores: Scores, score: str) -> float:
    return float(np.quantile(ranking.losses(scores, score), 0.5, method="lower"))


def gain(result: Result, base: Scores | None, trial: Scores | None, score: str) -> float:
    """What a trial wins: a share of the score, or log-likelihood. 0 if little, or maybe luck."""
    if base is None or trial is None:
        return 0.0
    plan, gaps = result.plan, ranking.loss_differences(base, trial, score)
    paired = not plan.on_file and gaps.size >= FEWEST
    if paired:  # it must also show on the replicates that the spec asks for
        own = gaps[0, : plan.replicates]
        if not ranking.significantly_worse(gaps, LEVEL)[0] or (own > 0).sum() < (own < 0).sum():
            return 0.0
    if score == "log_likelihood":
        with np.errstate(invalid="ignore"):
            won = float(gaps.mean()) * plan.series
        return won if won > (ON_AVERAGE if paired else ON_ONE) else 0.0
    before, after = figure(base, score), figure(trial, score)
    return 1 - after / before if after < (1 - SHARE) * before else 0.0


def gain_text(score: str, won: float) -> str:
    if score == "log_likelihood":
        return f"raises the log-likelihood by {wording.rounded(won, 2)}"
    return f"lowers the {wording.SCORES[score]} by {wording.percent(min(won, 0.999), 1)}"
