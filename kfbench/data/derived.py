"""Columns that are computed: formulas, and `east` and `north`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kfbench.basics.errors import InputError, suggest
from kfbench.basics.values import Array
from kfbench.data import clock
from kfbench.data.geodesy import east_and_north
from kfbench.data.reading.fields import LineError
from kfbench.data.reading.opening import Name, View
from kfbench.symbolic.formulas import COLUMN, PREVIOUS, parse
from kfbench.symbolic.numeric import evaluate

PLANE = ("east", "north")
BUILT_IN = ("dt", "t", "step", "pi", "nan")
Key = int | str
"""A column of the file by its index, or a computed one by its name."""


def bare(symbol: str) -> str:
    return symbol.removeprefix(COLUMN).removeprefix(PREVIOUS)


def computed_names(options: Any) -> list[str]:
    plane = PLANE if options.latitude is not None else ()
    return list(dict.fromkeys([*plane, *(options.columns or {})]))


class Recipes:
    """What each name stands for in one file. `options` has the keys of a `DataFile`."""

    def __init__(self, options: Any, view: View) -> None:
        self.options, self.view = options, view
        self.names = computed_names(options)
        self.formulas = {name: parse(text) for name, text in (options.columns or {}).items()}
        self.position: list[Key] = []
        if options.latitude is not None:
            own = (options.latitude, options.longitude)
            self.position = [n if n in self.formulas else view.index(n) for n in own]
        self.time = None if options.time is None else self.key(options.time, is_time=True)
        self.inputs: dict[str, dict[str, Key]] = {}  # by symbol; built-in names are left out
        self._resolve(self.time, timed=False, path=())
        for name in self.names:
            self._resolve(name, timed=self.time is not None, path=())

    def key(self, name: Name, is_time: bool = False) -> Key:
        """A computed column hides one of the file that has its name."""
        if name in self.names:
            return name
        try:
            return self.view.index(name, is_time)
        except LineError:
            if (fix := suggest(name, self.names)).startswith("Did you mean"):
                raise LineError(f"has no column '{name}'. {fix}") from None
            raise

    def mapped_key(self, name: str) -> Key:
        """For the key of a mapping, where a column's number has become text."""
        by_number = name.isdecimal() and name not in map(self.view.name, self.view.columns)
        return self.key(int(name) if by_number and name not in self.names else name)

    def file_columns(self, keys: Iterable[Key]) -> list[int]:
        """Those among `keys`, and those that any computed column reads."""
        read = [key for inputs in self.inputs.values() for key in inputs.values()]
        return list(dict.fromkeys(key for key in [*keys, *read] if isinstance(key, int)))

    def _resolve(self, name: Key | None, timed: bool, path: tuple[str, ...]) -> None:
        """Without `timed` the time is not known yet, so `t` can only be a column."""
        if name in path:
            message = f"'{name}' depends on itself, by way of `latitude` and `longitude`."
            raise InputError(
                f"{message} Compute those from the file's columns.", ("data", "columns")
            )
        if not isinstance(name, str) or name in self.inputs:
            return
        if name in self.formulas:
            found = {s: self._meaning(name, s, timed) for s in self.formulas[name].places}
            inputs = {symbol: key for symbol, key in found.items() if key is not None}
        else:
            inputs = dict(zip(("latitude", "longitude"), self.position, strict=True))
        for key in inputs.values():
            self._resolve(key, timed, (*path, name))
        self.inputs[name] = inputs

    def _meaning(self, name: str, symbol: str, timed: bool) -> Key | None:
        stepped = timed or self.options.dt is not None
        dated = timed or (stepped and self.time is None)
        if {"dt": stepped, "t": dated, "step": True, "pi": True, "nan": True}.get(symbol):
            return None
        word, order = bare(symbol), list(self.formulas)
        earlier = order[: order.index(name)] + [n for n in self.names if n not in order]
        titles = [title for title in map(self.view.name, self.view.columns) if title]
        if word in earlier:
            return word
        try:
            return self.view.index(word)
        except LineError as error:
            if word.casefold() in map(str.casefold, titles):
                message = str(error)
            elif word in ("dt", "t") and self.time is not None:
                message = f"`{word}` comes from `data.time`, so the time cannot be made from it."
            elif word in ("dt", "t"):
                message = f"`{word}` needs a clock. Give `data.time` or `data.dt`."
            elif word in order:
                message = f"'{word}' is not defined yet. A formula can use the columns above it."
            else:
                fix = suggest(word, [*titles, *earlier, *BUILT_IN], "The names are")
                message = f"'{word}' is not known. {fix}"
        raise InputError(self.formulas[name].fault(symbol, message), ("data", "columns", name))


