"""Quaternions as roll, pitch and yaw in degrees."""

import numpy as np

from kfbench.basics.values import Array
from kfbench.engine.numbers import wrapped
from kfbench.report.drawing.quantities import TURN
from kfbench.symbolic.expression import symbol
from kfbench.symbolic.numeric import evaluator
from kfbench.symbolic.quaternions import euler


def in_degrees(q: Array) -> Array:
    """(step, 3), from quaternions (step, 4) of any sign and length."""
    q = q / np.linalg.norm(q, axis=1, keepdims=True)
    formulas = euler(tuple(symbol("q", k) for k in range(4)))
    angles = evaluator(list(formulas))(lambda each: q[:, each.entry[0]])
    return np.where(np.isfinite(q[:, :1]), np.degrees(np.column_stack(angles)), np.nan)


def in_view(angles: Array, guide: Array) -> Array:
    """About 0; but from 0 to 360 if the guide stays near 180, as for a sensor upside down."""
    turned = np.sum(np.abs(guide) > 90) > 0.9 * np.isfinite(guide).sum()
    middle = TURN / 2 if turned else 0.0
    return middle + wrapped(angles - middle, TURN)


def angle_between(p: Array, q: Array) -> Array:
    """In radians, of the shortest turn."""
    p, q = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (p, q))
    chord = np.minimum(np.linalg.norm(p - q, axis=1), np.linalg.norm(p + q, axis=1))
    return np.asarray(4 * np.arcsin(chord / 2))
