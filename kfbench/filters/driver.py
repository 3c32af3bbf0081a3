"""The loop over time, for every filter."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from kfbench.filters import scores, trace
from kfbench.filters.state import Data, Form, Parameters, State, carve, of_group, reset, stack_size
from kfbench.maths.lanes import Array, LaneArray, by_reference, kernel, local, row, view

Step = Callable[[State, Parameters, Data, int], None]


@kernel
def nothing(s: State, p: Parameters, data: Data, t: int) -> None:
    pass


class Kernels(NamedTuple):
    """A filter's recursion. `start` runs once, after the belief is set to (m0, P0)."""

    predict: Step
    update: Step
    start: Step = nothing


class Inputs(NamedTuple):
    """What all cells share: a `System`, the first estimates, and a `Rule`."""

    y: Array
    A: Array
    b: Array
    C: Array
    m0: Array
    prior_at: int
    target: Array
    tolerance: float
    hold: int
    burn_in: int
    late: int


@functools.cache
def driver(kernels: Kernels, constant: Form | None) -> Callable[..., None]:
    """The loop for one filter. With `constant`, it is compiled for that form alone."""
    predict, update, start = kernels
    on_stack = stack_size(constant, scores.tally_size(constant)) if constant else 0

    def drive(
        inputs: Inputs,
        groups: Parameters,
        given: Form,
        work: Any,
        pool: LaneArray,
        tallies: LaneArray,
        record: trace.Record,
    ) -> None:
        form = given if constant is None else constant
        size = scores.tally_size(form)
        pool = local(pool, on_stack)
        tally = view(pool, 0, (size,))
        s = by_reference(carve(view(pool, size, (0,)), form, work))
        recorder = by_reference(record)
        for r in range(len(inputs.y)):
            data = by_reference(
                Data(inputs.y[r], inputs.A, inputs.b, row(inputs.C, r), inputs.prior_at)
            )
            targets = row(inputs.target, r)
            for g in range(len(tallies)):
                p = by_reference(of_group(groups, g))
                scores.clear(tally)
                reset(s, p, row(inputs.m0, r))
                start(s, p, data, 0)
                first = True
                for t in range(len(data.y)):
                    if t >= data.prior_at:
                        predict(s, p, data, t)
                    if form.tracing:
                        trace.record_belief(record.predicted[r, t], record.predicted_var[r, t], s)
                    update(s, p, data, t)
                    seen = scores.score_prediction(tally, s, data.y[t], first, t >= inputs.burn_in)
                    first = first and not seen
                    if form.tracing:
                        trace.record_update(recorder, r, t, s, data.y[t], seen)
                    late = t >= inputs.late
                    scores.score_estimate(
                        tally, s, row(targets, t), t, late, inputs.tolerance, inputs.hold
                    )
                for i in range(size):
                    tallies[g, r, i] = tally[i]

    return drive
