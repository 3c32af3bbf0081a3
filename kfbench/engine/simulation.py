"""Series drawn from a model: the time loop, with noise added in place of estimates corrected."""

from dataclasses import replace

from kfbench.basics.values import Array
from kfbench.engine import lanes
from kfbench.engine.batch import Batch, Scoring
from kfbench.engine.estimate import Estimate, Report
from kfbench.engine.filter import Filter
from kfbench.engine.step import Step
from kfbench.maths.factors import Factors
from kfbench.maths.streams import Purpose, Streams
from kfbench.symbolic.expression import sqrt
from kfbench.symbolic.record import span
from kfbench.symbolic.tensors import Tensor, zeros


def _disturb(x: Tensor, noise: Factors, normals: Tensor) -> Tensor:
    for j in span(noise.n):
        shock = sqrt(noise.D[j]) * normals[j]
        x[j] += shock
        for i in span(0 if noise.U is None else j):
            x[i] += noise.U[i, j] * shock
    return x


class Simulation(Filter):
    gives_variance = False

    def start(self, step: Step) -> Estimate:
        return Estimate(_disturb(step.first_estimate(), step.prior(), step.input("first shocks")))

    def predict(self, estimate: Estimate, step: Step) -> None:
        estimate.m[:] = _disturb(step.f(estimate.m), step.Q, step.input("shocks"))

    def update(self, estimate: Estimate, step: Step) -> Report:
        normals = step.input("shocks")[step.states :]
        y = _disturb(step.h(estimate.m), Factors.of(step.R.matrix()), normals)
        return Report(step, step.h.difference(y, zeros(step.series)))


def simulate(batch: Batch) -> tuple[Array, Array]:
    """y and the states, each (replicate, sample, ...)."""
    n, m, streams = batch.system.states, batch.system.series, Streams(batch.seed, Purpose.DATA)
    normals = streams.normals(batch.replicates, batch.steps + 1, n + m)[None]
    batch = batch.given({"first shocks": normals[:, :, :1], "shocks": normals[:, :, 1:]})
    rule = Scoring(outputs=frozenset({"steps", "prediction", "state"}))
    trace = lanes.run(replace(batch, filter=Simulation(), scoring=rule, keep=("steps",))).trace
    return trace["prediction"], trace["state"]
