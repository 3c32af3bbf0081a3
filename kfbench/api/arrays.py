"""Filter, smooth or tune NumPy arrays, with no spec and no files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kfbench.basics.components import FILTERS, MODELS
from kfbench.basics.errors import InputError, suggest
from kfbench.basics.values import Array, leaves
from kfbench.data import clock
from kfbench.data.series import Series, stack
from kfbench.models.scope import words_in
from kfbench.runner.plan import Plan
from kfbench.runner.tracing import trace_runs
from kfbench.spec.document import Document, plain
from kfbench.spec.schema import Tune
from kfbench.tuning.fit import Tuned, fit

ArrayOrColumns = ArrayLike | Mapping[str, ArrayLike]

SPEC_KEYS = {"seed", "burn_in", "whiteness_lags", "convergence", "tune", "parameters"}
DATA_KEYS = ("time", "time_unit", "dt", "columns")
DIMENSIONS = {"A": 2, "C": 2, "Q": 2, "R": 2, "b": 1}


@dataclass(frozen=True)
class Estimates:
    """One run. Arrays have a row for each step."""

    state: Array  # filtered, or smoothed by `smooth_series`
    var: Array | None  # of each state; None for a filter that keeps no covariance
    prediction: Array  # of y, one step ahead
    scores: dict[str, float]  # as in runs.csv
    trace: dict[str, Array]  # all that traces.csv would hold, by name without the number


def filter_series(
    y: ArrayOrColumns,
    filter: str = "kalman",
    model: str | None = None,
    *,
    x: ArrayLike | None = None,
    truth: ArrayOrColumns | None = None,
    **settings: Any,
) -> Estimates:
    """Run one filter over `y`, of shape (sample,) or (sample, series), with NaN for a gap.

    `y` and `truth` may also map names to arrays. `settings` are the keys of the filter and the
    model, as in a spec, and `time`, `time_unit` and `dt`. Any other name that a formula uses is a
    parameter if it is a number, and a column if it is an array. A, C, b, Q and R may have a leading
    axis with an entry for each sample. The default model is the one whose keys are given,
    `regression` given x, and else `local_level`.
    """
    run = next(trace_runs(plan_of(y, filter, model, x, truth, settings), 0, range(1)))
    trace = {name: run.trace[name] for name in run.layout}
    return Estimates(trace["state"], trace.get("var"), trace["prediction"], run.scores, trace)


def smooth_series(y: ArrayOrColumns, model: str | None = None, **settings: Any) -> Estimates:
    """As `filter_series`, with the RTS smoother's states and variances."""
    run = filter_series(y, settings.pop("filter", "kalman"), model, smooth=True, **settings)
    return Estimates(
        run.trace["smooth"], run.trace["smooth_var"], run.prediction, run.scores, run.trace
    )


def tune_series(
    y: ArrayOrColumns,
    parameters: Sequence[str] = ("Q", "R"),
    method: str = "ml",
    model: str | None = None,
    *,
    x: ArrayLike | None = None,
    **settings: Any,
) -> Tuned:
    """Learn the named `parameters`, starting from `settings`, or for Q and R from 1.

    `settings` are as for `filter_series`, and also `filter`, `truth` and the keys of `tune`.
    """
    tune = {"method": method, "parameters": list(parameters)}
    tune |= {key: settings.pop(key) for key in Tune.model_fields.keys() & settings.keys()}
    filter, truth = settings.pop("filter", "kalman"), settings.pop("truth", None)
    starts = {name: 1 for name in "QR" if name in FILTERS.find(filter).model_fields}
    return fit(plan_of(y, filter, model, x, truth, starts | {"tune": tune} | settings))


