import numpy as np

from kfbench.basics.components import REQUIRED, param, register
from kfbench.basics.values import Array, Covariance
from kfbench.engine.adaptation import Adapting, AdaptiveFilter
from kfbench.engine.batch import Batch, Trace
from kfbench.engine.estimate import Report
from kfbench.engine.settings import require_one_number
from kfbench.engine.step import Step
from kfbench.models.base import System
from kfbench.symbolic.expression import divide
from kfbench.symbolic.record import when
from kfbench.symbolic.tensors import tensor


@register("jazwinski_q")
class JazwinskiQ(AdaptiveFilter):
    """A Kalman filter that raises Q = q I when its errors are larger than it expects.

    adapt:    q = alpha q + (1 - alpha) max(0, (e² - R - x' P x) / (x . x))
    predict:  P = P + q I
    update:   as `kalman`

    The step is scored with the q from before it.
    """

    Q: Covariance = param(0.0, "Where q starts: one number.")
    R: Covariance = param(REQUIRED, "Measurement noise variance.")

    def start(self, step: Step) -> Adapting:
        estimate = Adapting(step, self.average(step, "Q"))
        S = estimate.error_and_variance(step)[1] + step.R.variances[0]
        starts = {"q": estimate.noise.now.value, "var_without_q": S, "var_with_q": S}
        estimate.own = {name: tensor([value]) for name, value in starts.items()}
        return estimate

    def predict(self, estimate: Adapting, step: Step) -> None:
        estimate.gaussian.move(step, step.f.tangent(estimate.m))
        q, own, (e, from_state) = estimate.noise, estimate.own, estimate.error_and_variance(step)
        power = step.evenly(1.0).variance_along(step.h.tangent(estimate.m).slope[0])
        S = own["var_without_q"][0] = from_state + step.R.variances[0]
        own["var_with_q"][0] = S + q.now.value * power
        with when(step.seen(0) & (power > 0.0)):
            q.add(divide(e * e - S, power))
        own["q"][0] = q.now.value
        estimate.gaussian.disturb(step.evenly(q.now.value))

    def update(self, estimate: Adapting, step: Step) -> Report:
        report = estimate.gaussian.update(step, step.h.tangent(estimate.m), step.R)
        with_old_q = estimate.own["var_with_q"].copy()
        with when(step.seen(0)):
            estimate.own["var_with_q"][0] = report.variance[0]
        report.separately(with_old_q)
        return report

    def check(self, batch: Batch) -> None:
        require_one_number(batch, "Q")

    def own_traces(self, system: System) -> dict[str, int]:
        return dict.fromkeys(("q", "var_without_q", "var_with_q"), 0)

    def last_noise(self, batch: Batch, trace: Trace, scores: dict[str, float]) -> dict[str, Array]:
        Q = trace["q"][-1] * np.eye(batch.system.states)
        return super().last_noise(batch, trace, scores) | {"Q": Q}
