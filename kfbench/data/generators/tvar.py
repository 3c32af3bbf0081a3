from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from kfbench.basics import limits
from kfbench.basics.components import REQUIRED, Section, param, register
from kfbench.basics.values import Array, Length, Number, Variance, number, schema
from kfbench.data.generators.ar import AutoregressionGenerator
from kfbench.data.series import Series


class Sinusoid(Section):
    """mean + amplitude sin(2 pi cycles n / N + phase), with the phase in degrees."""

    path: Literal["sinusoid"]
    mean: Number
    amplitude: Number
    cycles: Number = 1.0
    phase: Number = 0.0

    def values(self, n: Array, rng: np.random.Generator) -> Array:
        angle = 2 * np.pi * self.cycles * n / len(n) + np.radians(self.phase)
        return self.mean + self.amplitude * np.sin(angle)


class Ramp(Section):
    path: Literal["ramp"]
    start: Number
    end: Number

    def values(self, n: Array, rng: np.random.Generator) -> Array:
        return np.linspace(self.start, self.end, len(n))


class Jumps(Section):
    """Each level after the first begins at its sample in `at`; by default they share equally."""

    path: Literal["jumps"]
    levels: list[Number] = Field(min_length=1)
    at: list[Length] | None = None

    @model_validator(mode="after")
    def _one_jump_between_levels(self) -> "Jumps":
        if self.at is not None and (
            len(self.at) != len(self.levels) - 1 or self.at != sorted(set(self.at))
        ):
            raise ValueError(f"`at` needs {len(self.levels) - 1} rising sample numbers.")
        return self

    def values(self, n: Array, rng: np.random.Generator) -> Array:
        if self.at is None:
            return np.array(self.levels)[(n * len(self.levels) // len(n)).astype(int)]
        return np.array(self.levels)[np.searchsorted(self.at, n + 1, side="right")]


class RandomWalk(Section):
    path: Literal["random_walk"]
    start: Number
    variance: Variance

    def values(self, n: Array, rng: np.random.Generator) -> Array:
        return self.start + self.variance**0.5 * rng.standard_normal(len(n)).cumsum()


def _constant_as_path(value: Any) -> Any:
    return value if isinstance(value, dict) else {"path": "jumps", "levels": [number(value)]}


Path = Annotated[
    Sinusoid | Ramp | Jumps | RandomWalk,
    Field(discriminator="path"),
    BeforeValidator(_constant_as_path),
]


@register("tvar")
class TimeVaryingAutoregressionGenerator(AutoregressionGenerator):
    """An autoregressive process whose coefficients follow paths."""

    coefficients: Annotated[list[Path], schema("paths", "array")] = param(  # type: ignore[assignment]
        REQUIRED,
        "For each lag a number, `{path: sinusoid, mean, amplitude, cycles, phase}`, "
        "`{path: ramp, start, end}`, `{path: jumps, levels, at}` or "
        "`{path: random_walk, start, variance}`.",
        min_length=1,
        max_length=limits.STATES,
    )

    def draw(self, rng: np.random.Generator) -> Series:
        excitation = super().draw(rng).y
        n = np.arange(float(self.length))
        paths = [path.values(n, rng) for path in self.coefficients]
        return Series(excitation, truth=np.column_stack(paths))

    def true_noise(self) -> dict[str, Any]:
        drift = [getattr(path, "variance", 0.0) for path in self.coefficients]
        noise = super().true_noise()
        if any(drift):
            noise["Q"] = drift
        return noise

    def matched_filter(self) -> dict[str, Any] | None:
        """Only random walks, beside any constants, make a state-space model."""
        starts = [
            path.start if isinstance(path, RandomWalk) else path.levels[0]
            for path in self.coefficients
            if isinstance(path, RandomWalk) or (isinstance(path, Jumps) and len(path.levels) == 1)
        ]
        noise = self.true_noise()
        if len(starts) < len(self.coefficients) or "Q" not in noise:
            return None
        # Step 0 is the last of the samples that only serve as lags.
        return noise | {"m0": starts, "P0": [len(starts) * q for q in noise["Q"]]}
