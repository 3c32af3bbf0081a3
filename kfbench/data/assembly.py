"""From a file's table to its series: which rows, in which order, with which columns."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from kfbench.basics.errors import InputError
from kfbench.basics.values import Array
from kfbench.data import clock, geodesy
from kfbench.data.derived import BUILT_IN, Frame, Key, Recipes, bare, computed_names
from kfbench.data.reading import account
from kfbench.data.reading.fields import NUMERIC, LineError, Look, tidy
from kfbench.data.reading.opening import Name
from kfbench.data.reading.table import Table
from kfbench.data.series import Series, stack
from kfbench.symbolic.formulas import parse

LEAST_FOR_REPEATS = 10  # values; fewer say little about a sensor's rate
DECIMAL = re.compile(r"[-+]?\d+(\.\d*)?")
FAR = 200e3  # metres from the origin, beyond which the plane's distances are noticeably short


def named_in(options: Any, required: list[Name]) -> list[Name]:
    """The columns that the file itself must have. They help to find its header."""
    names = [*options.y, *(options.x or []), *options.truth_columns, *required]
    names += [options.time, options.group, options.latitude, options.longitude]
    names += [name for name in options.keep or {} if not name.isdecimal()]
    for text in (options.columns or {}).values():
        names += [bare(symbol) for symbol in parse(text).places if symbol not in BUILT_IN]
    computed = computed_names(options)
    return [name for name in names if name is not None and name not in computed]


def held(y: Array) -> Any:
    """Where a value equals that of the row before."""
    return np.concatenate([np.zeros_like(y[:1], dtype=bool), y[1:] == y[:-1]])


def mostly_repeats(y: Array) -> bool:
    """A constant is no slow sensor, and nor is a series of yes and no."""
    seen = y[~np.isnan(y)]
    return len(seen) >= LEAST_FOR_REPEATS and 2 * held(y).sum() > len(seen) and len(set(seen)) > 2


class Assembly:
    """The series of one file. `options` has the keys of a `DataFile`."""

    def __init__(
        self,
        table: Table,
        options: Any,
        file: str,
        required: list[Name],
        optional: list[str],
        in_rows: str,
    ) -> None:
        self.table, self.options, self.file = table, options, file
        view = self.view = table.view
        recipes = self.recipes = Recipes(options, view)
        self.y, self.x, self.truth = (
            [recipes.key(name) for name in names]
            for names in (options.y, options.x or [], options.truth_columns)
        )
        self.extra = {name: recipes.key(name) for name in required}
        offered = {view.name(c) for c in view.columns if view.look(c) in (*NUMERIC, Look.MISSING)}
        for word in optional:
            if word in recipes.names or (word and tidy(word) in offered):
                self.extra[word] = recipes.key(word)
        self.keep = {recipes.mapped_key(name): own for name, own in (options.keep or {}).items()}
        self.group = None if options.group is None else recipes.key(options.group)
        self.in_rows = in_rows
        self.steps_matter = options.dt is None and bool(in_rows or "dt" not in optional)
        self.remarks: clock.Remarks = {}

    def series(self) -> tuple[list[Series], list[str]]:
        frame, groups, said = self._read()
        for key, wanted in self.keep.items():
            if isinstance(key, str):
                kept = np.isin(frame[key], [v for v in wanted if not isinstance(v, str)])
                if not kept.any():
                    message = f"no row of {self.file} has such a value. Check the formula."
                    raise InputError(message, ("data", "keep", key))
                self.table.not_kept += int((~kept).sum())
                frame, groups = frame.take(kept), None if groups is None else groups[kept]
        if isinstance(self.group, str):
            self._require(frame, self.group, "group")
            groups = np.array([f"{value + 0:.15g}" for value in frame[self.group].tolist()])
        series = [
            self._series(part, ", ".join(filter(None, (label, start))))
            for label, whole in _grouped(frame, groups)
            for start, part in self._ordered(whole)
        ]
        gaps = sum(int(np.isnan(each.y).sum()) for each in series)
        read = account.account(self.table, self.file, len(frame.lines), gaps, len(series))
        return series, [read, *self.remarks.values(), *said]

    def _read(self) -> tuple[Frame, Any, list[str]]:
        """All usable rows in the file's order, their groups, and the warnings so far."""
        table, recipes, missing = self.table, self.recipes, self.options.missing or []
        numeric = recipes.file_columns([*self.y, *self.x, *self.truth, *self.extra.values()])
        time = recipes.time if isinstance(recipes.time, int) else None
        first = table.index_column if recipes.time is None else None
        markers: dict[Any, list[Any]]
        if isinstance(missing, dict):
            markers = {recipes.mapped_key(name): own for name, own in missing.items()}
        else:
            timing = recipes.inputs[recipes.time].values() if isinstance(recipes.time, str) else []
            markers = {c: missing for c in self.view.columns if c not in (time, *timing)}
        table.markers = self.gap_markers = markers
        others = [key for key in (time, first, self.group, *self.keep) if isinstance(key, int)]
        table.gather({*numeric, *others}, [key for key in self.y if isinstance(key, int)])
        for key, wanted in self.keep.items():
            if isinstance(key, int):
                table.keep(key, wanted)
        table.drop_shifted()
        if isinstance(self.group, int):
            why = f"has no value in column {self._label(self.group)}, which is `data.group`."
            table.reject({i: why for i, t in enumerate(table.texts(self.group)) if not t.strip()})
        table.convert(numeric, time)
        table.settle()
        said = account.warnings(table, self.file)
        if first is not None and first not in numeric and self.group is None:
            said += account.runs_backwards(table, first)

        given: dict[Key, Array] = dict(table.values.items())
        for key in recipes.position:  # as in 33.9 S
            if isinstance(key, int) and table.units[key].endswith(("S", "W")):
                given[key] = -given[key]
        written = "" if time is None else table.units.get(time, "").replace("µ", "u")
        unit = self.options.time_unit or (written if written in clock.PER_SECOND else "s")
        frame = Frame(recipes, self.file, table.lines, given, markers, unit, table.time)
        if isinstance(recipes.time, str):
            self._require(frame, recipes.time, "time")
            frame.time = given[recipes.time] = frame[recipes.time]
        groups = None
        if isinstance(self.group, int):
            groups = np.array([text.strip() for text in table.texts(self.group)], dtype=object)
        return frame, groups, said

    def _require(self, frame: Frame, name: str, key: str) -> None:
        if (gaps := np.flatnonzero(np.isnan(frame[name]))).size:
            message = f"gives a gap in '{name}', which is `data.{key}`. Fill it in."
            raise LineError(message, frame.lines[gaps[0]])

    def _ordered(self, frame: Frame) -> list[tuple[str, Frame]]:
        if self.recipes.time is None:
            return [("", frame)]
        name = self._label(self.recipes.time)
        time, rolled_over = clock.counted_on(frame.time)
        if rolled_over:
            frame = replace(frame, time=time)
            self.remarks.setdefault(
                "rolls over",
                f"Column {name} rolls over to 0 at line {frame.lines[rolled_over]}, as a counter "
                "of fixed size does. The time goes on from there.",
            )
        orders, remarks = clock.stretches(frame.time, frame.lines, name, self.options.restarts)
        parts = [frame.take(order) for order in orders]
        self.remarks = remarks | self.remarks
        for part in parts if self.steps_matter else ():
            self.remarks |= clock.unevenness(part.time, name, self.in_rows) | self.remarks
        return [(f"from line {part.lines[0]}" * (len(parts) > 1), part) for part in parts]

    def _series(self, frame: Frame, label: str) -> Series:
        def block(keys: list[Key]) -> Any:
            return np.column_stack([frame[key] for key in keys]) if keys else None

        for name in self.recipes.names:  # a faulty formula is refused, though nothing uses it
            frame[name]
        y, time, (dt, t) = block(self.y), self.recipes.time, frame.clock()
        self._judge_values(frame)
        if self.options.repeats == "gap":
            y[held(y)] = np.nan
        own = [self.view.name(column) for column in self.view.columns]
        used = {self._title(key): key for key in (*self.y, *self.x)} | self.extra
        series = Series(
            y,
            block(self.x),
            block(self.truth),
            time=frame.time,
            time_name="sample" if time is None else self._title(time),
            y_names=tuple(map(self._title, self.y)),
            x_names=tuple(map(self._title, self.x)),
            columns={name: frame[key] for name, key in self.extra.items()},
            known_columns=tuple(dict.fromkeys(filter(None, [*own, *self.recipes.names]))),
            dt=dt,
            t=t,
            truth_states=tuple(self.options.truth) if isinstance(self.options.truth, dict) else (),
            truth_names=tuple(map(self._title, self.truth)),
            markers={name: self._markers(key) for name, key in used.items()},
            label=label,
        )
        return stack([series])

    def _markers(self, key: Key) -> tuple[float, ...]:
        markers = self.gap_markers.get(key, [])
        return tuple(float(m) for m in markers if not isinstance(m, str) or DECIMAL.fullmatch(m))

    def _judge_values(self, frame: Frame) -> None:
        for key in self.y if self.options.repeats is None else ():
            if mostly_repeats(frame[key]):
                self.remarks.setdefault(
                    f"held {key}",
                    f"Warning: most values in column {self._label(key)} repeat the one before. If "
                    "the sensor is slower than the log, set `repeats: gap` in `data`. If each is "
                    "a measurement, set `repeats: keep`.",
                )
        if self.recipes.position:
            latitude, longitude = (frame[key] for key in self.recipes.position)
            null = (latitude == 0) & (longitude == 0)
            if null.any() and (np.hypot(latitude, longitude)[~null] > 1).any():
                self.remarks.setdefault(
                    "no fix",
                    f"Warning: the position on line {frame.lines[null.argmax()]} is 0, 0, which "
                    "often means no fix. If so, add "
                    f"`missing: {{{self.options.latitude}: [0]}}` to `data`.",
                )
            if (farthest := geodesy.farthest(latitude, longitude)) > FAR:
                self.remarks.setdefault(
                    "far",
                    f"Warning: the track gets {farthest / 1e3:,.0f} km from its first fix. There "
                    "the Earth's curvature shortens distances and speeds in `east` and `north` by "
                    f"up to {100 * geodesy.shortening(farthest):.2g}%. If that matters, split the "
                    "track with `group` or `keep`.",
                )

    def _title(self, key: Key) -> str:
        return key if isinstance(key, str) else self.view.title(key)

    def _label(self, key: Key) -> str:
        return f"'{key}'" if isinstance(key, str) else self.view.label(key)


def _grouped(frame: Frame, groups: Any) -> list[tuple[str, Frame]]:
    """In order of first appearance."""
    if groups is None:
        return [("", frame)]
    codes: dict[str, int] = {}
    coded = np.array([codes.setdefault(value, len(codes)) for value in groups.tolist()])
    parts = np.split(np.argsort(coded, kind="stable"), np.bincount(coded).cumsum()[:-1])
    return [(label, frame.take(rows)) for label, rows in zip(codes, parts, strict=True)]
