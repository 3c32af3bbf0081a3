"""The part of a long log that `init` fits its models to."""

from dataclasses import replace
from typing import Any

import numpy as np

from kfbench.data.series import Series
from kfbench.starters.sensor import running_median

STRETCH, MOST_SERIES = 1500, 12


def sample(series: list[Series], stretches: int) -> list[Series]:
    """Stretches from all over the data, since a log often starts with a device at rest.

    Of several, one is the liveliest: what a long log was made for may last a few seconds.
    """
    rows = sum(each.y.shape[1] for each in series)
    values = sum(np.isfinite(each.y).any(axis=2).sum() for each in series)
    length = int(STRETCH * min(8, rows / max(values, 1)))
    if rows <= stretches * length and len(series) <= MOST_SERIES:
        return series
    pieces = []
    for each in series:
        count = each.y.shape[1]
        parts = max(1, round(count / length))
        ends = np.linspace(0, count, parts + 1).astype(int)
        pieces += [_cut(each, slice(*ends[i : i + 2])) for i in range(parts)]
    counts = np.array([np.isfinite(piece.y).any(axis=2).sum() for piece in pieces])
    full = [pieces[i] for i in np.flatnonzero(counts >= counts.max() / 10)]
    room = round(stretches * length / np.mean([piece.y.shape[1] for piece in full]))
    count = min(len(full), MOST_SERIES, max(room, stretches))
    chosen = [int((k + 0.5) * len(full) / count) for k in range(count)]
    if count > 1:
        liveliest = int(np.argmax([_largest_move(piece) for piece in full]))
        chosen[int(np.abs(np.subtract(chosen, liveliest)).argmin())] = liveliest
    return [full[i] for i in chosen]


def _largest_move(piece: Series) -> float:
    """Over a few rows, without lone values."""
    y = piece.y[0, :, 0]
    y = running_median(y[~np.isnan(y)], 5)
    return float(abs(y[3:] - y[:-3]).max(initial=0))


def _cut(series: Series, rows: slice) -> Series:
    parts: dict[str, Any] = {}
    for name in ("y", "x", "truth", "time", "dt", "t"):
        if np.ndim(values := getattr(series, name)):
            parts[name] = values[:, rows] if values.ndim == 3 else values[rows]
    return replace(series, **parts)
