from typing import Annotated, Any, ClassVar

from pydantic import model_validator

from kfbench.basics.components import REQUIRED, param, register
from kfbench.basics.errors import InputError
from kfbench.basics.values import Covariance, Number, Window, checked, covariance, is_relative
from kfbench.engine.batch import Batch
from kfbench.engine.estimate import Innovation
from kfbench.engine.filter import E, GaussianFilter
from kfbench.engine.gaussian import Gaussian
from kfbench.engine.linearisation import BoundFunction, Linearisation
from kfbench.engine.outliers import PATIENCE, Outliers
from kfbench.engine.settings import bind_input_noise
from kfbench.engine.step import Timestep
from kfbench.maths.factors import Factors
from kfbench.models.base import System
from kfbench.models.entries import Entries
from kfbench.models.scope import Scope
from kfbench.symbolic.labels import SERIES, STATE, label
from kfbench.symbolic.record import remark


def _variances(value: Any) -> Any:
    if not isinstance(value, dict) or is_relative(value):
        raise ValueError("must map the inputs to their variances, like {gyro: 1e-4}.")
    return covariance(value)


def labelled_noise(step: Timestep, estimate: Gaussian) -> Factors:
    """The step's Q, with names for exported source."""
    Q = step.process_noise(estimate.m)
    label(Q.D, "Q" if Q.U is None else "Q_D", STATE)
    label(Q.U, "Q_U", STATE, STATE)
    return Q


class KalmanFamily(GaussianFilter[E]):
    """The filters that can smooth, and can screen out wild values."""

    Q: Covariance = param(REQUIRED, "Process noise covariance.")
    R: Covariance = param(REQUIRED, "Measurement noise covariance.")
    input_noise: Annotated[Any, checked(_variances, "variances by name", "object")] = param(
        None, "`{column: variance}` of the inputs of f. It adds to Q, which may then be left out."
    )
    smooth: bool = param(False, "Add the smoother.")
    outliers: Number | None = param(None, "The share of the values that are wild.", ge=0, lt=1)
    patience: Window | None = param(
        None, f"The rejections in a row after which a jump is followed. Default: {PATIENCE}."
    )

    lane_keys: ClassVar[tuple[str, ...]] = ("outliers", "patience")
    exportable = True

    @model_validator(mode="before")
    @classmethod
    def _no_other_noise(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.get("input_noise") and keys.get("Q") is None:
            return keys | {"Q": 0}
        return keys

    @classmethod
    def lane_parameters(cls) -> set[str]:
        return super().lane_parameters() | {"input_noise"}

    def bind(self, scope: Scope, system: System) -> dict[str, Entries]:
        return bind_input_noise(scope, system, self.input_noise) if self.input_noise else {}

    @property
    def smooths(self) -> bool:
        return self.smooth

    @property
    def rejects_outliers(self) -> bool:
        return self.outliers is not None

    def check(self, batch: Batch) -> None:
        super().check(batch)
        if self.rejects_outliers and batch.system.density:
            raise InputError("is for measurements, and this y is 0 or 1. Remove it.", "outliers")

    def cost(self, system: System) -> float:
        passes = 5 if self.smooth else 1
        return super().cost(system) * passes * (3 if self.rejects_outliers else 1)

    def extra_traces(self, system: System) -> dict[str, int]:
        traces: dict[str, int] = {}
        if self.smooth:
            traces |= {"smooth": system.states, "smooth_var": system.states}
        if self.rejects_outliers:
            traces |= {"outlier": system.series, "jump": system.series}
        return traces


@register("kalman")
class Kalman(KalmanFamily[Gaussian]):
    """The Kalman filter.

    predict:  m = A m + b            P = A P A' + Q
    update:   S = C P C' + R         K = P C' / S
              m = m + K (y - C m)    P = P - K S K'
    smooth:   J = P A' / P(t+1|t)    m = m + J (m(t+1|T) - m(t+1|t))
              P = P + J (P(t+1|T) - P(t+1|t)) J'
    """

    def start(self, step: Timestep) -> Gaussian:
        estimate = super().start(step)
        if self.outliers is not None:
            estimate.screen = outliers = Outliers(self.outliers, self.patience, step.series)
            estimate.extras |= outliers.traces
        return estimate

    def predict(self, estimate: Gaussian, step: Timestep) -> None:
        Q = labelled_noise(step, estimate)
        remark("m = f(m), P = F P F'")
        estimate.move(step, self.linearise(step.f, estimate))
        remark("P = P + Q")
        estimate.disturb(Q)

    def update(self, estimate: Gaussian, step: Timestep) -> Innovation:
        remark("The prediction h(m), and its slope H")
        h = self.linearise(step.h, estimate)
        innovation = estimate.update(step, h, step.measurement_noise(estimate.m))
        label(innovation.trust, "trust", SERIES)
        return innovation

    def linearise(self, g: BoundFunction, estimate: Gaussian) -> Linearisation:
        return g.tangent(estimate.m)
