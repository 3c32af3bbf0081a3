"""The model at one row, as a filter sees it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from kfbench.maths.factors import Factors, epsilon, reciprocal
from kfbench.models.base import System
from kfbench.models.entries import FORMULA, ZERO, Entries
from kfbench.symbolic.expression import Symbol, Value, apply, is_number, where
from kfbench.symbolic.record import span
from kfbench.symbolic.tensors import Tensor, identity, tensor, vector


class Source(Protocol):
    """Where the inputs of a run come from."""

    system: System
    settings: dict[str, Entries]
    gaps: bool  # whether y may have any
    diffuse: tuple[int, ...]  # the states whose start is unknown
    smoothing: bool
    positive: tuple[str, ...]  # the settings whose variances are known to be above 0
    keep: tuple[str, ...]
    steps: Value

    def read(self, name: str, t: Value, back: int = 0) -> Any: ...

    def by_row(self, name: str) -> bool: ...

    def output(self, name: str, *shape: Value) -> Tensor: ...

    def size(self, name: str) -> Value: ...


@dataclass
class Line:
    """A function about a point: value + slope (x - point) + noise that stands for its curvature."""

    value: Tensor
    slope: Tensor
    bends: Tensor | None = None  # the noise's covariance is weight bends bends'
    weight: Value = 0.0


class Map:
    """f or h at one row."""

    def __init__(self, step: "Step", moves: bool) -> None:
        system, self._step, self.moves = step.system, step, moves
        self.function = system.f if moves else system.h
        self.periods = system.state_periods if moves else system.periods

    def __call__(self, x: Tensor) -> Tensor:
        return self.function.value(x, self._step)

    def tangent(self, x: Tensor) -> Line:
        return Line(self(x), self.function.slope(x, self._step))

    def straight_slope(self, x: Tensor) -> Tensor:
        return self.function.straight_slope(x, self._step)

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        return difference(a, b, self.periods)


def difference(a: Tensor, b: Tensor, periods: Sequence[float]) -> Tensor:
    """a - b, with the entries that are angles taken the short way round."""
    found = vector(len(a), lambda i: a[i] - b[i])
    for i, period in enumerate(periods):
        if period:
            found[i] -= period * apply("floor", found[i] * (1 / period) + 0.5)
    return found


class Noise:
    """R: its variances, and the whole matrix if they are not all of it."""

    def __init__(
        self, variances: Tensor, full: Tensor | None = None, checked: bool = False
    ) -> None:
        self.variances, self.full, self.checked = variances, full, checked
        self.positive = False  # known to be, which saves the guards against 0

    def matrix(self) -> Tensor:
        if self.full is not None:
            return self.full.copy()
        found = identity(len(self.variances))
        for i in span(len(found)):
            found[i, i] = self.variances[i]
        return found


class Decorrelation:
    """Makes a row's values independent, one after another. Any pattern of gaps is exact."""

    def __init__(self, R: Noise) -> None:
        self.R, self.rest = R, None if R.full is None else R.full.copy()

    def variance(self, i: Value) -> Value:
        """Of value i, given those that were taken in before it."""
        if self.rest is None:
            return self.R.variances[i]
        left, whole = self.rest[i, i], self.R.variances[i]
        wrong = self.R.checked and left < -math.sqrt(1e3 * epsilon()) * abs(whole)
        return where(
            wrong, math.nan, where(left <= 4 * len(self.rest) * epsilon() * whole, 0, left)
        )

    def take(self, i: Value, variance: Value, *rows: Tensor) -> None:
        """From each later row of `rows`, remove the part that value i explains."""
        if (rest := self.rest) is None:
            return
        inverse = reciprocal(variance)
        for k in span(i + 1, len(rest)):
            share = rest[k, i] * inverse
            for each in rows:
                for j in span(each.shape[1]):
                    each[k, j] -= share * each[i, j]
            for j in span(i + 1, k + 1):
                rest[k, j] -= share * rest[j, i]


