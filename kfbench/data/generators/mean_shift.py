from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, model_validator

from kfbench.basics.components import REQUIRED, param, register
from kfbench.basics.values import Length, Variance, Vector, listed, schema, steps_of
from kfbench.data.generator import Generator, one_each
from kfbench.data.series import Series


@register("mean_shift")
class MeanShiftGenerator(Generator):
    """A mean that jumps between levels, observed with noise."""

    levels: Vector = param(REQUIRED, "The means, in order.")
    lengths: Annotated[
        list[Length], BeforeValidator(listed), schema("counts", "integer", "array")
    ] = param(REQUIRED, "Samples at each level, or one count for all.")
    noise_variance: Variance = param(1.0, "Variance of the noise.")

    @model_validator(mode="after")
    def _fits(self) -> "MeanShiftGenerator":
        steps_of(sum(one_each(self.lengths, self.levels, "lengths", "levels")))
        return self

    def draw(self, rng: np.random.Generator) -> Series:
        level = np.repeat(self.levels, self.lengths)
        noise = self.noise_variance**0.5 * rng.standard_normal(len(level))
        return Series(level + noise, truth=level)

    def implied_model(self) -> dict[str, Any]:
        return {"type": "local_level"}

    def true_noise(self) -> dict[str, Any]:
        return {"R": self.noise_variance}