def plan_of(
    y: Any, filter: str, model: str | None, x: Any, truth: Any, settings: dict[str, Any]
) -> Plan:
    model = model or _default_model(settings, x)
    data = {name: settings.pop(name) for name in DATA_KEYS if settings.get(name) is not None}
    columns = dict(data.pop("columns", {}))
    if isinstance(y, Mapping) and isinstance(settings.get("observe"), Mapping):
        columns |= {name: values for name, values in y.items() if name not in settings["observe"]}
        y = {name: y[name] for name in settings["observe"] if name in y}
    y, y_names = _named_numbers("y", y)
    truth, truth_states = _named_numbers("truth", truth)
    samples = len(y)
    spec: dict[str, Any] = {
        "data": {"file": "arrays", "y": "y"},
        "model": {"type": model},
        "filter": {"type": filter},
        "convergence": {
            "target": "none" if truth is None else "truth",
            "hold": min(50, max(1, samples // 2)),
        },
    }
    texts = (leaf for leaf in leaves(list(settings.values())) if isinstance(leaf, str))
    words = {word for text in texts for word in words_in(text)}
    keys = {"model": MODELS.find(model).model_fields, "filter": FILTERS.find(filter).model_fields}
    for name, value in sorted(settings.items(), key=lambda item: item[0] != "parameters"):
        owner = next((section for section in keys if name in keys[section]), None)
        if name in SPEC_KEYS:
            spec[name] = plain(value)
        elif owner or name not in words:
            spec[owner or "filter"][name] = _as_columns(name, value, samples, columns)
        elif np.ndim(value):
            columns[name] = value
        else:
            spec.setdefault("parameters", {})[name] = value
    series = Series(
        y,
        None if x is None else _numbers("x", x, samples),
        None if truth is None else _numbers("truth", truth, samples),
        y_names=y_names,
        truth_states=truth_states,
        columns={name: _numbers(name, values, samples).ravel() for name, values in columns.items()},
        known_columns=tuple(columns),
        **_clock(samples, **data),
    )
    return Plan(Document.of(spec), [stack([series])])


def _default_model(settings: dict[str, Any], x: Any) -> str:
    by_key = {"A": "linear", "order": "ar", "observe": "equations"}
    by_key |= {"seasons": "structural", "slope": "structural"}
    otherwise = "local_level" if x is None else "regression"
    return next((model for key, model in by_key.items() if key in settings), otherwise)


def _named_numbers(name: str, values: Any) -> tuple[Any, tuple[str, ...]]:
    """The numbers, and the columns' names if they have any."""
    if not isinstance(values, Mapping):
        return None if values is None else _numbers(name, values), ()
    samples = len(_numbers(name, next(iter(values.values()), [])))
    return np.column_stack([_numbers(k, v, samples) for k, v in values.items()]), tuple(values)


def _clock(samples: int, time: Any = None, time_unit: str = "s", dt: Any = None) -> dict[str, Any]:
    """The fields of a `Series` that say when its samples were taken."""
    fields: dict[str, Any] = {}
    if time is not None:
        time = np.asarray(time)
        ordered = time.shape == (samples,) and time.dtype.kind in "iufM"
        if not (ordered and (time[1:] >= time[:-1]).all()):
            raise InputError(f"time must be {samples} numbers or datetime64 values, oldest first.")
        if time_unit not in clock.PER_SECOND:
            raise InputError(f"time_unit is not known. {suggest(time_unit, clock.PER_SECOND)}")
        fields["time"] = time
        fields["dt"], fields["t"] = clock.seconds(time, time_unit)
    if dt is not None:
        if np.ndim(dt) or not 0 < dt < np.inf:
            raise InputError("dt must be one number above 0. For uneven steps, give `time`.")
        fields["dt"] = float(dt)
    return fields


def _numbers(name: str, values: Any, samples: int | None = None) -> Array:
    try:
        array: Array = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    if array.ndim not in (1, 2) or not array.size or len(array) != (samples or len(array)):
        rows = samples or "samples"
        raise InputError(f"{name} has shape {array.shape}. Give ({rows},) or ({rows}, columns).")
    if np.isinf(array).any():
        raise InputError(f"{name} holds an infinite value. Use NaN for a gap.")
    return np.asarray(array)


def _as_columns(name: str, value: Any, samples: int, columns: dict[str, Any]) -> Any:
    """A matrix for each sample, restated as a spec would have it: one column for each entry."""
    if not isinstance(value, np.ndarray) or value.ndim != DIMENSIONS.get(name, -2) + 1:
        return value
    if len(value) != samples:
        raise InputError(f"{name} has {len(value)} rows, but y has {samples}. Give one for each.")
    entries = np.empty(value.shape[1:], dtype=object)
    for index in np.ndindex(entries.shape):
        columns[f"{name}{list(index)}"] = value[:, *index].astype(float)
        entries[index] = {"column": f"{name}{list(index)}"}
    return entries.tolist()
