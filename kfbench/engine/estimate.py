"""What a filter carries from row to row, and what it tells of each."""

import math

from kfbench.engine.step import Step
from kfbench.maths.factors import Factors, reciprocal, smallest
from kfbench.symbolic.expression import Value, log, where
from kfbench.symbolic.record import Variable, span, when
from kfbench.symbolic.tensors import Tensor, zeros

ROUNDING = 1e-9  # relative to y: an exact prediction may miss by this much


class Estimate:
    """A mean, a covariance if the filter keeps one, and values of its `own` to trace."""

    def __init__(self, m: Tensor, P: Factors | None = None) -> None:
        self.m = m
        self.P: Factors = P  # type: ignore[assignment]
        self.own: dict[str, Tensor] = {}

    def marginal(self) -> "Estimate":
        """The estimate to report. It differs while m and P leave out an unknown start."""
        return self

    def variances(self) -> Tensor:
        return self.P.variances()

    def covariance(self) -> Tensor:
        return self.P.covariance()

    def mahalanobis(self, d: Tensor) -> Value:
        return self.P.mahalanobis(d)


class Report:
    """A row's prediction and how it missed. It may use only what was known before y."""

    def __init__(self, step: Step, prediction: Tensor) -> None:
        self.step, self.prediction, m = step, prediction, step.series
        self.prediction_var = zeros(m)
        # Of each series, given the series before it.
        self.error, self.variance, self.precision = zeros(m), zeros(m), zeros(m)
        self.gain, self.rate = zeros(step.states), Variable()  # gain = rate P x
        self.noisy = False  # no variance can be 0
        self.trust: Tensor | None = None  # the chance that each value is not wild
        self.penalty: Tensor | None = None  # in place of error^2 / variance, in the density
        self.evidence: Value = None  # the log density of y, if the errors do not give it
        self.resolving: Value = False  # whether the row bears on an unknown start
        self.correction = Variable()  # which such a row may add to the log density

    def missed(self, i: Value, error: Value, variance: Value, precision: Value = None) -> None:
        self.error[i], self.variance[i] = error, variance
        self.precision[i] = reciprocal(variance) if precision is None else precision

    def separately(self, variances: Tensor) -> None:
        """Each series by itself, for a filter whose predictions are not Gaussian."""
        errors, self.prediction_var = (
            self.step.h.difference(self.step.y, self.prediction),
            variances,
        )
        for i in span(self.step.series):
            self.missed(i, errors[i], variances[i])

    def scored(self, i: Value) -> Value:
        """A value that was predicted with infinite variance adds nothing to any score."""
        return self.step.seen(i) & self.step.finite(self.variance[i])

    def _certain(self, i: Value) -> Value:
        return not self.noisy and self.variance[i] < smallest()

    def surprise(self, i: Value) -> Value:
        """The squared standardised error. With no variance it is either nothing or impossible."""
        e = self.error[i]
        impossible = where(abs(e) > ROUNDING * abs(self.step.y[i]), math.inf, 0.0)
        return where(self._certain(i), impossible, e * self.precision[i] * e)

    def density(self, i: Value) -> tuple[Value, Value]:
        """S and z^2, of the density exp(-z^2 / 2) / sqrt(2 pi S)."""
        S = where(self._certain(i), 0.5 / math.pi, self.variance[i])
        return S, self.surprise(i) if self.penalty is None else self.penalty[i]

    def log_evidence(self) -> Value:
        if self.evidence is not None:
            return self.evidence
        found = Variable(self.correction.value)
        for i in span(self.step.series):
            with when(self.scored(i)):
                S, penalty = self.density(i)
                found.value -= 0.5 * (log(2 * math.pi * S) + penalty)
        return found.value
