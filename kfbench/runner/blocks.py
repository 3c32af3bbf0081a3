"""The pieces of work that a thread or a cluster's worker takes, and that a rerun can skip."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kfbench.basics.values import Array
from kfbench.engine.lanes import WIDE
from kfbench.runner.common import marked
from kfbench.runner.matched import matched_scores
from kfbench.runner.plan import Plan
from kfbench.runner.problem import Problem
from kfbench.spec.grid import Indices
from kfbench.spec.sweep import Sweep

Scores = dict[str, Array]
"""Arrays (cell, replicate) by name. NaN: does not apply."""
Source = Callable[[Sweep, int, range], Iterable[Problem]]

# Work is in steps of a two-state Kalman filter. A block of the usual size takes about 0.2 s.
LEAST_WORK, USUAL_WORK = 5e5, 8e7
FEWEST_BLOCKS, MOST_BLOCKS = 8, 20_000
RUNS_PER_PAGE = 100_000
VALUES_PER_BLOCK = 2e6


@dataclass(frozen=True)
class Block:
    sweep: int
    cells: range  # within the sweep
    replicates: range

    @property
    def name(self) -> str:
        return f"{self.sweep}-{self.cells.start}-{self.replicates.start}"

    @property
    def runs(self) -> int:
        return len(self.cells) * len(self.replicates)


def pages(plan: Plan) -> list[list[Block]]:
    """Blocks in pages. A page is all replicates of some consecutive cells.

    The division follows from the spec alone, so any executor can continue another's work.
    """
    budget = max(min(plan.work / FEWEST_BLOCKS, USUAL_WORK), LEAST_WORK, plan.work / MOST_BLOCKS)
    replicates = plan.outline.replicates
    found = []
    for number, sweep in enumerate(plan.experiment.sweeps):
        shapes = [plan.outline.shape(sweep.start + leader) for leader in np.unique(sweep.leaders)]
        cost = max(shape.cost for shape in shapes)
        values = max(s.steps * s.system.series * (s.system.states + 2) for s in shapes)
        wide = int(min(budget / cost, RUNS_PER_PAGE / replicates, 4096)) // WIDE * WIDE
        width = min(max(wide, WIDE), sweep.cells)
        room = max(1, int(VALUES_PER_BLOCK / values))
        depth = max(1, min(int(budget / (cost * width)), room))
        if depth >= WIDE or (width < WIDE and cost * WIDE < USUAL_WORK):  # they may be the lanes
            depth = min(max(depth // WIDE, 1) * WIDE, room)
        found += [
            [Block(number, cells, part) for part in _chunks(replicates, depth)]
            for cells in _chunks(sweep.cells, width)
        ]
    return found


def _chunks(count: int, size: int) -> list[range]:
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def leaders_of(plan: Plan, block: Block) -> Indices:
    return plan.experiment.sweeps[block.sweep].leaders[block.cells.start : block.cells.stop]


def run_block(plan: Plan, block: Block, source: Source | None = None) -> Scores:
    """`source` stands in for `plan.problems`."""
    sweep, leaders = plan.experiment.sweeps[block.sweep], leaders_of(plan, block)
    scores: Scores = {}

    def keep(found: Scores, rows: Any, replicates: range) -> None:
        first = replicates.start - block.replicates.start
        for name, values in found.items():
            if name not in scores:
                scores[name] = np.full((len(block.cells), len(block.replicates)), np.nan)
            scores[name][rows, first : first + len(replicates)] = values

    for leader in np.unique(leaders).tolist():
        rows, cell = np.flatnonzero(leaders == leader), sweep.start + leader
        for problem in (source or plan.problems)(sweep, leader, block.replicates):
            replicates = problem.batch.replicates
            common = plan.common[replicates.start % plan.outline.series]
            for cells, batch in plan.batches(sweep, rows + block.cells.start, problem):
                with plan.experiment.locating(sweep, leader):
                    keep(batch.filter.run(marked(batch, common)).scores, rows[cells], replicates)
            # Once for all cells, on series that are already drawn.
            if leader in block.cells and plan.outline.matched.get(cell) == cell:
                keep(matched_scores(plan.spec, problem), rows[:1], replicates)
    return scores
