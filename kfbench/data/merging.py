"""Streams, merged by time into the rows of one series.

- There is a row for each stamp. Stamps of different streams that are equal to the nanosecond share
  a row.
- An observation is a gap in the other streams' rows. An input holds its last value there, and
  before its first row it has its first value.
- `time` in the results is in seconds, or dates if all streams have dates. Beside numbers, a date is
  the seconds since 1970.
- Each stream must have as many separate series. They are paired by name if the names agree, and
  else in order.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kfbench.basics.errors import InputError
from kfbench.basics.values import Array
from kfbench.data.clock import PER_SECOND
from kfbench.data.frame import Frame
from kfbench.data.options import Markers
from kfbench.data.selection import PLANE, ColumnKey
from kfbench.data.series import Series, StreamRows
from kfbench.data.source import naming_file
from kfbench.data.splitting import marker_numbers, series_of
from kfbench.data.streams import ReadStreams, Recording

NS = 10**9
LONGEST = 9e9  # seconds, whose nanoseconds fit in 64 bits
EPOCH = np.datetime64(0, "s")


def merged(read: ReadStreams, parameters: Mapping[str, float]) -> list[Series]:
    delays = _delays(read, parameters)
    return [_series(read, k, delays) for k in range(len(read.series))]


def require_overlap(read: ReadStreams, parameters: Mapping[str, float]) -> None:
    """Each stream must share some time with another."""
    delays = _delays(read, parameters)
    for recordings in read.series:
        spans = {name: _span(each, delays[name]) for name, each in recordings.items()}
        ordered, reached = sorted(spans.values()), -math.inf
        for k, (first, last) in enumerate(ordered):
            if k and first > reached:
                said = "; ".join(f"{n} {_said(recordings[n], span)}" for n, span in spans.items())
                raise InputError(
                    f"do not overlap in time: {said}. If a clock is not in seconds, give its "
                    "`time_unit`. If it starts elsewhere, give the difference as its `delay`.",
                    "data.streams",
                )
            reached = max(reached, last)
        if reached - ordered[0][0] > LONGEST:
            message = "span centuries. If a clock is not in seconds, give its `time_unit`."
            raise InputError(message, "data.streams")


def _delays(read: ReadStreams, parameters: Mapping[str, float]) -> dict[str, float]:
    return {name: stream.delay_given(parameters) or 0.0 for name, stream in read.streams.items()}


def _is_dated(recording: Recording) -> bool:
    return recording.time.dtype.kind == "M"


def _span(recording: Recording, delay: float) -> tuple[float, float]:
    first, last = _seconds(recording.time[[0, -1]], recording.unit) - delay
    return float(first), float(last)


def _seconds(time: np.ndarray, unit: str) -> Array:
    """Dates count from 1970."""
    if time.dtype.kind == "M":
        return np.asarray((time - EPOCH) / np.timedelta64(1, "s"))
    return time / PER_SECOND[unit]


def _said(recording: Recording, span: tuple[float, float]) -> str:
    if _is_dated(recording):
        first, last = (EPOCH + np.timedelta64(round(each), "s") for each in span)
        return f"runs from {first} to {last}"
    return f"runs from {span[0]:.12g} to {span[1]:.12g} s"


def _nanoseconds(recording: Recording, delay: float, zero: int) -> np.ndarray:
    """Since the second `zero`. Whole seconds go first, so that large stamps lose no digits."""
    time, whole = recording.time, math.floor(delay)
    rest = round((delay - whole) * NS)
    if _is_dated(recording):
        since = time - (EPOCH + np.timedelta64(zero + whole, "s"))
        return since.astype("timedelta64[ns]").astype(np.int64) - rest
    per_second = PER_SECOND[recording.unit]
    ticks = np.floor(time) if time.dtype.kind == "f" else time
    counted = (ticks.astype(np.int64) - (zero + whole) * per_second) * (NS // per_second)
    fraction = np.rint((time - ticks) * (NS // per_second)).astype(np.int64)
    return np.asarray(counted + fraction - rest)


def _rows(stamps: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The merged stamps, and each stream's rows among them.

    Equal stamps of different streams share a row. A stream's own repeats get a row each.
    """
    repeat = [np.arange(len(each)) - np.searchsorted(each, each) for each in stamps]
    time, repeats = np.concatenate(stamps), np.concatenate(repeat)
    # A stable sort finds the runs that are in order already, and only merges them.
    order = np.lexsort((repeats, time)) if repeats.any() else np.argsort(time, kind="stable")
    is_new = np.append(True, (np.diff(time[order]) != 0) | (np.diff(repeats[order]) != 0))
    rows = np.empty(len(time), int)
    rows[order] = is_new.cumsum() - 1
    return time[order][is_new], np.split(rows, np.cumsum([len(each) for each in stamps])[:-1])


