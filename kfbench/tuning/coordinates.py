"""The parameters being learnt, as one vector free of units. Arrays have the point as first axis."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kfbench.basics.values import Array
from kfbench.maths import ud
from kfbench.search.newton import Domain

DECADE = np.log(10)
BOUND = 30 * DECADE  # of a logarithm, about its typical size
ODDS = 30.0  # of a logit

Values = dict[str, Array]
"""Each parameter in the shape that it was written in."""


@dataclass(frozen=True)
class Part:
    """A parameter with a coordinate for each free entry: itself, its logarithm or its logit."""

    name: str
    start: Array
    unit: Array  # a typical size for each entry
    scale: str = "linear"  # or log, or odds
    free: Any = True  # which entries
    bounds: tuple[float, float] = (-np.inf, np.inf)
    keys: tuple[str, ...] = ()  # of the entries, if it was written as a mapping
    whole: bool = False
    leaders: tuple[int, ...] = ()  # for each entry, the one whose number it takes

    @cached_property
    def _mask(self) -> np.ndarray:
        return np.broadcast_to(self.free, self.start.shape).ravel()

    @cached_property
    def _unit(self) -> Array:
        return np.broadcast_to(self.unit, self.start.shape).ravel()[self._mask]

    @property
    def scales(self) -> list[str]:
        return [self.scale] * len(self._unit)

    @property
    def entries(self) -> list[int]:
        """For each coordinate, the entry that it alone sets, or -1."""
        return np.flatnonzero(self._mask).tolist()

    @property
    def labels(self) -> list[str]:
        if self.keys:
            return [f"{self.name}[{key}]" for key in self.keys]
        indices = np.ndindex(self.start.shape)
        return [f"{self.name}{[k + 1 for k in index] if index else ''}" for index in indices]

    def written(self, entries: Array) -> Any:
        """As a spec would have these, where rounding must not have taken them out of bounds."""
        if self.scale == "odds":  # a logit never quite gets to its ends
            entries = np.where(np.minimum(entries, 1 - entries) < 1e-12, entries.round(), entries)
        return self.shaped(np.where(np.isfinite(entries), entries.clip(*self.bounds), np.nan))

    def shaped(self, entries: Array) -> Any:
        """As plain data in the parameter's shape, with None for what is not finite."""
        kind = int if self.whole else float
        plain = [kind(entry) if math.isfinite(entry) else None for entry in entries.tolist()]
        if self.keys:
            return {k: v for k, v, free in zip(self.keys, plain, self._mask, strict=True) if free}
        return np.array(plain, dtype=object).reshape(self.start.shape).tolist()

    def limits(self) -> Array:
        most = {"linear": np.inf, "log": BOUND, "odds": ODDS}[self.scale]
        if self.bounds == (-np.inf, np.inf):
            return np.full((2, len(self._unit)), [[-most], [most]])
        ends = [self.encode(np.full(self.start.shape, end)) for end in self.bounds]
        return np.nan_to_num(ends, nan=-most, posinf=most, neginf=-most).clip(-most, most)

    def encode(self, value: Array) -> Array:
        x = value.ravel()[self._mask] / self._unit
        with np.errstate(all="ignore"):
            return (
                x if self.scale == "linear" else np.log(x if self.scale == "log" else x / (1 - x))
            )

    def decode(self, point: Array) -> Array:
        if self.scale != "linear":
            point = np.exp(point) if self.scale == "log" else 1 / (1 + np.exp(-point))
        entries = np.tile(self.start.ravel(), (len(point), 1))
        entries[:, self._mask] = point * self._unit
        entries = entries[:, self.leaders] if self.leaders else entries
        return (entries.round() if self.whole else entries).reshape(len(point), *self.start.shape)


