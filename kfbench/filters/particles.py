"""The bootstrap particle filter, which `sis` and `sir` are. It runs one cell at a time."""

from math import exp, inf, isnan, log, log1p, pi, sqrt
from typing import Any, NamedTuple

import numpy as np

from kfbench.filters import steps
from kfbench.filters.resampling import resample, uniforms_needed
from kfbench.filters.state import Data, Parameters, State
from kfbench.maths.lanes import Array, LaneArray, fill, first, kernel, reciprocal, row

ESS = 0  # row of `own`


class Cloud(NamedTuple):
    rng: Any
    scheme: int
    bernoulli: bool
    x: Array  # (state, particle)
    spare: Array  # (state, particle)
    weights: Array
    log_weights: Array  # they sum to 1 and cannot underflow
    values: Array  # scratch, one a particle and one more
    picks: np.ndarray
    kept: Array  # (step from 0, particle, state and weight), for figures


@kernel
def start(s: State, p: Parameters, data: Data, t: int) -> None:
    cloud = s.work
    for i in range(len(s.mean)):
        for k in range(len(cloud.weights)):
            cloud.x[i, k] = first(s.mean[i])
    scatter(s, p.U0, p.D0)
    level(s)
    keep(s, 0)
    summarise(s)


@kernel
def predict(s: State, p: Parameters, data: Data, t: int) -> None:
    cloud, n = s.work, len(s.mean)
    if not s.form.random_walk:
        A, b = row(data.A, t), row(data.b, t)
        for i in range(n):
            project(cloud.spare[i], cloud.x, A[i])
        for i in range(n):
            for k in range(len(cloud.weights)):
                cloud.x[i, k] = cloud.spare[i, k] + b[i]
    scatter(s, row(p.G, t), row(p.q, t))
    if s.form.tracing:
        summarise(s)


@kernel
def update(s: State, p: Parameters, data: Data, t: int) -> None:
    cloud, N = s.work, len(s.work.weights)
    seen = weigh_classes(s, p, data, t) if s.form.logistic else weigh_values(s, p, data, t)
    evidence = normalise(s)
    if not s.form.logistic:
        s.log_evidence[0] += evidence
    keep(s, t + 1)
    summarise(s)
    if seen and first(s.own[ESS]) <= first(p.knobs[0]) * N:
        for k in range(uniforms_needed(cloud.scheme, N)):
            cloud.values[k] = cloud.rng.random()
        resample(cloud.scheme, cloud.weights, cloud.values, cloud.picks)
        for i in range(len(s.mean)):
            for k in range(N):
                cloud.spare[i, k] = cloud.x[i, cloud.picks[k]]
            for k in range(N):
                cloud.x[i, k] = cloud.spare[i, k]
        level(s)


@kernel
def weigh_values(s: State, p: Parameters, data: Data, t: int) -> bool:
    """Add the Gaussian log-likelihoods, but for their constant, which goes to the evidence."""
    cloud, seen = s.work, False
    steps.decorrelate(s, p, data, t)
    s.log_evidence[0] = 0.0
    for i in range(len(s.z)):
        project(cloud.values, cloud.x, row(data.C, t)[i])
        mean, variance = moments(cloud.values, cloud.weights)
        report(s, i, data.y[t, i], mean, variance + first(row(p.R, t)[i, i]))
        if isnan(data.y[t, i]):
            continue
        if not s.form.diagonal_R:
            for k in range(len(cloud.weights)):
                cloud.values[k] = first(steps.dot(s.H[i], cloud.x[:, k]))
        z, R = first(s.z[i]), first(s.V[i, i])
        half = 0.5 / R
        for k in range(len(cloud.weights)):
            cloud.log_weights[k] -= (z - cloud.values[k]) * half * (z - cloud.values[k])
        s.log_evidence[0] -= 0.5 * log(2 * pi * R)
        seen = True
    return seen


