"""Choose N particles so that each is copied N times its weight, on average."""

from math import log1p

import numpy as np

from kfbench.maths.lanes import Array, kernel

SCHEMES = ("systematic", "stratified", "residual", "multinomial")
SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL = range(4)


@kernel
def uniforms_needed(scheme: int, particles: int) -> int:
    return 1 if scheme == SYSTEMATIC else particles + 1


@kernel
def resample(scheme: int, weights: Array, uniforms: Array, picks: np.ndarray) -> None:
    """Fill `picks` from weights that sum to 1. Overwrites `weights` and `uniforms` (N + 1)."""
    N, taken = len(picks), 0
    if scheme == RESIDUAL:
        for i in range(N):
            copies = int(N * weights[i])
            weights[i] = N * weights[i] - copies
            for _ in range(min(copies, N - taken)):
                picks[taken] = i
                taken += 1
    if scheme in (SYSTEMATIC, STRATIFIED):
        shared = uniforms[0]
        for k in range(N):
            uniforms[k] = k + (shared if scheme == SYSTEMATIC else uniforms[k])
        span = float(N)
    else:  # sums of exponential gaps are sorted uniforms, without sorting
        span = 0.0
        for k in range(N - taken + 1):
            span -= log1p(-uniforms[k])
            uniforms[k] = span
    invert(weights, uniforms, span, picks[taken:])


@kernel
def invert(weights: Array, positions: Array, span: float, picks: np.ndarray) -> None:
    """Where rising positions in [0, span] fall among the cumulative weights.

    A position that rounds up to the very end still goes to the last particle with any weight.
    """
    total, last = 0.0, 0
    for i in range(len(weights)):
        total += weights[i]
        if weights[i] > 0:
            last = i
    scale = total / span if span > 0 else 0.0
    i, reached = 0, weights[0]
    for k in range(len(picks)):
        while i < last and reached <= positions[k] * scale:
            i += 1
            reached += weights[i]
        picks[k] = i
