"""The one predict and the one update of the Kalman family, and their parts."""

from math import isnan

from kfbench.filters.state import Data, Parameters, State
from kfbench.maths import ud
from kfbench.maths.lanes import EPSILON, LaneArray, Lanes, fill, kernel, reciprocal, row, where


@kernel
def predict(s: State, p: Parameters, data: Data, t: int) -> None:
    """m = A m + b, P = A P A' + Q."""
    transition(s, data, t)
    G, q = row(p.G, t), row(p.q, t)
    for k in range(len(s.D)):
        if s.form.diagonal_Q:
            add_variance(s, k, q[k])
        else:
            for i in range(k + 1):
                s.a[i] = G[i, k]
            ud.add_rank_one(s.U, s.D, q[k], s.a, k)


@kernel
def update(s: State, p: Parameters, data: Data, t: int) -> None:
    """K = P C' / (C P C' + R), m += K (y - C m), P -= K C P, for one series after another."""
    forecast(s, p, data, t)
    decorrelate(s, p, data, t)
    for i in range(len(s.z)):
        if not isnan(data.y[t, i]):
            observe(s, i, s.z[i] - dot(s.mean, s.H[i]), s.V[i, i])


@kernel
def transition(s: State, data: Data, t: int) -> None:
    """m = A m + b, P = A P A'."""
    if s.form.random_walk:
        return
    A, b, n = row(data.A, t), row(data.b, t), len(s.D)
    for i in range(n):
        s.a[i] = dot(s.mean, A[i]) + b[i]
        s.weights[i] = s.D[i]
        for j in range(n):
            entry = fill(s.D, A[i, j])
            for k in range(j):
                entry += A[i, k] * s.U[k, j]
            s.W[i, j] = entry
    for i in range(n):
        s.mean[i] = s.a[i]
    ud.triangularize(s.W, s.weights, s.U, s.D)


@kernel
def add_variance(s: State, k: int, variance: Lanes) -> None:
    """P[k, k] += variance."""
    for i in range(k):
        s.a[i] = 0.0
    s.a[k] = 1.0
    ud.add_rank_one(s.U, s.D, variance, s.a, k)


@kernel
def forecast(s: State, p: Parameters, data: Data, t: int) -> None:
    """The prediction C m, and for traces its variance."""
    C = row(data.C, t)
    for i in range(len(s.z)):
        s.prediction[i] = dot(s.mean, C[i])
        if s.form.tracing:
            s.prediction_var[i] = ud.variance_along(s.U, s.D, C[i]) + row(p.R, t)[i, i]


@kernel
def decorrelate(s: State, p: Parameters, data: Data, t: int) -> None:
    """Restate the observed values as z = H state + noise, with independent noise diag(V).

    Elimination runs over the observed series only, so any pattern of gaps is exact.
    """
    C, R, y, m = row(data.C, t), row(p.R, t), data.y[t], len(s.z)
    for i in range(m):
        s.z[i] = y[i]
        s.V[i, i] = R[i, i]
        for j in range(len(s.D)):
            s.H[i, j] = C[i, j]
    if s.form.diagonal_R:
        return
    for k in range(m):
        for i in range(k):
            s.V[k, i] = R[k, i]
    for i in range(m):
        if isnan(y[i]):
            continue
        s.V[i, i] = where(s.V[i, i] > 4 * m * EPSILON * R[i, i], s.V[i, i], 0.0)
        inverse = reciprocal(s.V[i, i])
        for k in range(i + 1, m):
            share = s.V[k, i] * inverse
            s.z[k] -= share * s.z[i]
            for j in range(len(s.D)):
                s.H[k, j] -= share * s.H[i, j]
            for j in range(i + 1, k + 1):
                s.V[k, j] -= share * s.V[j, i]


@kernel
def observe(s: State, i: int, error: Lanes, variance: Lanes) -> None:
    """Take in one value that missed its prediction H[i] m by `error`."""
    S, inverse = ud.condition(s.U, s.D, s.H[i], variance, s.gain)
    for j in range(len(s.D)):
        K = s.gain[j] * inverse
        s.gain[j] = K
        s.mean[j] += K * error
    s.innovation[i], s.innovation_var[i], s.precision[i] = error, S, inverse
    s.rate[0] = inverse


@kernel
def dot(mean: LaneArray, x: LaneArray) -> Lanes:
    total = mean[0] * x[0]
    for i in range(1, len(mean)):
        total += mean[i] * x[i]
    return total


@kernel
def squared_norm(s: State, x: LaneArray) -> float:
    total = 0.0
    for i in range(len(s.mean)):
        total += x[i] * x[i]
    return total
