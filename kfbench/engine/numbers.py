"""A batch's model in NumPy, for work outside the kernels. Arrays start (cell, replicate, step)."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kfbench.basics.shapes import square
from kfbench.basics.values import Array
from kfbench.engine.batch import Batch
from kfbench.models.entries import values_of
from kfbench.models.functions import STATE, Affine, Function, Identity
from kfbench.models.integration import Repeated
from kfbench.symbolic.expression import Symbol, Value, symbol
from kfbench.symbolic.numeric import evaluator
from kfbench.symbolic.tensors import tensor


class _Symbols:
    """A reader whose inputs are symbols."""

    def __init__(self, shapes: dict[str, tuple[int, ...]]) -> None:
        self.shapes = shapes

    def input(self, name: str) -> Any:
        shape = self.shapes[name]
        return (
            tensor([symbol(name, *i) for i in np.ndindex(shape)], *shape) if shape else symbol(name)
        )

    def symbol(self, each: Symbol) -> Value:
        return symbol(each.name, *each.entry, back=each.back)


@functools.lru_cache(maxsize=16)
def _evaluators(function: Function, shapes: tuple[Any, ...]) -> list[Callable[..., list[Any]]]:
    x, at = tensor([symbol(STATE, i) for i in range(function.states)]), _Symbols(dict(shapes))
    return [evaluator(part(x, at).entries()) for part in (function.value, function.slope)]


class Numeric:
    """f or h of a batch."""

    def __init__(self, function: Function, batch: Batch) -> None:
        self.function, self.inputs, self.steps = function, batch.inputs, batch.steps
        self._shapes = tuple((name, values.shape[3:]) for name, values in batch.inputs.items())

    def _evaluate(self, function: Function, part: int, x: Any, t: int | None) -> Array:
        def value_of(each: Symbol) -> Any:
            if each.name == STATE:
                return np.asarray(x, dtype=float)[..., each.entry[0]]
            values = values_of(each, self.inputs, self.steps)
            return values if t is None else values[0, 0, min(t, values.shape[2] - 1)]

        found = _evaluators(function, self._shapes)[part](value_of)
        lead = np.broadcast_shapes(*map(np.shape, found), np.shape(x)[:-1], (1, 1, 1) * (t is None))
        return np.stack([np.broadcast_to(value, lead) for value in found], axis=-1).astype(float)

    def value(self, x: Any, t: int | None = None) -> Array:
        """At step t of the first run, or else at every step of every run. x is (..., state)."""
        if not isinstance(f := self.function, Repeated):
            return self._evaluate(f, 0, x, t)
        for due in self._parts(f, x, t):
            x = np.where(due, self._evaluate(f.part, 0, x, t), x)
        return np.asarray(x)

    def slope(self, x: Any, t: int | None = None) -> Array:
        if not isinstance(f := self.function, Repeated):
            return self._slope(f, x, t)
        F = np.eye(f.size)
        for due in self._parts(f, x, t):
            F = np.where(due[..., None], self._slope(f.part, x, t) @ F, F)
            x = np.where(due, self._evaluate(f.part, 0, x, t), x)
        return F

    def _slope(self, function: Function, x: Any, t: int | None) -> Array:
        flat = self._evaluate(function, 1, x, t)
        return flat.reshape(*flat.shape[:-1], function.size, function.states)

    def _parts(self, f: Repeated, x: Any, t: int | None) -> Iterator[np.ndarray]:
        """For each part of the longest row, the rows that have it."""
        count = self._evaluate(f.count, 0, x, t)
        return (k < count for k in range(int(count.max())))

    def matrices(self) -> tuple[Array, Array]:
        """A and b, of a function that is A x + b."""
        function, origin = self.function, np.zeros(self.function.states)
        nothing = np.zeros((1, 1, 1, function.size))
        if isinstance(function, Identity):
            return np.eye(function.size)[None, None, None], nothing
        if isinstance(function, Affine):
            b = function.b.numbers(self.inputs, self.steps) if function.b else nothing
            return function.A.numbers(self.inputs, self.steps), b
        return self.slope(origin), self.value(origin)


def covariance(batch: Batch, name: str) -> Array:
    """Q, R or P0 as a full matrix."""
    system, entries, inputs = batch.system, batch.settings[name], batch.inputs
    values, dimensions = entries.numbers(inputs, batch.steps), len(entries.shape)
    if name != "Q" or not (drive := system.drive):
        return square(values, dimensions, system.series if name == "R" else system.states)
    D = (
        values[..., list(drive.sources)]
        if dimensions
        else values[..., None] * np.ones(system.states)
    )
    D = D * drive.weights.numbers(inputs, batch.steps) if drive.weights else D
    G = drive.G.numbers(inputs, batch.steps) if drive.G else np.eye(system.states)
    return np.asarray((G * D[..., None, :]) @ np.swapaxes(G, -1, -2))


def first_estimates(batch: Batch) -> Array:
    """(cell, replicate, state)."""
    m0 = batch.numbers("m0")[:, :, 0]
    return m0 if m0.ndim == 3 else m0[..., None] * np.ones(batch.system.states)


def equations(batch: Batch, replicate: int = 0) -> tuple[Array, Array]:
    """(X, y) of every observed value in order, as if the state stood still."""
    one, system = batch.single(0, replicate), batch.system
    C, offset = Numeric(system.density.odds if system.density else system.h, one).matrices()
    y = one.y[0] - offset[0, 0]
    seen = ~np.isnan(y)
    return np.broadcast_to(C[0, 0], (*y.shape, system.states))[seen], y[seen]


def wrapped(differences: Array, periods: Any) -> Array:
    """With those that are angles taken the short way round. `periods` has 0 for the others."""
    if not np.any(periods):
        return differences
    turns = np.floor(differences / np.where(np.equal(periods, 0), 1, periods) + 0.5)
    return differences - np.multiply(periods, turns)
