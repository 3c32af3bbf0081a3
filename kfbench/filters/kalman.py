from typing import ClassVar

from kfbench.basics.components import REQUIRED, param, register
from kfbench.basics.errors import InputError
from kfbench.basics.values import Covariance, Number, Window
from kfbench.engine.batch import Batch
from kfbench.engine.estimate import Report
from kfbench.engine.filter import GaussianFilter
from kfbench.engine.gaussian import Gaussian
from kfbench.engine.outliers import PATIENCE, Outliers
from kfbench.engine.step import Line, Map, Step
from kfbench.models.base import System
from kfbench.symbolic.record import remark


@register("kalman")
class Kalman(GaussianFilter):
    """The Kalman filter.

    predict:  m = A m + b            P = A P A' + Q
    update:   S = C P C' + R         K = P C' / S
              m = m + K (y - C m)    P = P - K S K'
    smooth:   J = P A' / P(t+1|t)    m = m + J (m(t+1|T) - m(t+1|t))
              P = P + J (P(t+1|T) - P(t+1|t)) J'
    """

    Q: Covariance = param(REQUIRED, "Process noise covariance.")
    R: Covariance = param(REQUIRED, "Measurement noise covariance.")
    smooth: bool = param(False, "Add the RTS smoother.")
    outliers: Number | None = param(None, "The share of the values that are wild.", ge=0, lt=1)
    patience: Window | None = param(
        None, f"The rejections in a row after which a jump is followed. Default: {PATIENCE}."
    )

    lane_keys: ClassVar[tuple[str, ...]] = ("outliers", "patience")

    @property
    def smooths(self) -> bool:
        return self.smooth

    def start(self, step: Step) -> Gaussian:
        estimate: Gaussian = super().start(step)
        if self.outliers is not None:
            patience = float(PATIENCE) if self.patience is None else self.patience
            estimate.screen = outliers = Outliers(self.outliers, patience, step.series)
            estimate.own |= {"outlier": outliers.wild, "jump": outliers.jump}
        return estimate

    def predict(self, estimate: Gaussian, step: Step) -> None:
        remark("m = f(m), P = F P F'")
        estimate.move(step, self.linearise(step.f, estimate))
        remark("P = P + Q")
        estimate.disturb(step.Q)

    def update(self, estimate: Gaussian, step: Step) -> Report:
        remark("The prediction h(m), and its slope H")
        return estimate.update(step, self.linearise(step.h, estimate), step.noise(estimate.m))

    def linearise(self, g: Map, estimate: Gaussian) -> Line:
        return g.tangent(estimate.m)

    def check(self, batch: Batch) -> None:
        super().check(batch)
        if self.outliers is not None and batch.system.density:
            raise InputError("is for measurements, and this y is 0 or 1. Remove it.", "outliers")

    def cost(self, system: System) -> float:
        return (
            super().cost(system) * (5 if self.smooth else 1) * (1 if self.outliers is None else 3)
        )

    def own_traces(self, system: System) -> dict[str, int]:
        traces: dict[str, int] = {}
        if self.smooth:
            traces |= {"smooth": system.states, "smooth_var": system.states}
        if self.outliers is not None:
            traces |= {"outlier": system.series, "jump": system.series}
        return traces
