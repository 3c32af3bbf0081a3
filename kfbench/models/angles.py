"""Series and states that wrap, such as a compass's heading."""

import math
from dataclasses import replace
from typing import Annotated, Any

from pydantic import PlainValidator

from kfbench.basics.components import param
from kfbench.basics.errors import InputError, suggest
from kfbench.basics.values import by_name, listed, number, schema
from kfbench.models.base import Model, System
from kfbench.models.scope import Scope


def _angles(value: Any) -> dict[str, float]:
    if not isinstance(value, dict):
        value = {str(name): 2 * math.pi for name in listed(value) if name is not None}
    periods = by_name(value, number) if value else {}
    if min(periods.values(), default=1) <= 0:
        raise ValueError("a period must be above 0, such as 360.")
    return periods


class WithAngles(Model):
    angles: Annotated[
        Any, PlainValidator(_angles), schema("names", "string", "array", "object")
    ] = param(None, "Series or states that wrap at 2 pi, or `{name: period}`.")

    def system(self, scope: Scope) -> System:
        """A state wraps against its truth if it is named, its truth is, or a named series is it.

        Sigma points, modes and particles are averaged on the circle. A state itself is never
        wrapped, unless the model's own f does that.
        """
        system, series = super().system(scope), scope.series
        if not self.angles:
            return system
        angles, states, observed = self.angles, system.state_names, self.series_names()
        observed = observed or list(series.names)
        truths = dict(zip(series.truth_states or states, series.truth_names, strict=False))
        for name in angles:
            if name not in (known := [*observed, *states, *truths.values()]):
                message = f"'{name}' is neither a series nor a state. {suggest(name, known)}"
                raise InputError(message, "model.angles")
        of_states = [angles.get(name, angles.get(truths.get(name), 0.0)) for name in states]
        of_series = [angles.get(name, 0.0) for name in observed]
        for i, state in enumerate(system.h.plain_states()):
            if state is not None:
                of_series[i] = of_series[i] or of_states[state]
                of_states[state] = of_states[state] or of_series[i]
        return replace(
            system,
            periods=tuple(of_series) if any(of_series) else (),
            state_periods=tuple(of_states) if any(of_states) else (),
        )
