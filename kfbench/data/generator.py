"""What every generator provides."""

from typing import Any, ClassVar

import numpy as np

from kfbench.basics.components import GENERATORS, Component, Section
from kfbench.basics.errors import InputError
from kfbench.data.series import Series, stack
from kfbench.maths.streams import Purpose, Streams


class DataSection(Section):
    """What a spec's `data` may be: a generator or a file."""

    simulates: ClassVar[bool] = False  # the runner draws it, from the spec's model
    whiteness_lags: ClassVar[int] = 10  # unless the spec says otherwise

    @property
    def delays(self) -> set[str]:
        """The parameters that move a stream in time."""
        return set()

    def implied_model(self) -> dict[str, Any] | None:
        """The `model` section to use when the spec has none."""
        return None

    def true_noise(self) -> dict[str, Any]:
        """The Q and R that `times: truth` scales, where they exist."""
        return {}


class Generator(Component, DataSection):
    """Subclass this, declare the parameters and write `draw`."""

    registry = GENERATORS
    overflow_hint: ClassVar[str] = "Use smaller values or a shorter series."

    def draw(self, rng: np.random.Generator) -> Series:
        """One replicate. All randomness must come from `rng`."""
        raise NotImplementedError

    def complete(self, drawn: Series) -> Series:
        """From the stacked draws to the series, for work that is quicker on all at once."""
        return drawn

    def matched_filter(self) -> dict[str, Any] | None:
        """The keys of the Kalman filter that knows this generator, on its implied model."""
        return None

    def series(self, seed: int, replicates: range) -> Series:
        """These replicates, counted from 0, stacked."""
        drawn = self._draw_all(Streams(seed, Purpose.DATA), replicates)
        return self.checked(self.complete(drawn), replicates)

    def _draw_all(self, streams: Streams, replicates: range) -> Series:
        with np.errstate(over="ignore", invalid="ignore"):
            drawn = streams.each(replicates, self.draw)
        try:
            return stack(drawn)
        except (AttributeError, ValueError) as error:
            message = f"{self.name} must draw a Series of one shape each time: {error}"
            raise InputError(message, "data") from None

    def checked(self, series: Series, replicates: range) -> Series:
        # Filters square the values, so half the exponent range is all there is.
        if series.y.min() > -1e150 and series.y.max() < 1e150:
            return series
        if (overflown := (np.abs(series.y) > 1e150) | (np.isnan(series.y) & self.simulates)).any():
            replicate, sample, _ = np.argwhere(overflown)[0]
            fault = "overflows or leaves its domain" if self.simulates else "overflows"
            raise InputError(
                f"the series {fault} at sample {sample + 1} of replicate "
                f"{replicates[replicate] + 1}. {self.overflow_hint}",
                "data",
            )
        return series


def one_each(values: list[Any], owners: list[Any], name: str, owners_name: str) -> list[Any]:
    """A value for each owner, from a list of that length or of one."""
    if len(values) not in (1, len(owners)):
        raise ValueError(
            f"has {len(values)} {name} for {len(owners)} {owners_name}. Give one each."
        )
    return values * (len(owners) // len(values))