class CovariancePart(Part):
    """A full covariance: the logarithms of its variances, then its correlations.

    Those are the correlations of V V', for a unit upper triangular V with entries sinh(point).
    `unit` and `free` have an entry for each variance.
    """

    @cached_property
    def _count(self) -> int:
        return int(self.free.sum())

    @property
    def scales(self) -> list[str]:
        return ["log"] * self._count + ["correlation"] * (self._count * (self._count - 1) // 2)

    @property
    def entries(self) -> list[int]:
        diagonal = np.flatnonzero(self.free) * (len(self.free) + 1)
        return [*diagonal.tolist(), *[-1] * (len(self.scales) - self._count)]

    def limits(self) -> Array:
        return np.outer([-1, 1], np.where(np.equal(self.scales, "log"), BOUND, 16))

    def encode(self, value: Array) -> Array:
        P = value[np.ix_(self.free, self.free)]
        size = np.sqrt(np.where(P.diagonal() > 0, P.diagonal(), 1))
        U, D = ud.factor(P / np.outer(size, size) + 1e-13 * np.eye(len(P)))
        V = U * np.sqrt(D / D[:, None])
        with np.errstate(divide="ignore"):
            logs = np.log(P.diagonal() / self.unit[self.free])
        return np.concatenate([logs, np.arcsinh(V[np.triu_indices(len(P), 1)])])

    def decode(self, point: Array) -> Array:
        count = self._count
        V = np.tile(np.eye(count), (len(point), 1, 1))
        V[:, *np.triu_indices(count, 1)] = np.sinh(point[:, count:])
        variances = np.exp(point[:, :count]) * self.unit[self.free]
        V *= np.sqrt(variances / (V * V).sum(axis=2))[..., None]
        inner, P = V @ V.transpose(0, 2, 1), np.zeros((len(point), *self.start.shape))
        P[:, np.outer(self.free, self.free)] = (inner + inner.mT).reshape(len(point), -1) / 2
        return P


class Coordinates:
    def __init__(self, parts: list[Part]) -> None:
        self.parts = {part.name: part for part in parts}
        ends = np.cumsum([len(part.scales) for part in parts])
        self.slices = {
            p.name: slice(end - len(p.scales), end) for p, end in zip(parts, ends, strict=True)
        }
        self.scales = np.array([scale for part in parts for scale in part.scales])
        self.is_variance = self.scales == "log"
        low, high = np.hstack([part.limits() for part in parts])
        self.domain = Domain(low, high, self.is_variance | (self.scales == "odds"))
        # A variance with no floor of its own may be exactly 0.
        self.may_vanish = self.is_variance & (low == -BOUND)
        entries, first = [], 0
        for part in parts:
            entries += [-1 if i < 0 else first + i for i in part.entries]
            first += part.start.size
        self.entry = np.array(entries)  # for each coordinate, the entry that it alone sets, or -1
        self.start = self.encode({part.name: part.start for part in parts})

    def encode(self, values: Values) -> Array:
        parts = [part.encode(values[name]) for name, part in self.parts.items()]
        return self.domain.clip(np.concatenate(parts))

    def allows(self, points: Array) -> np.ndarray:
        above = (points >= self.domain.low) | self.may_vanish
        return np.asarray((above & (points <= self.domain.high)).all(axis=-1))

    def decode(self, points: Array) -> Values:
        return {name: p.decode(points[:, self.slices[name]]) for name, p in self.parts.items()}

    def entries(self, values: Values) -> Array:
        """The numbers of the parameters as the user wrote them, in a row for each point."""
        return np.hstack([values[name].reshape(len(values[name]), -1) for name in self.parts])

    def at(self, points: Array) -> Array:
        return self.entries(self.decode(np.atleast_2d(points)))

    def at_limit(self, point: Array) -> np.ndarray:
        """The coordinates that have reached a min or a max."""
        lowest = (point <= self.domain.low + 1e-9) & ~self.may_vanish
        return np.asarray(lowest | (point >= self.domain.high - 1e-9))

    @cached_property
    def labels(self) -> list[str]:
        """For each entry, a name such as Q[1, 2]."""
        return [label for part in self.parts.values() for label in part.labels]

    def written(self, entries: Array) -> dict[str, Any]:
        """The inverse of `entries` for one point, as a spec would have it."""
        return {part.name: part.written(own) for part, own in self._by_part(entries)}

    def shaped(self, entries: Array) -> dict[str, Any]:
        """The same for numbers that the parameters' bounds do not apply to, such as errors."""
        return {part.name: part.shaped(own) for part, own in self._by_part(entries)}

    def _by_part(self, entries: Array) -> Iterator[tuple[Part, Array]]:
        first = 0
        for part in self.parts.values():
            yield part, entries[first : first + part.start.size]
            first += part.start.size
