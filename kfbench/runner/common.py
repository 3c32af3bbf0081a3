"""The values that every cell scores, on which alone likelihoods can be compared."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from kfbench.basics.values import Array
from kfbench.engine.batch import Batch
from kfbench.runner.problem import Problem


def shared(problems: Iterable[Problem], gaps: bool) -> np.ndarray | None:
    """(sample, series), true where all of these score. None if each scores just those anyway.

    `gaps` says whether the gaps of these series are those of every replicate.
    """
    masks = (_scored(problem, gaps) for problem in problems)
    common = next(masks)
    most = common.sum()
    for mask in masks:
        if mask.shape != common.shape:
            return None
        common, most = common & mask, max(most, mask.sum())
    return common if 0 < common.sum() < most else None


def marked(batch: Batch, common: Array | None) -> Batch:
    if common is None:
        return batch
    return batch.given({"common": common[None, None, batch.system.lags :].astype(float)})


def _scored(problem: Problem, gaps: bool) -> np.ndarray:
    batch = problem.batch
    seen = ~np.isnan(batch.y[0])
    scored = seen.copy() if gaps else np.ones_like(seen)
    scored[: batch.rule.burn_in] = False
    if batch.diffuse:  # its start-up would count against a model for having more states
        rule = replace(batch.rule, wanted=frozenset({"start_up", "diverged", "standardised"}))
        outcome = batch.filter.run(replace(batch.single(0, 0), rule=rule, keep=("steps",)))
        scored[: int(outcome.scores["start_up"][0, 0])] = False
        if not outcome.scores["diverged"][0, 0]:
            scored &= ~(np.isnan(outcome.trace["standardised"][0]) & seen)
    return np.pad(scored, ((batch.system.lags, 0), (0, 0)))
