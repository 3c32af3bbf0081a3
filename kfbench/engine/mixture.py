"""The estimate of a filter that keeps a Gaussian for each of several modes."""

import numpy as np

from kfbench.engine.diffuse import Marginal, first_gaussian
from kfbench.engine.estimate import Estimate
from kfbench.engine.gaussian import Gaussian
from kfbench.engine.linearisation import difference
from kfbench.engine.step import Timestep
from kfbench.maths.factors import Factors
from kfbench.symbolic.expression import Value
from kfbench.symbolic.tensors import Vector, tensor, vector


class Mixture(Estimate):
    """A Gaussian and a chance for each mode. m and P are their moments together."""

    modes: list[Gaussian]

    def __init__(self, step: Timestep, count: int) -> None:
        self.steps = [step.in_mode(f"modes.{k + 1}") for k in range(count)]
        everything = [list(range(step.states))]  # mixing ties all states together
        self.modes = [first_gaussian(step, everything) for _ in range(count)]
        self.periods = step.system.state_periods
        whole = Gaussian(step, step.first_estimate(), step.prior())
        super().__init__(whole.m, whole.P)
        self.chances = self.extras["mode"] = tensor([1 / count] * count)

    def resume(self, step: Timestep) -> None:
        self.steps = [step.in_mode(each.mode) for each in self.steps]

    def marginal(self) -> Estimate:
        """Of an unknown start, what the first mode has not yet settled stands for all."""
        first = self.modes[0].marginal()
        if not isinstance(first, Marginal):
            return self
        return Marginal(self.m, self.P, first.extra, first.columns, first.weights)

    def mixed(self, weights: list[Value]) -> tuple[Vector, Factors]:
        """The mean and the covariance of the modes, in these shares."""
        n = len(self.m)
        means = [mode.marginal().m.copy() for mode in self.modes]
        for mean in means[1:]:
            turned = difference(mean, means[0], self.periods)
            for i in np.flatnonzero(self.periods).tolist():
                mean[i] = means[0][i] + turned[i]
        parts = list(zip(weights, means, strict=True))
        m = vector(n, lambda i: sum(w * mean[i] for w, mean in parts))
        P = Factors.zero(n)
        for w, mode in zip(weights, self.modes, strict=True):
            P.add(mode.P, w)
        for w, mean in parts:
            P.add_rank_one(w, vector(n, lambda i: mean[i] - m[i]))
        return m, P

    def combine(self) -> None:
        self.m[:], P = self.mixed(list(self.chances))
        self.P.assign(P)