def _series(read: ReadStreams, k: int, delays: Mapping[str, float]) -> Series:
    recordings, selection = read.series[k], read.selection
    zero = math.floor(min(_span(each, delays[name])[0] for name, each in recordings.items()))
    stamps, places = _rows([_nanoseconds(r, delays[name], zero) for name, r in recordings.items()])
    rows = dict(zip(recordings, places, strict=True))

    def spread(values: Array, name: str) -> Array:
        whole = np.full((len(stamps), *values.shape[1:]), np.nan)
        whole[rows[name]] = values
        return whole

    values: dict[ColumnKey, Array] = {
        index: spread(column, name)
        for name, recording in recordings.items()
        for index, column in recording.values.items()
    }
    is_dated = all(map(_is_dated, recordings.values()))
    time = np.datetime64(zero, "s") + _coarsest(stamps) if is_dated else zero + stamps / NS
    steps = np.diff(stamps, prepend=stamps[0]) / NS
    lines = np.arange(len(stamps)) + 1
    frame = Frame(selection, "the streams", lines, values, time, "s", steps=steps)
    with naming_file("the streams"):
        series = series_of(frame, next(iter(recordings.values())).label)

    def held(key: ColumnKey, column: Array) -> Array:
        """An input keeps its last value in the other streams' rows."""
        own = np.flatnonzero(~np.isnan(column))
        if isinstance(key, int):
            own = rows[read.columns.columns[key].stream]
        if not len(own):
            return column
        latest = np.zeros(len(column), int)
        latest[own[1:]] = 1
        return np.asarray(column[own[latest.cumsum()]])

    y_names = tuple(map(str, selection.options.expanded(selection.options.y)))
    used = {selection.title(key): key for key in selection.x} | selection.for_model
    used |= dict(zip(y_names, selection.y, strict=True))
    markers: dict[ColumnKey, Markers] = {
        index: each for r in recordings.values() for index, each in r.markers.items()
    }
    inputs = [held(key, frame[key]) for key in selection.x]
    tracks = [spread(r.degrees, name) for name, r in recordings.items() if r.degrees is not None]
    on_plane = tracks and not selection.formulas.keys() & set(PLANE)
    return replace(
        series,
        x=np.column_stack(inputs)[None] if inputs else None,
        columns={name: held(key, frame[key]) for name, key in selection.for_model.items()},
        time_name="time",
        y_names=y_names,
        markers={name: marker_numbers(markers.get(key, [])) for name, key in used.items()},
        degrees=tracks[0] if on_plane else None,
        origin=read.origins[k],
        streams=tuple(
            StreamRows(name, rows[name], {read.columns.name(i): v for i, v in r.values.items()})
            for name, r in recordings.items()
        ),
    )


def _coarsest(nanoseconds: np.ndarray) -> np.ndarray:
    """As durations in the largest unit that loses nothing, so that dates print briefly."""
    lengths = {unit: NS // count for unit, count in PER_SECOND.items()}
    unit = next(unit for unit, length in lengths.items() if not (nanoseconds % length).any())
    return (nanoseconds // lengths[unit]).astype(f"timedelta64[{unit}]")