@kernel
def weigh_classes(s: State, p: Parameters, data: Data, t: int) -> bool:
    """The evidence is the Bernoulli probability of y, whichever likelihood moves the weights."""
    cloud, y, R = s.work, data.y[t, 0], first(row(p.R, t)[0, 0])
    project(cloud.values, cloud.x, row(data.C, t)[0])
    top, total = -inf, 0.0
    for k in range(len(cloud.weights)):
        odds = cloud.values[k]
        small = exp(-abs(odds))
        cloud.values[k] = (1.0 if odds > 0 else small) / (1.0 + small)
        if isnan(y):
            continue
        joint = cloud.log_weights[k] - max(-odds if y else odds, 0.0) - log1p(small)
        if joint > top:
            top, total = joint, total * exp(top - joint) + 1.0
        else:
            total += exp(joint - top)
        if cloud.bernoulli:
            cloud.log_weights[k] = joint
        else:
            cloud.log_weights[k] -= 0.5 * (y - cloud.values[k]) ** 2 / R
    s.log_evidence[0] = top + log(total)
    mean, variance = moments(cloud.values, cloud.weights)
    report(s, 0, y, mean, max(0.0, mean * (1 - mean)) if cloud.bernoulli else variance + R)
    return not isnan(y)


@kernel
def report(s: State, i: int, y: float, mean: float, variance: float) -> None:
    s.prediction[i], s.innovation[i] = mean, y - mean
    s.prediction_var[i] = s.innovation_var[i] = variance
    s.precision[i] = reciprocal(fill(s.D, variance))


@kernel
def normalise(s: State) -> float:
    """Make the weights sum to 1, and return the log of what they summed to."""
    weights, log_weights = s.work.weights, s.work.log_weights
    top, total, squares = -inf, 0.0, 0.0
    for k in range(len(weights)):
        top = log_weights[k] if log_weights[k] > top else top
    for k in range(len(weights)):
        weights[k] = exp(log_weights[k] - top)
    for k in range(len(weights)):
        total += weights[k]
        squares += weights[k] * weights[k]
    log_total, inverse = top + log(total), 1.0 / total
    for k in range(len(weights)):
        weights[k] *= inverse
        log_weights[k] -= log_total
    s.own[ESS] = min(total * total / squares, float(len(weights)))
    return log_total


@kernel
def level(s: State) -> None:
    weights, log_weights = s.work.weights, s.work.log_weights
    share = 1.0 / len(weights)
    log_share = log(share)
    for k in range(len(weights)):
        weights[k], log_weights[k] = share, log_share


@kernel
def scatter(s: State, U: LaneArray, D: LaneArray) -> None:
    """Add noise of covariance U D U' to every particle."""
    cloud = s.work
    for j in range(len(s.mean)):
        deviation = sqrt(first(D[j]))
        if deviation == 0:
            continue
        for k in range(len(cloud.weights)):
            cloud.values[k] = cloud.rng.standard_normal()
        for i in range(j + 1):
            share = deviation * first(U[i, j])
            if share != 0:
                for k in range(len(cloud.weights)):
                    cloud.x[i, k] += share * cloud.values[k]


@kernel
def project(out: Array, x: Array, h: Array) -> None:
    for k in range(x.shape[1]):
        out[k] = h[0] * x[0, k]
    for i in range(1, len(x)):
        for k in range(x.shape[1]):
            out[k] += h[i] * x[i, k]


@kernel
def moments(values: Array, weights: Array) -> tuple[float, float]:
    mean = variance = 0.0
    for k in range(len(weights)):
        mean += weights[k] * values[k]
    for k in range(len(weights)):
        variance += weights[k] * (values[k] - mean) ** 2
    return mean, variance


@kernel
def summarise(s: State) -> None:
    """The weighted mean, and the covariance where it is read, by Gram-Schmidt on the deviations."""
    x, d, weights, n = s.work.x, s.work.spare, s.work.weights, len(s.mean)
    for i in range(n):
        mean = 0.0
        for k in range(len(weights)):
            mean += weights[k] * x[i, k]
        s.mean[i] = mean
    if not (s.form.tracing or s.form.nees):
        return
    for i in range(n):
        for k in range(len(weights)):
            d[i, k] = x[i, k] - first(s.mean[i])
    for j in range(n - 1, -1, -1):
        s.D[j] = inner(d[j], d[j], weights)
        for i in range(j):
            s.U[i, j] = inner(d[i], d[j], weights) * reciprocal(s.D[j])
            u = first(s.U[i, j])
            for k in range(len(weights)):
                d[i, k] -= u * d[j, k]


@kernel
def inner(a: Array, b: Array, weights: Array) -> float:
    total = 0.0
    for k in range(len(weights)):
        total += a[k] * weights[k] * b[k]
    return total


@kernel
def keep(s: State, step: int) -> None:
    cloud, n = s.work, len(s.mean)
    for k in range(cloud.kept.shape[1]):
        for i in range(n):
            cloud.kept[step, k, i] = cloud.x[i, k]
        cloud.kept[step, k, n] = cloud.weights[k]