@dataclass
class Frame:
    """Some rows of a file. A computed column is worked out on these rows, when first needed."""

    recipes: Recipes
    file: str
    lines: Any
    given: dict[Key, Array]
    markers: dict[str, list[Any]]  # of gaps, in computed columns
    unit: str
    time: Any = None
    _computed: dict[str, Array] = field(default_factory=dict)

    def take(self, rows: Any) -> "Frame":
        given = {key: values[rows] for key, values in self.given.items()}
        time = None if self.time is None else self.time[rows]
        return replace(self, lines=self.lines[rows], given=given, time=time, _computed={})

    def clock(self) -> tuple[Array | float | None, Array | None]:
        """`dt` and `t`."""
        dt, t = (None, None) if self.time is None else clock.seconds(self.time, self.unit)
        if (fixed := self.recipes.options.dt) is None:
            return dt, t
        return fixed, fixed * np.arange(1, len(self.lines) + 1) if t is None else t

    def __getitem__(self, key: Key) -> Array:
        if isinstance(key, int) or key in self.given:
            return self.given[key]
        if key not in self._computed:
            values = self._formula(key) if key in self.recipes.formulas else self._plane(key)
            marks = [mark for mark in self.markers.get(key, []) if not isinstance(mark, str)]
            self._computed[key] = np.where(np.isin(values, marks), np.nan, values)
        return self._computed[key]

    def _plane(self, name: str) -> Array:
        degrees = [self[key] for key in self.recipes.position]
        for key, values, most in zip(("latitude", "longitude"), degrees, (90, 360), strict=True):
            if (wrong := np.flatnonzero(np.abs(values) > most)).size:
                raise InputError(
                    f"{values[wrong[0]]:.10g} on {self._place(wrong)} is no {key} in degrees. "
                    "Convert the column under `data.columns`, or list a marker under `missing`.",
                    ("data", key),
                )
        return east_and_north(*degrees)[PLANE.index(name)]

    def _formula(self, name: str) -> Array:
        formula, inputs = self.recipes.formulas[name], self.recipes.inputs[name]
        rows, values = len(self.lines), dict[str, Any]()
        gap = np.zeros(rows, dtype=bool)
        for symbol in formula.places:
            if symbol in inputs:
                column = self[inputs[symbol]]
                earlier = symbol.startswith(PREVIOUS)
                values[symbol] = np.concatenate([column[:1], column[:-1]]) if earlier else column
                gap |= np.isnan(values[symbol])
            elif symbol in ("dt", "t"):
                values[symbol] = np.asarray(self.clock()[symbol == "t"])
            elif symbol == "step":
                values[symbol] = np.arange(1.0, rows + 1)
            else:
                values[symbol] = np.array({"pi": math.pi, "nan": math.nan}[symbol])
        result = evaluate([formula.value], lambda symbol: values[symbol.name])[0]
        if "nan" in values:  # a gap that was asked for goes away when `nan` is a number
            probe = values | {"nan": np.array(0.5)}
            gap |= np.isnan(result) & ~np.isnan(
                evaluate([formula.value], lambda s: probe[s.name])[0]
            )
        result = np.where(gap, np.nan, result)
        if (wrong := np.flatnonzero(~gap & ~(np.abs(result) <= 1e150))).size:
            row = wrong[0]
            at = [f"{s.removeprefix(COLUMN)} = {v[row]:.10g}" for s, v in values.items() if v.ndim]
            raise InputError(
                f"is {result[row]:g} on {self._place(wrong)}{', where ' * bool(at)}"
                f"{', '.join(at[:6])}. Guard it with where(), or list the value under `missing`.",
                ("data", "columns", name),
            )
        return result

    def _place(self, rows: Sequence[int] | Any) -> str:
        return f"row {rows[0] + 1} ({self.file}, line {self.lines[rows[0]]})"
