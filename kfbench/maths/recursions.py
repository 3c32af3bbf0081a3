"""The recursions that generate series. Their coefficients may vary, which `lfilter` cannot do."""

import functools

import numpy as np

from kfbench.basics.values import Array
from kfbench.symbolic.elementwise import minimum
from kfbench.symbolic.kernel import Kernel
from kfbench.symbolic.record import Record, backwards, loop, span
from kfbench.symbolic.tensors import dot, memory, vector, zeros

UNROLLED = 8  # lags or states


def autoregress(coefficients: Array, excitation: Array) -> Array:
    """s(n) = sum of a_k(n) s(n-k) + v(n), from rest, as (replicate, sample).

    `coefficients` is (replicate, sample or 1, lag).
    """
    inputs = {"a": np.ascontiguousarray(coefficients), "v": np.ascontiguousarray(excitation)}
    return _autoregression(coefficients.shape[2])(inputs)["s"]


def propagate(A: Array, noise: Array) -> Array:
    """x(t) = A x(t-1) + w(t), from rest, as (replicate, sample, state)."""
    return _propagation(len(A))({"A": A, "w": np.ascontiguousarray(noise)})["x"]


@functools.cache
def _autoregression(order: int) -> Kernel:
    with Record(unrolled=order <= UNROLLED) as record:
        shape = replicates, samples = record.size("replicates"), record.size("samples")
        paths = memory("a", (replicates, record.size("rows"), order), "input")
        v, s = memory("v", shape, "input"), memory("s", shape, "output")
        for r in loop(0, replicates):
            past = zeros(order + 1)
            for n in loop(0, samples):
                a = paths[r, minimum(n, record.size("rows") - 1)]
                past[0] = v[r, n]
                for k in backwards(order):
                    past[0] += a[k] * past[k + 1]
                s[r, n] = past[0]
                for k in backwards(order):
                    past[k + 1] = past[k]
    return Kernel(record)


@functools.cache
def _propagation(n: int) -> Kernel:
    with Record(unrolled=n <= UNROLLED) as record:
        shape = replicates, samples, _ = record.size("replicates"), record.size("samples"), n
        A = memory("A", (n, n), "input")
        w, x = memory("w", shape, "input"), memory("x", shape, "output")
        for r in loop(0, replicates):
            state = zeros(n)
            for t in loop(0, samples):
                moved = vector(n, lambda i: dot(A[i], state))
                for i in span(n):
                    x[r, t, i] = state[i] = moved[i] + w[r, t, i]
    return Kernel(record)
