"""A part of a long log that stands for the whole."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kfbench.basics.values import Array
from kfbench.runner.problem import Problem


def running_median(y: Array, width: int) -> Array:
    if len(y) <= width:
        return y
    return np.median(sliding_window_view(np.pad(y, width // 2, "reflect"), width), axis=1)


def spread_over(pieces: Sequence[Array], count: int) -> list[int]:
    """Which of these pieces of a column to take, since a log often starts with a device at rest.

    Of several, one is the liveliest: what a long log was made for may last a few seconds.
    """
    chosen = [int((k + 0.5) * len(pieces) / count) for k in range(count)]
    if 1 < count < len(pieces):
        liveliest = int(np.argmax([_largest_move(y) for y in pieces]))
        chosen[int(np.abs(np.subtract(chosen, liveliest)).argmin())] = liveliest
    return chosen


def _largest_move(y: Array) -> float:
    """Over a few rows, without lone values."""
    y = running_median(y[~np.isnan(y)], 5)
    return float(abs(y[3:] - y[:-3]).max(initial=0))


def stretches(problems: list[Problem], rows: int, length: int) -> list[Problem]:
    """About so many rows, in pieces of that length.

    Only an unknown start can begin anywhere. After another, each series gives its first rows.
    """
    states = problems[0].batch.system.states
    anywhere = len(problems[0].batch.diffuse) == states
    length = length if anywhere else rows
    pieces = []
    for each in problems:
        steps = each.batch.steps
        for first in range(0, max(steps - length, 0) + 1, length) if anywhere else [0]:
            batch = each.batch.between(first, min(first + length, steps))
            if np.isfinite(batch.y).sum() > states:
                pieces.append(replace(each, batch=batch))
    if not pieces:
        return problems
    count = min(len(pieces), max(1, round(rows / np.mean([p.batch.steps for p in pieces]))))
    return [pieces[k] for k in spread_over([p.batch.y[0, :, 0] for p in pieces], count)]
