"""What is measured of a run: sums kept during the pass, and the scores made of them."""

import math
from typing import Any

from kfbench.engine.batch import Scoring
from kfbench.engine.estimate import Estimate, Report
from kfbench.engine.start_up import MeanSquare, StartUp
from kfbench.engine.step import Step, difference
from kfbench.engine.tallies import Tally, tallies
from kfbench.engine.whiteness import Whiteness
from kfbench.symbolic.expression import (
    Value,
    apply,
    equal,
    is_number,
    log,
    maximum,
    minimum,
    negate,
    real,
    sqrt,
    where,
)
from kfbench.symbolic.record import Variable, span, total, when
from kfbench.symbolic.tensors import Tensor, dot, tensor

DIVERGENCE_FACTOR = 1e6

Scores = dict[str, Value]


def any_seen(step: Step) -> Value:
    if not step.source.gaps:
        return True
    return total(real(step.seen(i)) for i in span(step.series)) > 0.0


def is_finite(m: Tensor) -> Value:
    return abs(total(m[i] for i in span(len(m)))) < math.inf


class RunningMeanSquare:
    """Of the errors on all rows."""

    def __init__(self) -> None:
        self.squared, self.count = Tally(), Variable()

    def add(self, t: Value, squared: Value, count: Value) -> None:
        self.squared.value += squared
        self.count.value += count

    def mean(self) -> Value:
        return self.squared.value / self.count.value


def mean_square(start_up: StartUp | None) -> MeanSquare | RunningMeanSquare:
    return MeanSquare(start_up) if start_up else RunningMeanSquare()


class Likelihood:
    """A logarithm a step would cost more than the filter, so this keeps the variances' product."""

    def __init__(self) -> None:
        self.values, self.penalty, self.stated = Variable(), Tally(), Variable()
        self.fraction, self.exponent = Tally(1.0), Tally(0)

    def add(self, report: Report, i: Value) -> None:
        self.values.value += 1.0
        if report.evidence is None:
            S, penalty = report.density(i)
            bits = apply("bits", self.fraction.value * S)
            self.fraction.value = apply("from_bits", bits & (2**52 - 1) | apply("bits", 1.0))
            self.exponent.value += bits >> 52
            self.penalty.value += penalty

    def total(self, gaussian: bool) -> Value:
        if not gaussian:
            return self.stated.value
        count = self.values.value
        log_det = log(self.fraction.value) + math.log(2) * (self.exponent.value - 1023.0 * count)
        deviance = count * math.log(2 * math.pi) + log_det + self.penalty.value
        return self.stated.value - 0.5 * deviance


class Predictions:
    """The scores of the one-step predictions. With `common`, also of the values that it marks."""

    def __init__(self, step: Step, rule: Scoring, common: bool, start_up: StartUp | None) -> None:
        self.scoring, self.binary, self.gaussian = rule, bool(step.system.density), True
        self.weighted = False
        self.likelihood, self.common = Likelihood(), Likelihood() if common else None
        self.mse = mean_square(start_up)
        self.surprise, self.trusted, self.wrong = Variable(), Variable(), Variable()
        self.whiteness = Whiteness(step.series, rule.lags) if rule.lags else None

    def add(self, report: Report) -> None:
        step, self.gaussian = report.step, report.evidence is None
        self.weighted = report.trust is not None or not self.gaussian  # else the penalty is the NIS
        misses = step.h.difference(step.y, report.prediction)
        for i in span(step.series):
            with when(step.seen(i) & step.finite(report.prediction_var[i])):
                self.mse.add(step.t, misses[i] * misses[i], 1.0)
            trust = 1.0 if report.trust is None else report.trust[i]
            with when(report.scored(i)):
                self.likelihood.add(report, i)
                self.surprise.value += _weighted(trust, report.surprise(i))
                self.trusted.value += trust
                if self.common:
                    with when(step.input("common")[i] > 0.0):
                        self.common.add(report, i)
            if self.whiteness:
                with when(step.seen(i)):
                    z = report.error[i] * sqrt(trust * report.precision[i])
                    self.whiteness.add(i, z, step.finite(report.variance[i]))
        with when(any_seen(step)):
            stated = report.correction.value if self.gaussian else report.evidence
            self.likelihood.stated.value += stated
            if self.common:
                self.common.stated.value += where(step.input("common")[0] > 0.0, stated, 0.0)
            if self.binary:
                self.wrong.value += where(report.prediction[0] > 0.5, 1.0 - step.y[0], step.y[0])

    def scores(self) -> Scores:
        observed, likelihood = self.likelihood.values.value, self.likelihood.total(self.gaussian)
        found = {
            "observed": observed,
            "prediction_mse": self.mse.mean(),
            "log_likelihood": likelihood,
            "nis": self.surprise.value / self.trusted.value
            if self.weighted
            else self.likelihood.penalty.value / observed,
        }
        if self.common:
            found["common_log_likelihood"] = self.common.total(self.gaussian)
            found["common_observed"] = self.common.values.value
        if self.binary:
            found["misclassification"] = self.wrong.value / observed
            found["log_loss"] = -likelihood / observed
        return found | (self.whiteness.ljung_box() if self.whiteness else {})


