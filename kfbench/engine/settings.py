"""Q, R, P0 and m0, from what a spec wrote to what a kernel reads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kfbench.basics.errors import InputError
from kfbench.basics.shapes import check_covariance, check_vector, in_order
from kfbench.basics.values import covariance_fault, is_column
from kfbench.data.series import Series
from kfbench.engine.batch import Batch
from kfbench.models.base import System
from kfbench.models.entries import Entries, Inputs, values_of
from kfbench.models.scope import PARAMETER, Scope, path_of

CHECKED_AT_ONCE = 2e6  # numbers


def names_of(name: str, series: Series, system: System) -> Sequence[str]:
    """What the entries of a setting belong to."""
    if name == "R":
        return series.names
    return system.drive.names if name == "Q" and system.drive else system.state_names


def bind(scope: Scope, system: System, key: str, value: Any) -> Entries:
    """`key` ends in the setting's name."""
    name = key.rpartition(".")[2]
    names = names_of(name, scope.series, system)
    mapped = isinstance(value, dict) and not is_column(value)
    value = in_order(value, names, key)
    if name == "m0":
        check_vector(value, len(names), key)
    entries = scope.entries(key, value, () if name == "m0" else (0,), names if mapped else ())
    if name == "Q" and system.drive:
        noun = f"{system.drive.noun} ({', '.join(names)})"
        if len(entries.shape) == 2:
            raise InputError(f"takes no matrix here. Give one number, or one for the {noun}.", key)
        check_covariance(entries.shape, len(names), key, noun)
    elif name != "m0":
        check_covariance(entries.shape, len(names), key)
    return entries


def check_formulas(batch: Batch, key: str, entries: Entries) -> None:
    """Refuse a formula that is not finite, or gives no covariance, for some cell on some row.

    Of a vast grid on a long file this sees every cell on some rows and every row for some cells.
    A kernel that meets what it missed gives NaN.
    """
    names = {entries.name, *(symbol.name for symbol in entries.symbols)}
    inputs = {name: batch.inputs[name][:, :1] for name in names}
    varied = [v.reshape(len(v), -1) for v in inputs.values() if len(v) > 1 and v.shape[2] == 1]
    cells = np.sort(np.unique(np.hstack(varied), axis=0, return_index=True)[1]) if varied else [0]
    steps = batch.steps if any(values.shape[2] > 1 for values in inputs.values()) else 1
    room = max(1, int(CHECKED_AT_ONCE / entries.pattern.size))
    everything = np.arange(steps)
    passes = [(np.asarray(cells), everything)]
    if len(cells) * steps > 4 * room:
        extremes = [
            pick(values_of(symbol, inputs, steps)[0, 0])
            for symbol in entries.symbols
            for pick in (np.argmin, np.argmax)
        ]
        some_rows = np.union1d(extremes, everything[:: max(1, len(cells) * steps // room)])
        passes = [(np.asarray(cells), some_rows), (np.array([cells[0], cells[-1]]), everything)]
    for some, rows in passes:
        for first in range(0, len(rows), chunk := max(1, room // len(some))):
            part = rows[first : first + chunk]
            if fault := _fault(key, entries, _picked(inputs, some, part, steps), len(part)):
                cell, row, text = fault
                context = _parameters_of(inputs, some[cell])
                if steps > 1:
                    context.append(f"in data row {part[row] + 1 + batch.system.lags}")
                lead = " ".join(context)
                raise InputError(f"{lead}: {text}" if lead else text, path_of(key))


def _parameters_of(inputs: Inputs, cell: int) -> list[str]:
    """As a phrase of a message, if there are any."""
    values = [
        f"{name.removeprefix(PARAMETER)} = {each[min(cell, len(each) - 1), 0, 0]:g}"
        for name, each in sorted(inputs.items())
        if name.startswith(PARAMETER)
    ]
    return [f"with {', '.join(values)}"] if values else []


def _picked(inputs: Inputs, cells: np.ndarray, rows: np.ndarray, steps: int) -> Inputs:
    picked = {}
    for name, values in inputs.items():
        values = values[cells] if len(values) > 1 else values
        by_row = values.shape[2] > 1
        picked[name] = values[:, :, rows + values.shape[2] - steps] if by_row else values
    return picked


def _fault(key: str, entries: Entries, inputs: Inputs, rows: int) -> tuple[int, int, str] | None:
    values = entries.numbers(inputs, rows)[:, 0]
    if (wrong := np.argwhere(~np.isfinite(values))).size:
        cell, row, *index = wrong[0].tolist()
        which = f"entry {[i + 1 for i in index]}" if index else "the formula"
        fix = "Keep it in its domain, such as with `where` or `max`."
        return cell, row, f"{which} gives {values[*wrong[0]]}. {fix}"
    if key.rpartition(".")[2] in ("Q", "R", "P0"):
        flat = values.reshape(-1, *(entries.shape if len(entries.shape) == 2 else (1, 1)))
        if fault := covariance_fault(flat):
            place = fault[0] * values.shape[0] * values.shape[1] // len(flat)
            return place // values.shape[1], place % values.shape[1], fault[1]
    return None


def require_one_number(batch: Batch, name: str) -> None:
    values: Any = batch.numbers(name)
    dimensions = values.ndim - 3
    first = values[..., *[slice(1)] * dimensions]
    even = first * np.eye(values.shape[-1]) if dimensions == 2 else first
    if values.shape[2] > 1 or not (values == even).all():
        raise InputError("is where the estimate of one variance starts. Give one number.", name)
