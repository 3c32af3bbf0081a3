from typing import Any

from kfbench.basics.components import REQUIRED, param, register
from kfbench.basics.values import Covariance, Length, Mean, Names, Number, is_plain
from kfbench.data.generator import Generator


@register("model")
class ModelGenerator(Generator):
    """The spec's own model, simulated with the parameters' declared values.

    So a grid over a parameter moves the filter, and leaves the data alone.
    """

    length: Length = param(REQUIRED, "Number of samples.")
    Q: Covariance = param(REQUIRED, "Process noise covariance, as the model's filters take it.")
    R: Covariance = param(REQUIRED, "Measurement noise covariance.")
    dt: Number | None = param(None, "The length of a step, for a model that needs one.", gt=0)
    m0: Mean = param(0.0, "Mean of the state at step 0.")
    P0: Covariance = param(0.0, "Its covariance.")
    y: Names | None = param(None, "The series' names, where the model has none.", min_length=1)
    parameters: dict[str, Number] | None = param(
        None, "True values, in place of the declared ones."
    )

    simulates = True
    overflow_hint = "The model is unstable: change it, or shorten the series or the step."

    def true_noise(self) -> dict[str, Any]:
        noise = {"Q": self.Q, "R": self.R}
        return {name: value for name, value in noise.items() if is_plain(value)}

    def matched_filter(self) -> dict[str, Any]:
        return {"Q": self.Q, "R": self.R, "m0": self.m0, "P0": self.P0}
