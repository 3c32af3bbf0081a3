"""How two axes of a grid lie on a page, and the lines of equal Q / R across them."""

from typing import Any

import numpy as np

from kfbench.report.drawing import style
from kfbench.report.words import wording
from kfbench.spec.sweep import Sweep

MOST_LINES = 7
TEXT_BOX = (0.3, 0.27)  # half the width and height of what is written in a cell


def varying(sweep: Sweep) -> list[str]:
    """The first runs upwards in every figure, and is Q wherever Q varies."""
    names = [axis.name for axis in sweep.axes if len(axis.values) > 1]
    return sorted(names, key=lambda name: name != "Q")


def positions(values: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Tick labels, and each cell's place among them. Numbers are sorted; text keeps its order."""
    if values.dtype == object:
        order = {value: i for i, value in enumerate(dict.fromkeys(values))}
        return [wording.setting(v) for v in order], np.array([order[value] for value in values])
    distinct, place = np.unique(values, return_inverse=True)
    return [wording.setting(value) for value in distinct], place


def draw_equal_ratios(axes: Any, Q: np.ndarray, R: np.ndarray, best: float, has_text: bool) -> None:
    """On a map whose rows and columns are the distinct values of Q and R, evenly spaced."""
    from matplotlib.patheffects import withStroke

    (rows, log_Q), (columns, log_R) = _log_scale(Q), _log_scale(R)
    if min(len(rows), len(columns)) < 4:
        return
    winner = float(wording.ratio(best))
    low, high = log_Q[1] - log_R[-2], log_Q[-2] - log_R[1]
    step = max(1, np.ceil((high - low) / MOST_LINES))
    x = np.linspace(columns[0], columns[-1], 1500)
    for decades in step * np.arange(-MOST_LINES, MOST_LINES + 1):
        ratio = winner * 10.0**decades
        if not low - 0.2 < np.log10(ratio) < high + 0.2:
            continue
        y = np.interp(np.interp(x, columns, log_R) + np.log10(ratio), log_Q, rows, np.nan, np.nan)
        if not len(inside := np.flatnonzero(~np.isnan(y))):
            continue
        _label_end(axes, x[inside[-1]], y[inside[-1]], inside[-1] == len(x) - 1, ratio, not decades)
        if has_text:
            y[(abs(x - x.round()) < TEXT_BOX[0]) & (abs(y - y.round()) < TEXT_BOX[1])] = np.nan
        if decades:
            axes.plot(x, y, color="#909090", linewidth=0.7)
        else:  # with a rim, to show on dark cells too
            rim = [withStroke(linewidth=2.6, foreground="white")]
            axes.plot(x, y, color=style.INK, linewidth=1.3, path_effects=rim, label="equal Q / R")


def _log_scale(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of the positive values and their logarithms, with the outer edges of both."""
    distinct = np.unique(values)
    places, logs = np.flatnonzero(distinct > 0), np.log10(distinct[distinct > 0])

    def with_edges(each: np.ndarray) -> np.ndarray:
        return np.r_[1.5 * each[0] - 0.5 * each[1], each, 1.5 * each[-1] - 0.5 * each[-2]]

    return (with_edges(places), with_edges(logs)) if len(places) > 1 else (places, logs)


def _label_end(axes: Any, x: float, y: float, at_the_side: bool, ratio: float, wins: bool) -> None:
    axes.annotate(
        wording.ratio(ratio),
        (x, y),
        (3, 0) if at_the_side else (0, 3),
        textcoords="offset points",
        ha="left" if at_the_side else "center",
        va="center" if at_the_side else "bottom",
        fontsize=8,
        fontweight="bold" if wins else "normal",
        annotation_clip=False,
    )
