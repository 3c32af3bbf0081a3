"""Numbers, names and times from arrays and from pandas, which is never imported for it."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from kfbench.basics.errors import InputError, suggest
from kfbench.basics.values import Array
from kfbench.data import clock


def is_pandas(values: Any) -> bool:
    """A Series or a DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.Series | pandas.DataFrame)


def is_frame(values: Any) -> bool:
    return is_pandas(values) and values.ndim == 2


def is_gap(value: Any) -> bool:
    return value is None or value is getattr(sys.modules.get("pandas"), "NA", None)


def by_label(values: Any) -> Any:
    """A short Series as a mapping if its labels are names, and else as a list."""
    named = all(isinstance(label, str) for label in values.index)
    return dict(values.items()) if named else values.tolist()


def named_columns(what: str, values: Any) -> dict[str, Any] | None:
    """The columns of a mapping or of pandas. None if they have no names, or only their numbers.

    With two levels of names, each of the first is a group of columns.
    """
    if isinstance(values, Mapping):
        return dict(values)
    if not is_pandas(values):
        return None
    if values.ndim == 1:
        return {values.name: values} if isinstance(values.name, str) and values.name else None
    labels = values.columns
    if labels.dtype.kind in "iu":
        return None
    if labels.has_duplicates:
        name = labels[labels.duplicated()][0]
        raise InputError(f"{what} has two columns called '{name}'. Rename one.")
    return {str(name): values[name] for name in labels.get_level_values(0).unique()}


def numbers(name: str, values: Any, samples: int | None = None) -> Array:
    """A copy of shape (sample,) or (sample, column), with NaN for every kind of gap."""
    try:
        if is_pandas(values):
            kinds = [values.dtype] if values.ndim == 1 else values.dtypes
            if any(each.kind in "mM" for each in kinds):
                raise ValueError("it holds times. Make those the index, or give them as `time`.")
            if any(each.kind == "O" for each in kinds):
                values = values.astype(object).where(values.notna(), np.nan)
            values = values.to_numpy(dtype=float, na_value=np.nan)
        array: Array = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    if array.ndim not in (1, 2) or not array.size or len(array) != (samples or len(array)):
        rows = samples or "samples"
        raise InputError(f"{name} has shape {array.shape}. Give ({rows},) or ({rows}, columns).")
    if np.isinf(array).any():
        raise InputError(f"{name} holds an infinite value. Use NaN for a gap.")
    return np.array(array)


def aligned(name: str, values: Any, index: Any) -> Any:
    """On the rows of y, whose `index` may be None. pandas goes by label, and arrays by position.

    So does pandas that only counts its rows, beside an index of dates or names.
    """
    if index is None or not is_pandas(values) or values.index.equals(index):
        return values
    own = values.index
    if own.is_unique and own.nlevels == index.nlevels and (own.get_indexer(index) >= 0).all():
        return values.reindex(index)
    if own.dtype.kind != index.dtype.kind and (_only_counts(own) or _only_counts(index)):
        return values
    raise InputError(
        f"{name} lacks rows that y has in its index. Use {name}.reindex(y.index), or "
        f"{name}.to_numpy() to take its rows in order."
    )


def _only_counts(index: Any) -> bool:
    return bool(index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))))


def stamps(values: Any) -> np.ndarray | None:
    """The dates, in UTC, or the durations of an index or a Series. None for anything else."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(values, pandas.Index | pandas.Series):
        return None
    index = pandas.Index(values)
    if isinstance(index, pandas.PeriodIndex):
        index = index.to_timestamp()
    kind = index.inferred_type
    if index.dtype.kind == "m" or kind == "timedelta":
        return np.asarray(pandas.to_timedelta(index.to_numpy()))
    if index.dtype.kind == "M" or kind in ("date", "datetime"):
        return np.asarray(
            pandas.DatetimeIndex(pandas.to_datetime(index, utc=True)).tz_convert(None)
        )
    return None


def fault_of(time: np.ndarray) -> str:
    """Why these are no clock, with the fix, or else nothing."""
    if (gaps := np.flatnonzero(time != time)).size:
        return f"has no time in row {gaps[0] + 1}. Drop such rows, as with y[y.index.notna()]."
    if (back := np.flatnonzero(time[1:] < time[:-1])).size:
        return f"goes back in row {back[0] + 2}. Put the oldest first, as with y.sort_index()."
    return ""


def timing_of(samples: int, time: Any, unit: str, dt: float | None) -> dict[str, Any]:
    """The fields of a `Series` that say when its samples were taken."""
    fields: dict[str, Any] = {}
    if time is not None:
        given, time = time, stamps(time)
        time = np.array(given) if time is None else time
        if time.shape != (samples,) or time.dtype.kind not in "iufmM" or fault_of(time):
            raise InputError(f"time must be {samples} numbers or datetime64 values, oldest first.")
        if unit not in clock.PER_SECOND:
            raise InputError(f"time_unit is not known. {suggest(unit, clock.PER_SECOND)}")
        if time.dtype.kind == "m":
            steps = np.diff(time, prepend=time[:1]) / clock.SECOND
            fields = {"time": time / clock.SECOND, "dt": steps, "t": time / clock.SECOND}
            fields["time_name"] = "seconds"
        else:
            if time.dtype in ("M8[Y]", "M8[M]"):  # which have no length in seconds
                time = time.astype("M8[D]")
            fields["dt"], fields["t"] = clock.seconds(time, unit)
            in_zone = getattr(getattr(given, "dtype", None), "tz", None)
            fields |= {"time": time, "time_name": "time (UTC)" if in_zone else "time"}
    if dt is not None:
        fields["dt"] = float(dt)
    return fields
