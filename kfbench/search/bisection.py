"""Where a test stops holding, for many tests at once."""

from collections.abc import Callable

import numpy as np

from kfbench.basics.values import Array


def bisect(
    holds: Callable[[Array], np.ndarray], low: Array, high: Array, precision: float, cuts: int = 1
) -> Array:
    """The last place at which each test holds, taking it to hold at `low` and to fail at `high`.

    `holds` takes (cut, ...) places. More `cuts` in a call make for fewer calls.
    """
    shares = np.arange(1, cuts + 1).reshape(-1, *[1] * low.ndim) / (cuts + 1)
    width = high - low
    while width.max() > precision:
        passed = np.cumprod(holds(low + shares * width), axis=0).sum(axis=0)
        width = width / (cuts + 1)
        low = low + passed * width
    return low
