from kfbench.basics.components import REQUIRED, param, register
from kfbench.basics.values import Variance
from kfbench.engine.estimate import Estimate, Report
from kfbench.engine.filter import Filter
from kfbench.engine.step import Step
from kfbench.models.base import System
from kfbench.symbolic.expression import divide, where
from kfbench.symbolic.record import span, when
from kfbench.symbolic.tensors import dot


@register("lms")
class LeastMeanSquares(Filter):
    """Steepest descent on the squared error, with a fixed learning rate.

    update:   m = m + rate x (y - x . m), with rate / (x . x) if normalized
    """

    rate: Variance = param(REQUIRED, "The learning rate.")
    normalized: bool = param(False, "Divide the rate by x . x.")

    lane_keys = ("rate",)
    gives_variance = False
    one_series = True

    def update(self, estimate: Estimate, step: Step) -> Report:
        h = step.h.tangent(estimate.m)
        report, x = Report(step, h.value), h.slope[0]
        with when(step.seen(0)):
            error, power = step.h.difference(step.y, h.value)[0], dot(x, x)
            normalized = where(power > 0.0, divide(self.rate, power), 0.0)
            rate = report.rate.value = normalized if self.normalized else self.rate
            for i in span(step.states):
                report.gain[i] = rate * x[i]
                estimate.m[i] += report.gain[i] * error
        return report

    @classmethod
    def suits(cls, system: System) -> bool:
        return super().suits(system) and system.f.stands_still
