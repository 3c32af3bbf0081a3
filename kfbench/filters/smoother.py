"""The Rauch-Tung-Striebel smoother, in the coordinates of the filter's own factors.

Write the filtered state as x(t) = m(t) + U(t) e(t), where e(t) has the diagonal covariance D(t).
Filtering the pair (e(t), x(t+1)) through the next step, with the ordinary predict and update,
leaves in the pair's factors the regression of e(t) on e(t+1):

    e(t) = shift + J e(t+1) + a remainder that no later observation bears on.

The backward pass applies that to the smoothed mean and factors of e(t+1). The textbook's gain
P A' / (A P A' + Q) is never formed, so a singular or diffuse covariance needs no special case.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from math import isnan
from typing import NamedTuple

import numpy as np

from kfbench.filters import steps
from kfbench.filters.base import Batch, Call, Filter
from kfbench.filters.driver import Inputs
from kfbench.filters.state import Data, Form, Parameters, State, carve, of_group, reset
from kfbench.maths import jit, lanes, ud
from kfbench.maths.lanes import Array, LaneArray, Lanes, by_reference, fill, kernel, row, view

WIDE_BYTES = 100e6


class Smoothed(NamedTuple):
    """Arrays (replicate, step from 0, ...). Those not asked for have no steps."""

    mean: LaneArray
    var: LaneArray
    covariance: LaneArray
    cross: LaneArray  # of step t with step t + 1


class Backward(NamedTuple):
    """The smoothed belief about e(t), and about x(t) = mean + F diag(D) F'."""

    shift: LaneArray
    U: LaneArray
    D: LaneArray
    mean: LaneArray
    F: LaneArray
    W: LaneArray
    weights: LaneArray


@kernel
def carve_backward(pool: LaneArray, n: int) -> Backward:
    return Backward(
        shift=view(pool, 0, (n,)),
        D=view(pool, n, (n,)),
        mean=view(pool, 2 * n, (n,)),
        weights=view(pool, 3 * n, (2 * n,)),
        U=view(pool, 5 * n, (n, n)),
        F=view(pool, 5 * n + n * n, (n, n)),
        W=view(pool, 5 * n + 2 * n * n, (n, 2 * n)),
    )


@kernel
def save(s: State, saved: LaneArray) -> None:
    """U above the diagonal, D on it, and the mean in a last row. Then restart the pair."""
    size, n = len(s.D), len(s.D) // 2
    for j in range(size):
        saved[size, j], saved[j, j] = s.mean[j], s.D[j]
        for i in range(j):
            saved[i, j] = s.U[i, j]
    for i in range(n):
        s.mean[i] = s.D[i] = 0.0
        for j in range(i + 1, size):
            s.U[i, j] = 1.0 if j == n + i else 0.0


@kernel
def begin(b: Backward, last: LaneArray) -> None:
    n = len(b.D)
    for j in range(n):
        b.shift[j], b.D[j] = 0.0, last[n + j, n + j]
        for i in range(j):
            b.U[i, j] = 0.0


@kernel
def step_back(b: Backward, saved: LaneArray, later: LaneArray, cross: LaneArray) -> None:
    n = len(b.D)
    for i in range(n):
        shift = later[2 * n, i]
        b.weights[i], b.weights[n + i] = later[i, i], b.D[i]
        for j in range(n):
            shift += later[i, n + j] * b.shift[j]
            b.W[i, j] = later[i, j] if j > i else fill(b.D, 1.0 if j == i else 0.0)
            entry = later[i, n + j]
            for k in range(j):
                entry += later[i, n + k] * b.U[k, j]
            b.W[i, n + j] = entry
        b.mean[i] = shift
    for i in range(len(cross)):
        for j in range(n):
            cross[i, j] = 0.0
        for k in range(n):
            entry = b.W[i, n + k]
            for l in range(i + 1, n):
                entry += saved[n + i, n + l] * b.W[l, n + k]
            for j in range(k + 1):
                cross[i, j] += entry * b.D[k] * b.F[j, k]
    for i in range(n):
        b.shift[i] = b.mean[i]
    ud.triangularize(b.W, b.weights, b.U, b.D)


@kernel
def restore(
    b: Backward, saved: LaneArray, mean: LaneArray, var: LaneArray, covariance: LaneArray
) -> None:
    """From e(t) back to x(t)."""
    n = len(b.D)
    for i in range(n):
        total = saved[2 * n, n + i] + b.shift[i]
        b.F[i, i] = 1.0
        for j in range(i + 1, n):
            total += saved[n + i, n + j] * b.shift[j]
            entry = b.U[i, j] + saved[n + i, n + j]
            for k in range(i + 1, j):
                entry += saved[n + i, n + k] * b.U[k, j]
            b.F[i, j] = entry
        mean[i], var[i] = total, ud.variance_of(b.F, b.D, i)
    for i in range(len(covariance)):
        for j in range(i + 1):
            total = fill(b.D, 0.0)
            for k in range(i, n):
                total += b.F[i, k] * b.D[k] * b.F[j, k]
            covariance[i, j] = covariance[j, i] = total


