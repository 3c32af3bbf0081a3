from typing import Literal

from kfbench.basics.components import param, register
from kfbench.basics.values import Number
from kfbench.engine.cloud import LANES, Cloud
from kfbench.engine.estimate import Innovation
from kfbench.engine.step import Timestep
from kfbench.filters.sis import ImportanceSampling
from kfbench.maths.draws import uniform
from kfbench.maths.resampling import resample
from kfbench.symbolic.elementwise import log
from kfbench.symbolic.expression import apply
from kfbench.symbolic.record import loop, when
from kfbench.symbolic.tensors import lane


@register("sir")
class ImportanceResampling(ImportanceSampling):
    """Sequential importance resampling: the bootstrap particle filter.

    predict, update:  as `sis`
    resample:         if 1 / sum of w_k² <= ess_threshold N, draw N particles by weight, and
                      set every w_k to 1 / N

    The estimate and the effective sample size are taken before resampling.
    """

    resampling: Literal["systematic", "stratified", "residual", "multinomial"] = param(
        "systematic", "How the particles are drawn."
    )
    ess_threshold: Number = param(
        1.0, "Share of N. 1 resamples at every step, 0 never.", ge=0, le=1
    )

    lane_keys = ("ess_threshold",)

    def update(self, cloud: Cloud, step: Timestep) -> Innovation:
        innovation = super().update(cloud, step)
        due = step.any_seen() & (cloud.extras["ess"][0] <= self.ess_threshold * cloud.count)
        with when(apply("lane_first", due)):
            # From a stream of their own, so that the particles' noise is that of `sis`.
            key = -cloud.key
            first = step.t * (cloud.vectors + 1) * LANES
            draws = cloud.allocate()
            for k in loop(0, cloud.vectors + 1):
                counter = first if self.resampling == "systematic" else first + k * LANES + lane()
                u = uniform(key, counter)
                draws[k] = u if self.resampling in ("systematic", "stratified") else -log(u)
            picks = resample(self.resampling, cloud.count, cloud.weights.flat(), draws.flat())
            cloud.copy_from(picks)
        return innovation
