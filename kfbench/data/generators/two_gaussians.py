from functools import cached_property
from typing import Any

import numpy as np
from pydantic import field_validator

from kfbench.basics.components import REQUIRED, param, register
from kfbench.basics.shapes import covariance_matrix
from kfbench.basics.values import Array, FixedCovariance, Length, Matrix
from kfbench.data.generator import Generator
from kfbench.data.series import Series
from kfbench.maths.ud import square_root


@register("two_gaussians")
class TwoGaussiansGenerator(Generator):
    """Points from two equally likely classes with a common covariance.

    The log odds of class 1 are exactly linear in x, so the true state is known: inverse(covariance)
    (mean 1 - mean 0), and an intercept unless the means lie either side of the origin.
    """

    means: Matrix = param(REQUIRED, "Two rows: the means of class 0 and of class 1.")
    covariance: FixedCovariance = param(1.0, "Of the points in each class.")
    length: Length = param(REQUIRED, "Number of points.")

    @field_validator("means")
    @classmethod
    def _two(cls, means: list[list[float]]) -> list[list[float]]:
        if len(means) != 2:
            raise ValueError("needs two rows, such as [[-1, 1], [1, -1]].")
        return means

    @cached_property
    def _root_and_truth(self) -> tuple[Array, Array | None]:
        zero, one = np.array(self.means)
        covariance = covariance_matrix(self.covariance, len(zero), "data.covariance")
        root = square_root(covariance)
        if not root.diagonal().all():
            return root, None
        slopes = np.linalg.solve(covariance, one - zero)
        return root, np.append(slopes, -slopes @ (one + zero) / 2)[None]

    def draw(self, rng: np.random.Generator) -> Series:
        root, truth = self._root_and_truth
        y = rng.integers(2, size=self.length)
        x = np.array(self.means)[y] + rng.standard_normal((self.length, len(root))) @ root.T
        return Series(y.astype(float), x, truth)

    def implied_model(self) -> dict[str, Any]:
        return {"type": "logistic", "intercept": bool(np.sum(self.means, axis=0).any())}
