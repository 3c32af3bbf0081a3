import re
from typing import Self

import numpy as np
from pydantic import PrivateAttr, model_validator

from kfbench.basics import limits
from kfbench.basics.components import REQUIRED, param, register
from kfbench.basics.errors import InputError, brief, suggest
from kfbench.basics.values import Formulas as Written
from kfbench.basics.values import Integer, Names
from kfbench.data.clock import usual_step
from kfbench.models.angles import WithAngles
from kfbench.models.base import System, distinct_names, skip_where
from kfbench.models.functions import STATE, Formulas, Function
from kfbench.models.integration import PAUSE, Repeated, parts_of, runge_kutta
from kfbench.models.scope import Scope
from kfbench.symbolic.expression import Value, is_constant, symbol
from kfbench.symbolic.formulas import WORD
from kfbench.symbolic.graph import substitute, walk


@register("equations")
class Equations(WithAngles):
    """Your own f and h, as formulas. Their Jacobians are derived exactly."""

    states: Names = param(REQUIRED, "The states' names.", min_length=1, max_length=limits.STATES)
    let: Written | None = param(None, "Named subexpressions. Each may use those before it.")
    next: Written | None = param(
        None, "Each state from the states one row earlier. Default: unchanged."
    )
    derivative: Written | None = param(None, "In place of `next`: each state's rate of change.")
    substeps: Integer | None = param(
        None,
        "Runge-Kutta steps a row, for `derivative`. Default: 1, and over a pause as many as the "
        "median step would take.",
        ge=1,
        le=100,
    )
    observe: Written = param(REQUIRED, "Each observed column, from the states.")

    one_series = False
    _finer: float = PrivateAttr(1.0)  # a factor on the steps of the integration
    _any_step: bool = PrivateAttr(False)  # ready for pauses, though the data has none

    @model_validator(mode="after")
    def _one_way_to_move(self) -> "Equations":
        if self.next and self.derivative:
            raise ValueError("give `next` or `derivative`, not both.")
        if (self.substeps or 1) > 1 and not self.derivative:
            raise ValueError("`substeps` divides the integration of `derivative`. Remove it.")
        return self

    @property
    def needs_dt(self) -> bool:  # type: ignore[override]
        return bool(self.derivative)

    def series_names(self) -> list[str]:
        return list(self.observe)

    def refined(self) -> Self | None:
        copy = self.model_copy()
        copy._finer *= 2
        return copy if self.derivative else None

    def for_any_step(self) -> Self:
        copy = self.model_copy()
        copy._any_step = True
        return copy

    def build(self, scope: Scope) -> System:
        names = distinct_names(self.states, "model.states")
        x: list[Value] = [symbol(STATE, i) for i in range(len(names))]
        for i, name in enumerate(names):
            _define(scope, name, x[i], ("model", "states", i))
        for name, text in (self.let or {}).items():
            _define(scope, name, scope.formula(text, key := ("model", "let", name)), key)
        h = [scope.formula(text, ("model", "observe", name)) for name, text in self.observe.items()]
        if len(h) != scope.series.y.shape[2]:
            raise InputError(
                f"has {len(h)} series, but the data has {scope.series.y.shape[2]}. The keys here "
                "name the columns, so leave `data.y` out.",
                "model.observe",
            )
        skip_where(scope, np.stack(np.broadcast_arrays(*(scope.gaps_in([v]) for v in h)), axis=-1))
        observed = Formulas(_within_limit(h, "observe"), len(x))
        return System(names, self._moved(scope, x), observed)

    def _moved(self, scope: Scope, x: list[Value]) -> Function:
        key = "derivative" if self.derivative else "next"
        formulas = {}
        for name, text in (self.derivative or self.next or {}).items():
            if name not in self.states:
                message = f"{brief(name)} is not a state. {suggest(name, self.states, 'They are')}"
                raise InputError(message, ("model", key, name))
            formulas[name] = scope.formula(text, ("model", key, name))
        if not self.derivative:
            values = [formulas.get(name, scope.local[name]) for name in self.states]
            return Formulas(_within_limit(values, key), len(x))
        substeps = self.substeps or 1
        written = _within_limit(
            [formulas.get(name, 0.0) for name in self.states], key, substeps * 4
        )

        def rates(at: list[Value]) -> list[Value]:
            return substitute(written, lambda s: at[s.entry[0]] if s.name == STATE else s.node())

        dt = scope.dt(("model", key))
        parts = self._parts(scope, dt) * self._finer
        for _ in range(substeps):
            x = runge_kutta(rates, x, dt / parts / substeps)
        f = Formulas(x, len(x))
        return f if is_constant(parts, 1) else Repeated(f, Formulas([parts], len(x)))

    def _parts(self, scope: Scope, dt: Value) -> Value:
        steps = np.array(scope.series.dt)
        usual = usual_step(scope.series.dt)
        if self.substeps or not np.ndim(steps) or not usual:
            return 1.0
        if np.max(steps) <= PAUSE * usual and not self._any_step:
            return 1.0
        scope.give("usual dt", usual)
        return parts_of(dt, symbol("usual dt"))


def _define(scope: Scope, name: str, value: Value, key: tuple[str | int, ...]) -> None:
    if not re.fullmatch(WORD, name):
        raise InputError(
            f"{brief(name)} cannot stand in a formula. Use letters, digits and _.", key
        )
    if name in scope.local:
        raise InputError(f"'{name}' is already a state. Choose another name.", key)
    scope.local[name] = value


def _within_limit(values: list[Value], key: str, times: int = 1) -> list[Value]:
    if (operations := times * len(walk(values))) > limits.MODEL_OPERATIONS:
        raise InputError(
            f"takes {operations:,} operations a step, and the limit is "
            f"{limits.MODEL_OPERATIONS:,}. Use fewer substeps, or shorter formulas.",
            f"model.{key}",
        )
    return values
