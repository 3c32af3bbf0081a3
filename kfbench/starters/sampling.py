"""The part of a long log that `init` fits its models to."""

from dataclasses import replace
from typing import Any

import numpy as np

from kfbench.data.series import Series
from kfbench.tuning.stretches import spread_over

STRETCH, MOST_SERIES = 1500, 12


def sample(series: list[Series], stretches: int) -> list[Series]:
    """About so many stretches, from all over the data."""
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
    return [full[i] for i in spread_over([piece.y[0, :, 0] for piece in full], count)]


def _cut(series: Series, rows: slice) -> Series:
    parts: dict[str, Any] = {}
    for name in ("y", "x", "truth", "time", "dt", "t"):
        if np.ndim(values := getattr(series, name)):
            parts[name] = values[:, rows] if values.ndim == 3 else values[rows]
    return replace(series, **parts)
