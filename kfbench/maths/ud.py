"""Covariances as P = U D U', with U unit upper triangular and D diagonal.

D is only ever added to or scaled, so P cannot lose its positivity and keeps its digits when its
eigenvalues span thirty orders of magnitude. Only the part of U above the diagonal is read.
"""

import numpy as np

from kfbench.maths.lanes import (
    EPSILON,
    SMALLEST,
    Array,
    LaneArray,
    Lanes,
    fill,
    kernel,
    reciprocal,
    where,
)


def factor(P: Array) -> tuple[Array, Array]:
    """U and D of positive semi-definite matrices, over any leading axes."""
    n = P.shape[-1]
    rest, U, D = P.astype(float), np.zeros(P.shape), np.zeros(P.shape[:-1])
    for j in range(n - 1, -1, -1):
        pivot = rest[..., j, j]
        # What elimination leaves of a dependent row is rounding error, not variance.
        D[..., j] = np.where(pivot > 4 * n * EPSILON * P[..., j, j], pivot, 0.0)
        np.divide(rest[..., :j, j], D[..., j, None], out=U[..., :j, j], where=D[..., j, None] > 0)
        U[..., j, j] = 1.0
        rest[..., :j, :j] -= U[..., :j, j, None] * rest[..., None, j, :j]
    return U, D


def square_root(P: Array) -> Array:
    """S with S S' = P, singular P included."""
    U, D = factor(P)
    return U * np.sqrt(D)[..., None, :]


def compose(U: Array, D: Array) -> Array:
    unit = np.triu(U, 1) + np.eye(D.shape[-1])
    return (unit * D[..., None, :]) @ np.swapaxes(unit, -1, -2)


@kernel
def triangularize(W: LaneArray, weights: LaneArray, U: LaneArray, D: LaneArray) -> None:
    """U D U' = W diag(weights) W', by Thornton's weighted Gram-Schmidt. Overwrites W."""
    for j in range(len(D) - 1, -1, -1):
        norm = fill(D, 0.0)
        for k in range(len(weights)):
            norm += W[j, k] * weights[k] * W[j, k]
        D[j] = norm
        if j == 0:
            break
        inverse = reciprocal(norm)
        for i in range(j):
            inner = fill(D, 0.0)
            for k in range(len(weights)):
                inner += W[j, k] * weights[k] * W[i, k]
            u = inner * inverse
            U[i, j] = u
            for k in range(len(weights)):
                W[i, k] -= u * W[j, k]


@kernel
def add_rank_one(U: LaneArray, D: LaneArray, c: Lanes, a: LaneArray, last: int) -> None:
    """U D U' += c a a' for c >= 0 (Agee and Turner). `a` ends at `last`, and is overwritten."""
    for j in range(last, 0, -1):
        s, before = a[j], D[j]
        after = before + c * s * s
        inverse = reciprocal(after)
        keep, shear = where(after < SMALLEST, 1.0, before * inverse), c * inverse * s
        c *= keep
        D[j] = after
        for i in range(j):
            # Not the cheaper u + shear (a - s u), which cancels where D[j] was nearly 0.
            a_i, u = a[i], U[i, j]
            a[i] = a_i - s * u
            U[i, j] = keep * u + shear * a_i
    D[0] += c * a[0] * a[0]


@kernel
def condition(
    U: LaneArray, D: LaneArray, h: LaneArray, r: Lanes, Ph: LaneArray
) -> tuple[Lanes, Lanes]:
    """P -= P h h' P / S, with S = h' P h + r (Bierman).

    Returns S and its pseudo-inverse, and leaves the earlier P h in `Ph`.
    """
    Ph[0] = D[0] * h[0]
    S = r + Ph[0] * h[0]
    inverse = reciprocal(S)
    D[0] *= where(S < SMALLEST, 1.0, r * inverse)
    for j in range(1, len(D)):
        f = h[j]
        for i in range(j):
            f += U[i, j] * h[i]
        v, shear, before = D[j] * f, f * inverse, S
        S += f * v
        inverse = reciprocal(S)
        D[j] *= where(S < SMALLEST, 1.0, before * inverse)
        Ph[j] = v
        for i in range(j):
            u, so_far = U[i, j], Ph[i]
            U[i, j] = u - shear * so_far
            Ph[i] = so_far + v * u
    return S, inverse


@kernel
def variance_along(U: LaneArray, D: LaneArray, h: LaneArray) -> Lanes:
    """h' P h."""
    total = fill(D, 0.0)
    for j in range(len(D)):
        f = fill(D, 0.0) + h[j]
        for i in range(j):
            f += U[i, j] * h[i]
        total += f * D[j] * f
    return total


@kernel
def variance_of(U: LaneArray, D: LaneArray, i: int) -> Lanes:
    """P[i, i]."""
    total = D[i]
    for j in range(i + 1, len(D)):
        total += U[i, j] * D[j] * U[i, j]
    return total


@kernel
def mahalanobis(U: LaneArray, D: LaneArray, d: LaneArray) -> Lanes:
    """d' inverse(P) d, leaving out the directions that have no variance. Overwrites d."""
    total = fill(D, 0.0)
    for j in range(len(D) - 1, -1, -1):
        z = d[j]
        total += z * reciprocal(D[j]) * z
        for i in range(j):
            d[i] -= U[i, j] * z
    return total
