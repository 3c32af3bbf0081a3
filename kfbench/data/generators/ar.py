from typing import Any

import numpy as np

from kfbench.basics.components import REQUIRED, param, register
from kfbench.basics.values import Length, Variance, Vector
from kfbench.data.generator import Generator
from kfbench.data.series import Series
from kfbench.maths.recursions import autoregress
from kfbench.maths.streams import Streams


@register("ar")
class AutoregressionGenerator(Generator):
    """An autoregressive process: s(n) = a1 s(n-1) + ... + ap s(n-p) + v(n), from rest."""

    coefficients: Vector = param(REQUIRED, "a1 to ap.")
    length: Length = param(REQUIRED, "Number of samples.")
    noise_variance: Variance = param(1.0, "Variance of the excitation v.")

    overflow_hint = "These coefficients are unstable: use stable ones or a shorter series."
    whiteness_lags = 0

    def draw(self, rng: np.random.Generator) -> Series:
        return Series(rng.standard_normal(self.length))

    def _draw_all(self, streams: Streams, replicates: range) -> Series:
        if type(self).draw is not AutoregressionGenerator.draw:
            return super()._draw_all(streams, replicates)
        return Series(streams.normals(replicates, self.length, 1))

    def complete(self, drawn: Series) -> Series:
        noise = self.noise_variance**0.5 * drawn.y
        truth = drawn.truth
        if truth is None:
            truth = np.tile(self.coefficients, (len(noise), 1, 1))
        return Series(autoregress(truth, noise[..., 0])[..., None], truth=truth, noise=noise)

    def implied_model(self) -> dict[str, Any]:
        return {"type": "ar", "order": len(self.coefficients)}

    def true_noise(self) -> dict[str, Any]:
        return {"R": self.noise_variance}
