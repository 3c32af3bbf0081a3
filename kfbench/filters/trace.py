"""The step-by-step record of one cell."""

from math import isnan, log, nan, pi
from typing import NamedTuple

import numpy as np

from kfbench.filters.scores import ROUNDING
from kfbench.filters.state import OWN_ROWS, State
from kfbench.maths import ud
from kfbench.maths.lanes import SMALLEST, Array, first, kernel


class Record(NamedTuple):
    """Each is (replicate, step, ...), but for the factors of the last step."""

    predicted: Array
    predicted_var: Array
    prediction: Array
    prediction_var: Array
    log_evidence: Array
    state: Array
    var: Array
    gain: Array
    learning_rate: Array
    own: Array
    last_U: Array
    last_D: Array


def blank_record(replicates: int, steps: int, n: int, m: int) -> Record:
    widths = ((n,), (n,), (m,), (m,), (), (n,), (n,), (n,), (), (OWN_ROWS,))
    by_step = (np.empty((replicates, steps, *width)) for width in widths)
    kept = replicates if steps else 0
    return Record._make([*by_step, np.zeros((kept, n, n)), np.zeros((kept, n))])


@kernel
def record_belief(means: Array, variances: Array, s: State) -> None:
    for i in range(len(s.mean)):
        means[i] = first(s.mean[i])
        variances[i] = first(ud.variance_of(s.U, s.D, i))


@kernel
def record_update(record: Record, r: int, t: int, s: State, y: Array, seen: bool) -> None:
    record_belief(record.state[r, t], record.var[r, t], s)
    evidence = 0.0 if s.form.gaussian else first(s.log_evidence[0])
    for i in range(len(s.z)):
        record.prediction[r, t, i] = first(s.prediction[i])
        record.prediction_var[r, t, i] = first(s.prediction_var[i])
        if s.form.gaussian and not isnan(y[i]):
            e, S = first(s.innovation[i]), first(s.innovation_var[i])
            if not S < SMALLEST:
                evidence -= 0.5 * (log(2 * pi * S) + e / S * e)
            elif abs(e) > ROUNDING * abs(y[i]):
                evidence = -np.inf
    record.log_evidence[r, t] = evidence if seen else nan
    prior_variance = 0.0
    for i in range(len(s.mean)):
        record.gain[r, t, i] = first(s.gain[i]) if seen else nan
        prior_variance += record.predicted_var[r, t, i] / len(s.mean)
    record.learning_rate[r, t] = first(s.rate[0]) * prior_variance if seen else nan
    for i in range(OWN_ROWS):
        record.own[r, t, i] = first(s.own[i])
    if t == record.state.shape[1] - 1:
        for j in range(len(s.D)):
            record.last_D[r, j] = first(s.D[j])
            for i in range(j):
                record.last_U[r, i, j] = first(s.U[i, j])