@kernel
def squared_error(mean: LaneArray, target: Array) -> Lanes:
    total = fill(mean, 0.0)
    for i in range(len(target)):
        if not isnan(target[i]):
            total += (mean[i] - target[i]) * (mean[i] - target[i])
    return total


@functools.cache
def smoother(constant: Form | None) -> Callable[..., None]:
    def sweep(
        inputs: Inputs,
        groups: Parameters,
        given: Form,
        pool: LaneArray,
        back_pool: LaneArray,
        saved: LaneArray,
        out: Smoothed,
        totals: LaneArray,
    ) -> None:
        form = given if constant is None else constant
        n, last = form.states // 2, inputs.y.shape[1]
        s, b = by_reference(carve(pool, form, 0)), by_reference(carve_backward(back_pool, n))
        for r in range(len(inputs.y)):
            data = by_reference(
                Data(inputs.y[r], inputs.A, inputs.b, row(inputs.C, r), inputs.prior_at)
            )
            mean, var, targets = row(out.mean, r), row(out.var, r), row(inputs.target, r)
            covariance, cross = row(out.covariance, r), row(out.cross, r)
            for g in range(len(totals)):
                p = by_reference(of_group(groups, g))
                reset(s, p, row(inputs.m0, r))
                save(s, saved[0])
                for t in range(last):
                    if t >= data.prior_at:
                        steps.predict(s, p, data, t)
                    steps.update(s, p, data, t)
                    save(s, saved[t + 1])
                begin(b, saved[last])
                squared = fill(pool, 0.0)
                for t in range(last, -1, -1):
                    if t < last:
                        step_back(b, saved[t], saved[t + 1], row(cross, t))
                    restore(b, saved[t], row(mean, t), row(var, t), row(covariance, t))
                    if t:
                        squared += squared_error(row(mean, t), row(targets, t - 1))
                totals[g, r, 2 * n] = squared
                for i in range(n):
                    totals[g, r, i], totals[g, r, n + i] = mean[0, i], var[0, i]

    return sweep


def smooth(
    filter: Filter, batch: Batch, moments: bool = False
) -> tuple[dict[str, Array], Smoothed]:
    """Scores (cell, replicate), and with `batch.tracing` the steps of its one cell, as numbers."""
    system, n = batch.system, batch.system.states
    shape = system.steps + 1, 2 * n + 1, 2 * n
    narrow = np.prod(shape) * 8 * lanes.WIDE > WIDE_BYTES
    call = Call(filter, _paired(batch), width=1 if narrow else None)
    lead = (system.replicates, system.steps + 1) if batch.tracing else (1, 1)
    out = Smoothed(
        *(lanes.zeros((*lead, n), call.width) for _ in range(2)),
        *(lanes.zeros((*lead, n * moments, n), call.width) for _ in range(2)),
    )
    totals = lanes.zeros((len(call.groups.q), system.replicates, 2 * n + 1), call.width)
    scratch = lanes.zeros(5 * n + 4 * n * n, call.width), lanes.zeros(shape, call.width)
    sweep = smoother(call.form if batch.specialised else None)
    jit.call(sweep, call.inputs, call.groups, call.form, call.pool, *scratch, out, totals)

    found, scores = lanes.unpack(totals, batch.cells), {}
    if (target := batch.rule.target) is not None:
        known = np.broadcast_to(~np.isnan(target), (len(target), system.steps, target.shape[2]))
        scores["smooth_rmse"] = np.sqrt(found[..., 2 * n] / known.sum(axis=(1, 2)))
    for i in range(n if call.inputs.prior_at == 0 else 0):
        scores[f"smooth0_{i + 1}"], scores[f"smooth0_var_{i + 1}"] = (
            found[..., i],
            found[..., n + i],
        )
    return scores, Smoothed(*(lanes.floats(array)[..., 0] for array in out))


def _paired(batch: Batch) -> Batch:
    """The batch with n more states in front, which nothing moves, disturbs or observes."""
    system, n = batch.system, batch.system.states

    def pad(array: Array, axes: int) -> Array:
        padded = np.zeros((*array.shape[:-axes], *[2 * n] * axes))
        padded[np.s_[..., n:] if axes == 1 else np.s_[..., n:, n:]] = array
        return padded

    A = pad(system.A, 2)
    A[:, :n, :n] = np.eye(n)
    return replace(
        batch,
        system=replace(system, A=A, b=pad(system.b, 1), C=pad(system.C, 1)),
        m0=pad(batch.m0, 1),
        values=batch.values | {name: pad(batch.values[name], 2) for name in ("Q", "P0")},
        tracing=False,
    )