def _weighted(weight: Value, value: Value) -> Value:
    return where(weight > 0.0, weight * value, 0.0)


class Divergence:
    """The first step at which an estimate is not finite, or a prediction is absurdly far off."""

    def __init__(self) -> None:
        self.bound, self.started, self.step = Tally(math.inf), Variable(), Tally(math.inf)

    def add(self, estimate: Estimate, report: Report) -> None:
        step, worst, seen = report.step, Variable(), Variable()
        misses = step.h.difference(step.y, report.prediction)
        for i in span(step.series):
            with when(step.seen(i) & negate(report.resolving)):
                miss, seen.value = abs(misses[i]), 1.0
                worst.value = miss if step.series == 1 else maximum(miss, worst.value)
        lost = (worst.value > self.bound.value) | negate(is_finite(estimate.m))
        self.step.value = where(lost, minimum(self.step.value, real(step.t + 1)), self.step.value)
        with when(self.started.value < seen.value, rare=True):
            self.bound.value = DIVERGENCE_FACTOR * maximum(worst.value, step.input("largest y"))
            self.started.value = 1.0


def errors_of(step: Step, m: Tensor, rule: Scoring) -> Tensor:
    """The estimate less the target, in the states that have one."""
    periods = step.system.state_periods
    leading = rule.targets == tuple(range(len(rule.targets)))
    chosen = m[: len(rule.targets)] if leading else tensor([m[i] for i in rule.targets])
    return difference(chosen, step.input("target"), periods and [periods[i] for i in rule.targets])


def has_target(step: Step, gaps: bool) -> Value:
    return is_number(step.input("target")[0]) if gaps else True


class Errors:
    """The scores of the estimates against their target. `rule` holds recorded numbers."""

    def __init__(
        self, rule: Any, late: Value, gaps: bool, nees: bool, start_up: StartUp | None
    ) -> None:
        self.scoring, self.late_from, self.gaps, self.nees = rule, late, gaps, nees
        self.count, self.mse = Variable(), mean_square(start_up)
        self.late, self.late_squared, self.bias = Variable(), Tally(), tallies(len(rule.targets))
        # The rows with a target before the present streak, and its first step.
        self.before, self.start = Tally(), Variable(1.0)
        self.surprise, self.last_surprise = Tally(), Tally()

    def add(self, estimate: Estimate, step: Step) -> None:
        d = errors_of(step, estimate.m, self.scoring)
        squared, worst = dot(d, d), Variable(abs(d[0]))
        for i in span(1, len(d)):
            worst.value = maximum(worst.value, abs(d[i]))
        self.mse.add(step.t, squared, float(len(d)))
        if self.gaps:
            fresh = equal(self.before.value, self.count.value)
            self.start.value = where(fresh, real(step.t + 1), self.start.value)
        # Unless it must stay, a streak that has held can no longer be broken.
        goes_on = (worst.value <= self.scoring.tolerance) | (
            not self.scoring.stay and self._holds()
        )
        self.count.value += 1.0
        self.before.value = where(goes_on, self.before.value, self.count.value)
        if self.nees:
            self.last_surprise.value = surprise = estimate.mahalanobis(d)
            self.surprise.value += surprise
        with when(step.t >= self.late_from):
            self.late.value += 1.0
            self.late_squared.value += squared
            for i in span(len(d)):
                self.bias[i] += d[i]

    def _holds(self) -> Value:
        return self.before.value <= self.count.value - self.scoring.hold

    def scores(self) -> Scores:
        count, late, size = self.count.value, self.late.value, len(self.bias)
        start = self.start.value if self.gaps else self.before.value + 1.0
        # The mean square is the squared mean plus the fluctuation.
        squared_mean = total((self.bias[i] / late) * (self.bias[i] / late) for i in span(size))
        found = {
            "steps_to_converge": where(self._holds(), start, math.nan),
            "slow": real(2.0 * squared_mean > self.late_squared.value / late),
            "rmse": sqrt(self.mse.mean()),
            "final_rmse": sqrt(self.late_squared.value / (late * size)),
        }
        if self.nees:
            found["nees"] = self.surprise.value / (count * size)
            found["final_nees"] = self.last_surprise.value / size
            found["states"] = float(size)
        return found


COUNTS = ("observed", "common_observed", "slow", "states", "start_up")


def if_finite(found: Scores, m: Tensor) -> Scores:
    """A run that ends on no number has no scores, whichever of its states still have one."""
    finite = is_finite(m)
    return {k: v if k in COUNTS else where(finite, v, math.nan) for k, v in found.items()}


def concluded(found: Scores, divergence: Divergence, m: Tensor, steps: Value) -> Scores:
    found, diverged = if_finite(found, m), divergence.step.value < math.inf
    if "steps_to_converge" in found:
        found["steps_to_converge"] = where(diverged, math.nan, found["steps_to_converge"])
    at = where(diverged, divergence.step.value, math.nan)
    return {"diverged": real(diverged), "diverged_at": at, "steps": real(steps)} | found
