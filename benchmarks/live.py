"""A step of `live_filter` against one of filterpy, from Python, as rows of the comparisons."""

import numpy as np
from filterpy.kalman import KalmanFilter
from harness import Side, race

import kfbench

STEPS, DT, Q, R, P0 = 2000, 0.1, 0.5, 0.25, 10.0
TARGET = 10


def ours(rows):
    axes = len(rows[0])
    live = kfbench.live_filter(series=axes, model="constant_velocity", Q=Q, R=R, P0=P0)

    def run():
        for y in rows:
            live.predict(DT)
            live.update(y)
        return live.x

    return run


def theirs(rows):
    """Its matrices are made once, whereas kfbench works them out from each dt."""
    axes = len(rows[0])
    kalman, each = KalmanFilter(2 * axes, axes), np.eye(axes)
    kalman.F, kalman.H = np.kron([[1, DT], [0, 1]], each), np.kron([[1, 0]], each)
    kalman.Q = np.kron(Q * np.array([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]]), each)
    kalman.R, kalman.P = R * each, P0 * np.eye(2 * axes)

    def run():
        for y in rows:
            kalman.predict()
            kalman.update(y)
        return kalman.x.ravel()

    return run


def built(make, rows):
    """The filter is made in the first call, which so includes compiling."""
    made = []

    def run():
        made[:] = made or [make(rows)]
        return made[0]()

    return Side(run, STEPS)


def live(scratch):
    for axes in (1, 3):
        rows = list(np.random.default_rng(0).normal(size=(STEPS, axes)).cumsum(axis=0))
        sides = built(ours, rows), built(theirs, rows)
        np.testing.assert_allclose(sides[0].answer, sides[1].answer, rtol=1e-9)
        work = f"`live_filter`, {2 * axes} states, predict and update from Python"
        yield work, "filterpy", *race(*sides), TARGET
