from dataclasses import replace

import numpy as np

from kfbench.basics.components import REQUIRED, param, register
from kfbench.basics.errors import InputError
from kfbench.basics.values import Array, Covariance, NumberOrAuto
from kfbench.engine import lanes, numbers
from kfbench.engine.batch import Batch, Outcome, Scoring, Trace, gather
from kfbench.engine.estimate import Innovation
from kfbench.engine.filter import GaussianFilter
from kfbench.engine.gaussian import Gaussian
from kfbench.engine.step import Timestep
from kfbench.models.base import System
from kfbench.symbolic.record import span

REDUCTION = 0.5
SEARCH = (-40.0, 20.0)  # log of rho x . x


@register("skagen")
class Skagen(GaussianFilter[Gaussian]):
    """A Kalman filter in which only the ratio of Q to R is chosen.

    As `kalman`, with Q = rho R I and a first covariance of P0 R, so that R does not move the
    estimates. `auto` finds, for each run, the rho at which the squared errors after the updates
    sum to half of those before them.
    """

    rho: NumberOrAuto = param(REQUIRED, "Q / R.")
    R: Covariance = param(1.0, "Measurement noise variance.")

    lane_keys = ("rho",)
    one_series = True

    def start(self, step: Timestep) -> Gaussian:
        estimate: Gaussian = super().start(step)
        for i in span(step.states):
            estimate.P.D[i] *= step.measurement_noise(estimate.m).variances[0]
        return estimate

    def predict(self, estimate: Gaussian, step: Timestep) -> None:
        estimate.move(step, step.f.tangent(estimate.m))
        estimate.disturb(
            step.isotropic_noise(self.rho * step.measurement_noise(estimate.m).variances[0])
        )

    def update(self, estimate: Gaussian, step: Timestep) -> Innovation:
        return estimate.update(step, step.h.tangent(estimate.m), step.measurement_noise(estimate.m))

    def check(self, batch: Batch) -> None:
        if not batch.numbers("R").all():
            raise InputError("is the unit of Q and P0 here, so it must be above 0.", "R")

    def cost(self, system: System) -> float:
        return super().cost(system) * (40 if self.rho == "auto" else 1)

    def last_noise(self, batch: Batch, trace: Trace, scores: dict[str, float]) -> dict[str, Array]:
        R = super().last_noise(batch, trace, scores)["R"]
        rho = scores["chosen_rho"] if self.rho == "auto" else batch.inputs["rho"].item()
        return {"Q": rho * R * np.eye(batch.system.states), "R": R}

    def run(self, batch: Batch) -> Outcome:
        return gather(batch, self._run_auto) if self.rho == "auto" else lanes.run(batch)

    def _run_auto(self, batch: Batch) -> Outcome:
        from scipy.optimize import brentq

        batch = replace(batch, filter=self.model_copy(update={"rho": 0.0}))
        probe = replace(batch, scoring=Scoring(), keep=("steps",))
        y, R = batch.y[0, :, 0], batch.numbers("R")[0, 0].ravel()
        power = np.mean(numbers.equations(batch)[0] ** 2) or 1.0

        def with_rho(batch: Batch, rho: float) -> Outcome:
            return lanes.run(batch.given({"rho": np.full((1, 1, 1), rho)}))

        def excess(log_rho: float) -> float:
            trace = with_rho(probe, np.exp(log_rho) / power).trace
            S = trace["prediction_var"][0, :, 0]
            before = np.where(np.inf > S, y - trace["prediction"][0, :, 0], 0)
            return float(np.nansum((before * R / S) ** 2) - REDUCTION * np.nansum(before**2))

        if excess(SEARCH[0]) <= 0:  # P0 alone already halves the error
            rho = 0.0
        elif excess(SEARCH[1]) >= 0:  # the errors are where x = 0, out of any update's reach
            rho = np.exp(SEARCH[1]) / power
        else:
            rho = np.exp(brentq(excess, *SEARCH, xtol=1e-9)) / power
        outcome = with_rho(batch, rho)
        return replace(outcome, scores=outcome.scores | {"chosen_rho": np.array([[rho]])})
