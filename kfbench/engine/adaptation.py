"""What Jazwinski's two filters share: a smoothed estimate of one noise variance."""

from typing import Any

from pydantic import model_validator

from kfbench.basics.components import param
from kfbench.basics.values import Number, Window
from kfbench.engine.batch import Batch
from kfbench.engine.diffuse import first_gaussian
from kfbench.engine.estimate import Estimate
from kfbench.engine.filter import GaussianFilter
from kfbench.engine.step import Step
from kfbench.symbolic.expression import Value, equal, maximum, minimum, real, where
from kfbench.symbolic.record import Variable, loop, total
from kfbench.symbolic.tensors import memory, tensor

DEFAULT_ALPHA = 0.9


class Average:
    """Of terms that are clipped at 0: by a weight `alpha` on the old one, or over a window."""

    def __init__(self, start: Value, alpha: Value, window: Value) -> None:
        self.now, self.alpha, self.window = Variable(start), alpha, window
        if alpha is None:
            # Lanes may skip different rows, so each has its own place in the ring.
            self.terms, self.count, self.place = (
                memory("", (window,), "scratch"),
                Variable(),
                Variable(),
            )
            for i in loop(0, window):
                self.terms[i] = 0.0

    def add(self, excess: Value) -> None:
        term = maximum(excess, 0.0)
        if self.alpha is not None:
            self.now.value = self.alpha * self.now.value + (1.0 - self.alpha) * term
            return
        for i in loop(0, self.window):
            self.terms[i] = where(equal(self.place.value, i), term, self.terms[i])
        self.place.value = where(self.place.value + 1.0 < self.window, self.place.value + 1.0, 0.0)
        self.count.value = minimum(self.count.value + 1.0, real(self.window))
        self.now.value = total(self.terms[i] for i in loop(0, self.window)) / self.count.value


class Adapting(Estimate):
    """A Gaussian estimate, and the estimate of one variance of its noise."""

    def __init__(self, step: Step, noise: Average) -> None:
        self.gaussian, self.noise = first_gaussian(step), noise
        super().__init__(self.gaussian.m, self.gaussian.P)

    def marginal(self) -> Estimate:
        return self.gaussian.marginal()

    def error_and_variance(self, step: Step) -> tuple[Value, Value]:
        """Of the prediction of y, without R."""
        mean, variance = self.gaussian.predicted(step, step.h.tangent(self.m), 0)
        return step.h.difference(step.y, tensor([mean]))[0], variance


class AdaptiveFilter(GaussianFilter):
    alpha: Number | None = param(
        None, f"The weight of the old estimate. Default: {DEFAULT_ALPHA}.", ge=0, le=1
    )
    window: Window | None = param(None, "Average this many steps, in place of `alpha`.")

    lane_keys, counts = ("alpha",), ("window",)
    one_series = True

    @model_validator(mode="before")
    @classmethod
    def _one_way_to_smooth(cls, given: dict[str, Any]) -> dict[str, Any]:
        if given.get("window") is None:
            return given if given.get("alpha") is not None else given | {"alpha": DEFAULT_ALPHA}
        if given.get("alpha") is not None:
            raise ValueError("`window` takes the place of `alpha`. Give one of them.")
        return given

    def sizes(self, batch: Batch) -> dict[str, int]:
        return {"window": min(self.window or 1, batch.steps)}

    def average(self, step: Step, name: str) -> Average:
        """One that starts at the number given for Q or R."""
        entries = step.source.settings[name]
        given = entries.read(step)
        start = given[(0,) * len(entries.shape)] if entries.shape else given
        return Average(start, self.alpha, self.window)