class Step:
    """y, f, h, Q and R at row t. In a `mode`, the settings "<mode>.<name>" come first."""

    def __init__(
        self, source: Source, t: Value, mode: str = "", held: "Step | None" = None
    ) -> None:
        self.source, self.t, self.mode, self.system = source, t, mode, source.system
        self.states, self.series = self.system.states, self.system.series
        self.f, self.h = Map(self, moves=True), Map(self, moves=False)
        drive = self.system.drive
        shaping = [drive.G, drive.weights] if drive else []
        self.Q: Factors = held.Q if held and self._fixed("Q", *shaping) else self._process_noise()
        self.R: Noise = held.R if held and self._fixed("R") else self._measurement_noise()

    def at(self, t: Value) -> "Step":
        """Another row. What no row changes is not worked out again."""
        return Step(self.source, t, self.mode, self)

    def in_mode(self, mode: str) -> "Step":
        return Step(self.source, self.t, mode)

    @property
    def y(self) -> Tensor:
        return self.input("y")

    def seen(self, i: Value) -> Value:
        return self.seen_at(self.t, i)

    def seen_at(self, t: Value, i: Value) -> Value:
        return is_number(self.source.read("y", t)[i]) if self.source.gaps else True

    def scale(self, i: Value) -> Value:
        """A size for series i, by which its rows of C can be weighed against the others'."""
        return self.input("scales")[i] if self.series > 1 else 1.0

    def input(self, name: str) -> Any:
        return self.source.read(name, self.t)

    def symbol(self, symbol: Symbol) -> Value:
        if override := self.source.settings.get(f"{self.mode}.{symbol.name}"):
            return override.read(_Plain(self))
        return _Plain(self).symbol(symbol)

    def setting(self, name: str) -> Entries | None:
        return self.source.settings.get(f"{self.mode}.{name}") or self.source.settings.get(name)

    def first_estimate(self) -> Tensor:
        m0 = self.source.settings["m0"].read(self)
        return m0.copy() if type(m0) is Tensor else vector(self.states, lambda i: m0)

    def prior(self) -> Factors:
        """P0, with 0 for the states whose start is unknown."""
        return self._factors(self.source.settings["P0"], self.states)

    def finite(self, variance: Value) -> Value:
        """Whether a variance owes nothing to an unknown start."""
        return variance < math.inf if self.source.diffuse else True

    def noise(self, x: Tensor) -> Noise:
        """R, which the model supplies if the filter has none."""
        if self.R is not None or not self.system.density:
            return self.R
        return Noise(tensor([self.system.density.variance(x, self)]))

    def driven(self, q: Tensor, even: bool = False) -> Factors:
        """The process noise that has these variances at its sources."""
        if not (drive := self.system.drive):
            return Factors(None, q, even)
        weights = drive.weights.read(self) if drive.weights else [1.0] * self.states
        D = tensor([weights[i] * q[source] for i, source in enumerate(drive.sources)])
        return Factors(drive.G.read(self) if drive.G else None, D)

    def evenly(self, q: Value) -> Factors:
        """The process noise for a Q of one number."""
        sources = len(self.system.drive.names) if self.system.drive else self.states
        return self.driven(vector(sources, lambda i: q), even=True)

    def blocks(self) -> list[list[int]]:
        """The groups of states that nothing in the model ties to each other."""
        system, n = self.system, self.states
        ties = np.eye(n + self.series, dtype=bool)  # among the states and the series
        ties[:n, :n] |= system.f.pattern() != ZERO
        ties[n:, :n] = system.h.pattern() != ZERO
        shaping = system.drive.G if system.drive else None
        for entries in (self.setting("Q"), self.setting("P0"), shaping):
            if entries and entries.shape == (n, n):
                ties[:n, :n] |= entries.pattern != ZERO
        if (R := self.setting("R")) and len(R.shape) == 2:
            ties[n:, n:] |= R.pattern != ZERO
        groups = np.arange(len(ties))
        for i, j in np.argwhere(ties):
            groups[groups == groups[j]] = groups[i]
        return [np.flatnonzero(groups[:n] == group).tolist() for group in np.unique(groups[:n])]

    def _fixed(self, name: str, *more: Entries | None) -> bool:
        symbols = [s for each in (self.setting(name), *more) if each for s in each.symbols]
        for symbol in list(symbols):
            override = self.source.settings.get(f"{self.mode}.{symbol.name}")
            symbols += override.symbols if override else []
        return not any(self.source.by_row(symbol.name) for symbol in symbols)

    def _variances(self, entries: Entries, size: int) -> Tensor:
        """A formula that turns negative gives NaN, which no later step can hide."""
        given, ndim = entries.read(self), len(entries.shape)
        found = vector(size, lambda i: given[(i,) * ndim] if ndim else given)
        for i in span(size if entries.formulas else 0):
            found[i] = where(found[i] < 0.0, math.nan, found[i])
        return found

    def _factors(self, entries: Entries, size: int) -> Factors:
        if _is_diagonal(entries):
            return Factors(None, self._variances(entries, size), not entries.shape)
        return Factors.of(entries.read(self), bool(entries.formulas))

    def _process_noise(self) -> Any:
        if not (Q := self.setting("Q")):
            return None
        if drive := self.system.drive:
            return self.driven(self._variances(Q, len(drive.names)))
        return self._factors(Q, self.states)

    def _measurement_noise(self) -> Any:
        if not (R := self.setting("R")):
            return None
        full = None if _is_diagonal(R) else R.read(self)
        noise = Noise(self._variances(R, self.series), full, FORMULA in R.pattern)
        noise.positive = full is None and R.name in self.source.positive
        return noise


class _Plain:
    """The inputs of a step, without its mode's overrides."""

    def __init__(self, step: Step) -> None:
        self.step, self.input = step, step.input

    def symbol(self, symbol: Symbol) -> Value:
        found = self.step.source.read(symbol.name, self.step.t, symbol.back)
        return found[symbol.entry] if symbol.entry else found


def _is_diagonal(entries: Entries) -> bool:
    pattern = entries.pattern
    return pattern.ndim < 2 or (pattern != ZERO).sum() == (pattern.diagonal() != ZERO).sum()


def as_column(values: Tensor) -> Tensor:
    return Tensor(values.store, (*values.shape, 1), (*values.strides, 0), values.offset)
