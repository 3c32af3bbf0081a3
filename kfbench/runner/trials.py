"""Runs beside the grid, with which advice is checked before it is given."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kfbench.basics.errors import InputError
from kfbench.engine.lanes import WIDE
from kfbench.runner.blocks import VALUES_PER_BLOCK, Block, Scores, run_block
from kfbench.runner.plan import Plan
from kfbench.spec.document import Document
from kfbench.symbolic.kernel import native_width

Change = tuple[int, dict[str, Any]]
"""A cell, and the values that it takes in place of its own, named as axes are."""

# A trial may cost this share of the sweep, or about 0.1 s if that is more.
SHARE, LEAST_WORK = 0.5, 1e7
MOST_DRAWN = 1_000_000  # steps of generated series, unless the sweep itself has more
KEPT = ("seed", "data", "parameters", "model", "convergence", "burn_in", "whiteness_lags")


def run_trials(plan: Plan, changes: Sequence[Change], score: str, most: int) -> list[Scores | None]:
    """The scores (1, replicate) of each change; None if it is invalid, or would take too long.

    A generator gives up to `most` replicates, of which the first are the sweep's own.
    """
    cost = sum(plan.info(cell).cost for cell, _ in changes) * plan.series
    steps = max((plan.info(cell).steps for cell, _ in changes), default=1)
    drawn = 0 if plan.on_file else MOST_DRAWN // steps
    replicates = min(int(_budget(plan) / (cost or 1)), most, max(plan.spec.replicates, drawn))
    groups: dict[Any, list[int]] = {}
    for i, (cell, _) in enumerate(changes if replicates else ()):
        groups.setdefault(
            (plan.sweep_of(cell)[0].start, repr(plan.info(cell).setup.data)), []
        ).append(i)
    scores: dict[int, Scores | None] = {}
    for group in groups.values():
        some = [changes[i] for i in group]
        scores |= zip(group, _valid(plan, some, score, replicates), strict=True)
    return [scores.get(i) for i in range(len(changes))]


def _budget(plan: Plan) -> float:
    return max(SHARE * plan.work, LEAST_WORK)


def _valid(plan: Plan, changes: list[Change], score: str, replicates: int) -> list[Scores | None]:
    """Those that a spec would accept run together, so that they score the same values."""

    def planned(some: list[Change]) -> Plan | None:
        try:
            other = _plan_of(plan, some, score, replicates)
        except InputError:
            return None
        # A change may itself cost far more, as one to the number of particles does.
        return other if other.work * len(changes) <= 4 * _budget(plan) * len(some) else None

    kept = changes
    if not (other := planned(changes)):
        kept = [change for change in changes if planned([change])]
        other = planned(kept) if kept else None
    try:
        scores = _run(other) if other else {}
    except Exception as error:  # a further replicate overflows, or a plug-in cannot take a value
        if not (isinstance(error, InputError) or plan.plugins):
            raise
        scores = {}
    return [
        {name: values[[kept.index(change)]] for name, values in scores.items()}
        if scores and change in kept
        else None
        for change in changes
    ]


def _plan_of(plan: Plan, changes: list[Change], score: str, replicates: int) -> Plan:
    cell = changes[0][0]
    sweep, _ = plan.sweep_of(cell)
    points = [sweep.point(cell - sweep.start) | values for cell, values in changes]
    given = plan.spec.model_dump(include=set(KEPT), exclude_none=True)
    grid = [{k: [v] for k, v in point.items() if v is not None} for point in points]
    # A smoother is slow to compile, and changes no score that can rank.
    settings = {key: value for key, value in sweep.settings.items() if key != "smooth"}
    spec = given | {
        "filter": {"type": sweep.filter_name} | settings,
        "grid": grid if any(grid) else None,
        "replicates": replicates,
        "rank_by": score,
    }
    other = Plan(Document.of(spec), plan.series_of(cell), quiet=True)
    other.matched = {}
    # Short trials share one kernel, since compiling would be their larger cost.
    other.one_by_one = other.work < LEAST_WORK / (2 if replicates >= WIDE else 10)
    return other


def _run(plan: Plan) -> Scores:
    size = max(s.steps * s.system.series * (s.system.states + 2) for s in plan.infos.values())
    replicates, depth = range(plan.replicates), max(1, int(VALUES_PER_BLOCK / size))
    depth -= depth % native_width() if depth > native_width() else 0  # they may be the lanes
    parts = [
        run_block(plan, Block(0, range(plan.cells), replicates[start : start + depth]))
        for start in replicates[::depth]
    ]
    return {name: np.hstack([part[name] for part in parts]) for name in parts[0]}
