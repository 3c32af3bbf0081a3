"""The recursions that generate series. Their coefficients may vary, which `lfilter` cannot do."""

import numpy as np

from kfbench.maths import jit
from kfbench.maths.lanes import Array, row


def autoregress(coefficients: Array, excitation: Array) -> Array:
    """s(n) = sum of a_k(n) s(n-k) + v(n), from rest. `coefficients` is (sample or 1, lag)."""
    s = excitation.copy()
    jit.call(_autoregress, np.ascontiguousarray(coefficients), s)
    return s


def propagate(A: Array, start: Array, noise: Array) -> Array:
    """x(t) = A x(t-1) + w(t), from x(0) = `start`, which is left out."""
    x = np.vstack([start, noise])
    jit.call(_propagate, A, x)
    return x[1:]


def _autoregress(coefficients: Array, s: Array) -> None:
    for n in range(len(s)):
        a = row(coefficients, n)
        total = s[n]
        for k in range(min(len(a), n) - 1, -1, -1):
            total += a[k] * s[n - 1 - k]
        s[n] = total


def _propagate(A: Array, x: Array) -> None:
    for t in range(1, len(x)):
        for i in range(len(A)):
            for j in range(len(A)):
                x[t, i] += A[i, j] * x[t - 1, j]
