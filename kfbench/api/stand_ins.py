"""Plans for a filter that has no data yet, on rows that are made up.

They come in pairs with unlike rows, which shows whether a setting would follow from the data.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from kfbench.api.frames import named_columns, timing_of
from kfbench.api.keywords import ALL_INPUTS, IN_MEMORY, Keywords
from kfbench.basics import limits
from kfbench.basics.errors import InputError, brief
from kfbench.basics.values import KEYWORDS, Array
from kfbench.data.series import Series, stack
from kfbench.data.splitting import marker_numbers
from kfbench.models.scope import BUILT_IN
from kfbench.runner.plan import Plan
from kfbench.spec.document import Document, plain
from kfbench.spec.experiment import Experiment

ROWS = 2 * limits.STATES  # more than any model has lags
OF_THE_FILTER = ("model", "parameters", "filter", "grid", "seed")
NO_COLUMNS = {*BUILT_IN, *(word for words in KEYWORDS.values() for word in words)}

Timing = dict[str, Any]  # the fields of a `Series` that say when its rows were taken


def is_without_data(document: Document) -> bool:
    """It names no source, or is the spec of a tuning on arrays."""
    data = document.data.get("data") or {}
    if not isinstance(data, dict) or data.keys() & {"generator", "streams"}:
        return False
    return data.get("file", IN_MEMORY) == IN_MEMORY and not (document.folder / IN_MEMORY).is_file()


def from_spec(document: Document) -> list[Plan]:
    kept = {key: value for key, value in document.data.items() if key in OF_THE_FILTER}
    data: dict[str, Any] = {"file": IN_MEMORY} | (document.data.get("data") or {})
    if not (isinstance(model := kept.get("model"), dict) and "observe" in model):
        data = {"y": "y"} | data
    columns = dict.fromkeys((data.get("vectors") or {}).get(ALL_INPUTS, ()))
    return _pair(
        replace(document, data=kept | {"data": data}),
        columns,
        _unknown_clock if "time" in data else _even_clock,
    )


def from_keywords(
    series: int | Sequence[str] | None = None,
    filter: str = "kalman",
    model: str | None = None,
    x: Any = None,
    **settings: Any,
) -> list[Plan]:
    keywords = Keywords(filter, model, x is not None, settings)
    data = keywords.spec["data"]
    if series is not None or not keywords.names_its_series:
        data["y"] = _names("series", 1 if series is None else series, "y")
    if x is not None:
        if np.ndim(x) and np.asarray(x).dtype.kind in "biuf":  # values, as for `filter_series`
            x = list(named_columns("x", x) or ()) or np.size(x) // len(x)
        data["x"] = _names("x", x, "x")
    time, unit = keywords.data.get("time", 0.0), keywords.data.get("time_unit", "s")
    if not (np.ndim(time) or (isinstance(plain(time), Real) and np.isfinite(time))):
        raise InputError(f"time must be the seconds at the start, not {brief(time)}.")
    if unit != "s" and not np.ndim(time):
        raise InputError("a live filter counts in seconds. Leave `time_unit` out.")

    def clock(variant: int, dt: float | None) -> Timing:
        return (
            timing_of(len(time), time, unit, dt)
            if np.ndim(time)
            else _even_clock(variant, dt, time)
        )

    plans = _pair(Document.of(keywords.spec), keywords.columns, clock)
    observed = plans[0].setup(0).model.series_names()
    if observed and np.iterable(series) and data["y"] != observed:
        raise InputError(
            f"the model observes {', '.join(observed)}, in that order. Leave `series` out."
        )
    return plans


def _names(key: str, given: Any, stem: str) -> list[str]:
    """From a number, or the names themselves."""
    if isinstance(given, int | np.integer) and 0 < given <= limits.STATES:
        return ["y"] if (given, stem) == (1, "y") else [f"{stem}{i + 1}" for i in range(given)]
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{key} must be a number from 1 to {limits.STATES}, or names, not {brief(given)}."
        )
    return names


def _even_clock(variant: int, dt: float | None, start: float = 0.0) -> Timing:
    step = dt or 0.01 * (1 + variant)
    return {"t": start + step * np.arange(1, ROWS + 1), "dt": step}


def _unknown_clock(variant: int, dt: float | None) -> Timing:
    """The data had times, so a filter may have taken its start and its usual step from them."""
    timing = _even_clock(variant, dt, start=variant)
    return timing | {"dt": dt or np.full(ROWS, timing["dt"])}


def _pair(
    document: Document,
    given: Mapping[str, Array | None],
    clock: Callable[[int, float | None], Timing],
) -> list[Plan]:
    """The inputs are those `given`, some with values that suit them, and then the formulas' own."""
    document.data["convergence"] = {"target": "none"}
    experiment = Experiment(document)
    setup = experiment.setups[0]
    data, (required, words) = setup.data, experiment.columns
    y, x = (tuple(map(str, data.expanded(names))) for names in (data.y, data.x))
    if len(y) == len(named := setup.model.series_names() or ()):
        y = tuple(named)
    taken = {*NO_COLUMNS, *y, *(data.vectors or ()), *setup.parameters}
    columns = [
        str(name) for name in dict.fromkeys([*given, *required, *words]) if name not in taken
    ]

    def markers(name: str) -> tuple[float, ...]:
        own = data.missing.get(name) if isinstance(data.missing, dict) else data.missing
        return marker_numbers(own or [])

    def plan(variant: int, columns: list[str]) -> Plan:
        timing, rng = clock(variant, data.dt), np.random.default_rng(variant)
        rows = len(timing["t"])

        def sample(name: str) -> Array:
            values = given.get(name)
            if values is None:
                return rng.uniform(0.4, 0.6, rows)
            return np.resize(values, rows) * (1 + 1e-9 * variant)

        values = rng.uniform(0, 1, (rows, len(y)))
        series = Series(
            values.round() if setup.model.name == "logistic" else values,
            rng.uniform(1, 2, (rows, len(x))) if x else None,
            y_names=y,
            x_names=x,
            columns={name: sample(name) for name in columns},
            known_columns=(*x, *columns),
            vectors=data.vectors or {},
            markers={name: markers(name) for name in (*y, *x, *columns)},
            **timing,
        )
        return Plan(document, [stack([series])], quiet=True)

    # A column would hide a state of its name from Q and R.
    states = plan(0, columns).info(0).system.state_names if columns else ()
    columns = [name for name in columns if name not in states or name in given]
    return [plan(0, columns), plan(1, columns)]
