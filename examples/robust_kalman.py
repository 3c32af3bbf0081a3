"""A plugin: a Kalman filter that shrugs off outliers, and a series that has some.

kfbench run examples/robust_kalman.yaml --plugin examples/robust_kalman.py
"""

from collections.abc import Iterable, Iterator

import numpy as np

import kfbench
from kfbench import Belief, Covariance, Step, param


@kfbench.register("robust_kalman")
class RobustKalman(kfbench.PythonFilter):
    """A Kalman filter that lets no innovation count for more than `limit` standard deviations."""

    Q: Covariance = param(..., "Process noise covariance.")
    R: Covariance = param(..., "Measurement noise variance.")
    P0: Covariance = param(1.0, "Covariance of the first estimate.")
    limit: float = param(2.0, "Where innovations are clipped.", gt=0)

    gives_variance = one_series = True

    def estimates(self, state: np.ndarray, steps: Iterable[Step]) -> Iterator[Belief]:
        P = self.P0
        for step in steps:
            state, P = step.A @ state + step.b, step.A @ P @ step.A.T + self.Q
            S = step.C @ P @ step.C.T + self.R
            if not np.isnan(step.y[0]):
                bound, K = self.limit * np.sqrt(S[0]), P @ step.C.T / S
                state = state + K @ np.clip(step.y - step.C @ state, -bound, bound)
                P = P - K @ S @ K.T
            yield Belief(state, P, S)


@kfbench.register("spiky_level")
class SpikyLevel(kfbench.Generator):
    """A random walk seen through unit noise, of which a share is ten times as large."""

    length: int = param(200, "Number of samples.", ge=1)
    share: float = param(0.05, "Share of outliers.", ge=0, le=1)

    def draw(self, rng: np.random.Generator) -> kfbench.Series:
        level = rng.normal(0, 0.3, self.length).cumsum()
        noise = rng.normal(0, np.where(rng.random(self.length) < self.share, 10, 1))
        return kfbench.Series(y=level + noise, truth=level)
