"""The two ways to a tuning, a search and EM, and what may be said of where each ends."""

from dataclasses import dataclass, field

import numpy as np

from kfbench.basics.errors import InputError
from kfbench.basics.values import Array
from kfbench.tuning import em, search
from kfbench.tuning.coordinates import BOUND, DECADE, Values
from kfbench.tuning.objective import Objective
from kfbench.tuning.rescaling import unseen_factor

SHORT_OF_THE_PEAK = 0.01  # in log-likelihood
NEAR_A_COLLAPSE = 1.0  # likewise: EM creeps towards a variance of 0, and never arrives
TELLING = 20  # iterations of EM, fewer than which say nothing of where it is heading
CHECKING = 1000  # iterations of the search that checks EM


@dataclass(frozen=True)
class Optimum:
    values: Values  # of one point
    peak: Array  # the coordinates of the maximum, which for EM is only near the values
    gone: np.ndarray  # the coordinates that have collapsed
    status: str
    iterations: int
    path: dict[str, np.ndarray] = field(default_factory=dict)
    shortfall: float | None = None
    rescaled: bool = False


def by_search(objective: Objective) -> Optimum:
    theta, iterations, reached = search.maximise(objective)
    height, gone = _vanishing(objective, theta)
    _require_possible(objective, height)
    if gone.any():
        at_zero = np.where(gone, -np.inf, theta)
        if objective.at(at_zero)[0] >= height - 1e-4:
            theta = at_zero
        elif objective.name == "likelihood":  # 0 itself is impossible, as for a constant series
            theta = np.where(gone, objective.coordinates.low, theta)
        else:  # each alone may go, but not all together
            gone[:] = False
    shift = None if objective.name == "likelihood" else unseen_factor(objective, theta)
    theta = theta if shift is None else theta + shift
    status = "iteration_limit" if not reached else "collapsed" if gone.any() else "converged"
    values = objective.coordinates.decode(theta[None])
    return Optimum(values, theta, gone, status, iterations, rescaled=shift is not None)


def by_em(objective: Objective) -> Optimum:
    """EM cannot tell a maximum from a plateau or a saddle, so a search says where it has got to."""
    coordinates = objective.coordinates
    history, heights, exhausted = em.iterate(objective)
    _require_possible(objective, heights[-1])
    values, iterations = history[-1], len(history) - 1
    theta = coordinates.encode({name: each[0] for name, each in values.items()})
    by_entry = np.vstack([coordinates.entries(point) for point in history]).T
    path = {"iteration": np.arange(len(heights)), "log_likelihood": np.array(heights)}
    path |= dict(zip(coordinates.labels, by_entry, strict=True))
    nothing = np.zeros(len(theta), bool)
    if exhausted and iterations < TELLING:
        return Optimum(values, theta, nothing, "iteration_limit", iterations, path)

    nearest = search.polish(objective, search.Peak(theta, 0, False), CHECKING).theta
    near, gone = _vanishing(objective, nearest)
    highest = max(near, float(objective.at(search.maximise(objective, CHECKING).theta)[0]))
    shortfall = max(0.0, highest - heights[-1])
    if gone.any() and highest - near <= SHORT_OF_THE_PEAK and shortfall < NEAR_A_COLLAPSE:
        peak = np.where(gone, coordinates.low, nearest)
        return Optimum(values, peak, gone, "collapsed", iterations, path, shortfall)
    if shortfall <= SHORT_OF_THE_PEAK:
        status = "iteration_limit" if exhausted else "converged"
    else:  # at its present pace, would ten times the iterations get there?
        hopeful = exhausted and 10 * iterations * (heights[-1] - heights[-2]) > shortfall
        status = "iteration_limit" if hopeful else "stalled"
    return Optimum(values, nearest, nothing, status, iterations, path, shortfall)


def _vanishing(objective: Objective, theta: Array) -> tuple[float, np.ndarray]:
    """The height, and the variances that the data would rather have smaller, all the way down."""
    gone = objective.coordinates.may_vanish.copy()
    down = DECADE * np.array([0, 0.3, 1, 3, 8])[:, None] * np.eye(len(theta))[gone, None]
    found = objective.at(np.vstack([theta, *(theta - down)]))
    heights = found[1:].reshape(down.shape[:2])
    rising = (heights[:, 1:] >= heights[:, :-1] - search.NEGLIGIBLE).all(axis=1)
    gone[gone] = rising | (theta[gone] <= DECADE - BOUND)
    return float(found[0]), gone


def _require_possible(objective: Objective, height: float) -> None:
    if not np.isfinite(height):
        with objective.plan.locating():
            raise InputError(
                "the data is impossible under these settings, or the filter diverges on it. "
                "Start R above 0, and check the model with `kfbench run`.",
                "filter",
            )
