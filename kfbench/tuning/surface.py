"""The objective about its maximum, over two of the parameters, for a figure."""

import itertools

import numpy as np

from kfbench.basics.values import Array
from kfbench.search.profile import reach
from kfbench.tuning.coordinates import BOUND, DECADE
from kfbench.tuning.objective import Objective

SIDES = ((3e4, 41), (3e5, 15), (np.inf, 7))  # up to this cost of a point, so many along an axis
LIKELIHOOD_DROP, ERROR_DROP = 12, 400  # at the ends of an axis; 400 is half as much error again


def surface(objective: Objective, point: Array) -> dict[str, np.ndarray]:
    """A column for each axis, then one of the objective. The other parameters stay put."""
    coordinates, criterion = objective.coordinates, objective.criterion
    firsts = [place.start for place in coordinates.slices.values()]
    axes = sorted(
        np.flatnonzero(coordinates.entry >= 0).tolist(),
        key=lambda i: (not coordinates.is_variance[i], i not in firsts),
    )[:2]
    count = next(count for cost, count in SIDES if objective.cost <= cost)
    points = np.tile(point, (count ** len(axes), 1))
    points[:, axes] = list(itertools.product(*(_axis(objective, point, i, count) for i in axes)))
    values = coordinates.decode(points)
    entries, scores = coordinates.entries(values), objective.scorer(values)
    table = {coordinates.labels[k]: entries[:, k] for k in coordinates.entry[axes]}
    with np.errstate(all="ignore"):
        figures = objective(points) if criterion.name == "likelihood" else criterion.figure(scores)
    return table | {criterion.score: figures}


def _axis(objective: Objective, point: Array, i: int, count: int) -> Array:
    """From where the objective has clearly fallen on one side to the same on the other."""
    coordinates, domain = objective.coordinates, objective.coordinates.domain
    if coordinates.may_vanish[i] and point[i] < DECADE - BOUND:
        return np.linspace(-8 * DECADE, 0, count)  # the decades in which it starts to matter
    drop = LIKELIHOOD_DROP if objective.criterion.name == "likelihood" else ERROR_DROP
    rooms = np.minimum([point[i] - domain.low[i], domain.high[i] - point[i]], 3 * DECADE)
    directions, floor = np.outer([-1, 1], np.eye(len(point))[i]), objective.best_value - drop
    down, up = reach(objective, point, directions, rooms, floor, 2 if objective.costly else 31)
    return np.linspace(
        point[i] - min(1.3 * down, rooms[0]), point[i] + min(1.3 * up, rooms[1]), count
    )
