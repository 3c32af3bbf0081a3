from typing import Any

import numpy as np
from pydantic import model_validator

from kfbench.basics.components import REQUIRED, param, register
from kfbench.basics.values import Number, Variance, Vector, steps_of
from kfbench.data.generator import Generator, one_each
from kfbench.data.series import Series


@register("sinusoids")
class SinusoidsGenerator(Generator):
    """Sine waves of one frequency after another, with noise."""

    frequencies: Vector = param(REQUIRED, "In Hz, in order.")
    durations: Vector = param([1.0], "Seconds at each frequency, or one duration for all.")
    sample_rate: Number = param(REQUIRED, "Samples a second.", gt=0)
    amplitude: Number = param(1.0, "Of the waves.")
    noise_variance: Variance = param(0.0, "Variance of the added noise.")

    def _counts(self) -> list[int]:
        seconds = one_each(self.durations, self.frequencies, "durations", "frequencies")
        return [steps_of(duration * self.sample_rate) for duration in seconds]

    @model_validator(mode="after")
    def _fits(self) -> "SinusoidsGenerator":
        if min(self._counts()) < 1:
            raise ValueError("each duration must last a sample or more. Lengthen it.")
        steps_of(sum(self._counts()))
        return self

    def draw(self, rng: np.random.Generator) -> Series:
        frequency = np.repeat(self.frequencies, self._counts())
        time = np.arange(len(frequency)) / self.sample_rate
        noise = self.noise_variance**0.5 * rng.standard_normal(len(time))
        y = self.amplitude * np.sin(2 * np.pi * frequency * time) + noise
        clock: dict[str, Any] = {"time": time, "t": time, "dt": 1 / self.sample_rate}
        return Series(y, time_name="time (s)", sample_rate=self.sample_rate, **clock)

    def true_noise(self) -> dict[str, Any]:
        return {"R": self.noise_variance}
