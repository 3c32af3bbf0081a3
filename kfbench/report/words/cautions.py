"""What the best cell's scores do not show: jumps, a sensor set aside, a coarse integration."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kfbench.engine.outliers import PATIENCE
from kfbench.report.words import wording
from kfbench.report.words.verdicts import rows_text
from kfbench.results.result import Result
from kfbench.runner.tracing import Run

MOST_LISTED = 4
MATTERS = 0.1  # standard deviations


class Rejections(NamedTuple):
    """Values of one series that were rejected in a row. Steps count from 1."""

    series: int
    first: int
    last: int
    values: int
    followed: bool


def cautions(result: Result) -> list[str]:
    return [wording.printable(text) for text in (*_integration(result), *_outliers(result))]


def _integration(result: Result) -> Iterator[str]:
    shift = result.shift_on_refining(result.best_index)
    if shift and shift.size > MATTERS:
        substeps = result.plan.info(result.best_index).setup.model.substeps or 1
        moves = f"moves by {wording.rounded(shift.size, 2)} standard deviations"
        if math.isinf(shift.size):
            moves = "no longer diverges"
        yield (
            f"The integration of `derivative` is too coarse: with twice the steps, {shift.state} "
            f"{moves} at row {shift.row:,}. Raise `model.substeps` from {substeps} until this "
            "warning goes."
        )


def _outliers(result: Result) -> Iterator[str]:
    plan, cell = result.plan, result.best_index
    if not (plan.on_file and "jump" in plan.info(cell).traces):
        return
    patience = result.best.get("patience") or plan.info(cell).setup.filter.patience or PATIENCE
    runs = result.replay(cell, range(plan.series), only=("outlier", "jump"))
    found = [(run, each) for run in runs for each in rejections(run)]
    if jumps := [(run, each) for run, each in found if each.followed]:
        yield (
            f"The filter took a run of wild values for a jump, and followed it, in {_listed(jumps)}"
            ". If that was a burst of bad values, set `patience` above its length."
        )
    if ignored := [(r, each) for r, each in found if not each.followed and each.values > patience]:
        yield (
            "The filter ignored a sensor while another that measures the same thing disagreed with "
            f"it, in {_listed(ignored)}. Check that it chose the right one."
        )


def rejections(run: Run) -> Iterator[Rejections]:
    """The runs of two or more, and any that was followed."""
    for series, chance in enumerate(run.trace["outlier"].T):
        steps = np.flatnonzero(~np.isnan(chance))
        rejected, followed = chance[steps] > 0.5, run.trace["jump"][steps, series] > 0
        goes_on = rejected[1:] & rejected[:-1] & ~followed[:-1]
        firsts = np.flatnonzero(rejected & np.append(True, ~goes_on))
        lasts = np.flatnonzero(rejected & np.append(~goes_on, True))
        kept = (lasts > firsts) | followed[lasts]
        for first, last in zip(firsts[kept].tolist(), lasts[kept].tolist(), strict=True):
            ends = int(steps[first]) + 1, int(steps[last]) + 1
            yield Rejections(series, *ends, last - first + 1, bool(followed[last]))


def _listed(found: list[tuple[Run, Rejections]]) -> str:
    places = []
    for run, each in found[:MOST_LISTED]:
        text = rows_text(run, tuple(dict.fromkeys((each.first, each.last))), " to ")
        if run.system.series > 1:
            text += f" of {run.series.names[each.series]}"
        places.append(f"{text} in {run.series.label}" if run.series.label else text)
    if more := len(found) - len(places):
        places.append(f"{wording.count(more, 'other place')}")
    return " and ".join(filter(None, [", ".join(places[:-1]), places[-1]]))
