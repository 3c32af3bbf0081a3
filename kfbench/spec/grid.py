"""Axes, and the cells they span."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfbench.basics import limits
from kfbench.basics.errors import InputError, KeyPath, brief
from kfbench.basics.values import number, only_keys, whole

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Range(Sequence[Any]):
    """Evenly spaced values. They are made on first use, after the grid's size has been checked."""

    kind: str
    first: float
    last: float
    num: int
    scale: dict[str, Any]  # `times` and `first`, for relative values

    @cached_property
    def _values(self) -> list[Any]:
        spaced = np.geomspace if self.kind == "log" else np.linspace
        # 1e-4, not 9.999999999999999e-05
        points = [float(f"{point:.14g}") for point in spaced(self.first, self.last, self.num)]
        return [{"value": point, **self.scale} for point in points] if self.scale else points

    def __len__(self) -> int:
        return self.num

    def __getitem__(self, index: Any) -> Any:
        return self._values[index]


@dataclass(frozen=True)
class Axis:
    name: str
    values: Sequence[Any]
    key: KeyPath  # where it is written
    value_keys: Sequence[KeyPath] = ()  # and each of its values, if they are written one by one

    def key_of(self, index: int) -> KeyPath:
        return self.value_keys[index] if self.value_keys else self.key


GridBlock = dict[str, Axis]


def entries(value: Any, key: KeyPath) -> list[tuple[KeyPath, Any]]:
    """One value or a list of them, each with its key."""
    if isinstance(value, list) and value:
        return [((*key, i), entry) for i, entry in enumerate(value)]
    return [(key, value)]


def parse_grid(grid: Any, key: KeyPath) -> list[GridBlock]:
    """The blocks whose union is the grid. No grid is one block without axes."""
    if grid is None:
        return [{}]
    blocks = []
    for here, block in entries(grid, key):
        if not isinstance(block, dict):
            message = f"must map names to values, like Q: [0.1, 1], not {brief(block)}."
            raise InputError(message, here)
        blocks.append({name: _axis(name, values, (*here, name)) for name, values in block.items()})
    return blocks


def _axis(name: str, written: Any, key: KeyPath) -> Axis:
    try:
        values = _values(written)
        if not 0 < len(values) <= limits.AXIS_VALUES:
            raise ValueError(f"has {len(values):,} values. Give from 1 to {limits.AXIS_VALUES:,}.")
    except ValueError as error:
        raise InputError(str(error), key) from None
    count = len(values) if isinstance(written, list) else 0
    return Axis(name, values, key, [(*key, i) for i in range(count)])


def _values(written: Any) -> Sequence[Any]:
    if isinstance(written, list):
        return written
    if not isinstance(written, dict) or written.keys() & {"column", "value"}:
        return [written]
    only_keys(written, "log", "linear", "num", "values", "times", "first")
    if len(written.keys() & {"log", "linear", "values"}) != 1:
        raise ValueError("needs just one of `log`, `linear` and `values`.")
    if "values" in written and "num" in written:
        raise ValueError("`num` goes with `log` or `linear`.")
    values = _values(written["values"]) if "values" in written else _range(written)
    scale = {name: written[name] for name in ("times", "first") if name in written}
    if isinstance(values, Range):
        return replace(values, scale=values.scale | scale)
    return [{"value": value, **scale} for value in values] if scale else values


def _range(written: dict[str, Any]) -> Range:
    kind = "log" if "log" in written else "linear"
    ends = written[kind]
    if not isinstance(ends, list) or len(ends) != 2 or "num" not in written:
        raise ValueError(f"write a range as {{{kind}: [first, last], num: 9}}.")
    first, last, count = number(ends[0]), number(ends[1]), whole(written["num"])
    if not 0 < count <= limits.AXIS_VALUES:
        raise ValueError(f"`num` is {count:,}. Give from 1 to {limits.AXIS_VALUES:,}.")
    if kind == "log" and min(first, last) <= 0:
        raise ValueError("a log range runs between positive values, not exponents: [1e-4, 1].")
    return Range(kind, first, last, count, {})


def size(blocks: list[GridBlock]) -> int:
    return sum(math.prod(len(axis.values) for axis in block.values()) for block in blocks)


def union(blocks: list[GridBlock]) -> tuple[list[Axis], Indices]:
    """Axes of distinct values, and each cell's index on each. All blocks have the same names.

    Within a block the last axis changes fastest.
    """
    axes = []
    index = np.empty((size(blocks), len(blocks[0])), dtype=np.int64)
    for column, name in enumerate(blocks[0]):
        places: dict[str, int] = {}  # of the distinct values, by their repr
        values: list[Any] = []
        keys, parts = [], []
        for block in blocks:
            axis = block[name]
            for i, value in enumerate(axis.values):
                if places.setdefault(repr(value), len(values)) == len(values):
                    values.append(value)
                    keys.append(axis.key_of(i))
            shape = [len(each.values) for each in block.values()]
            position = np.indices(shape, sparse=True)[list(block).index(name)]
            on_axis = np.array([places[repr(value)] for value in axis.values])
            parts.append(np.broadcast_to(on_axis[position], shape).ravel())
        index[:, column] = np.concatenate(parts)
        axes.append(Axis(name, values, blocks[0][name].key, keys))
    return axes, index
