"""Checks that a spec's vectors and matrices have the sizes that the model needs."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from kfbench.basics.errors import InputError, plural, suggest
from kfbench.basics.values import Array, is_column


class EntryNames(tuple[str, ...]):
    """What the entries of a setting belong to. `vectors` has the places of each one's entries."""

    vectors: Mapping[str, Sequence[int]] = {}

    @classmethod
    def of(cls, names: Iterable[str], vectors: Mapping[str, Sequence[int]]) -> "EntryNames":
        named = cls(names)
        named.vectors = vectors
        return named


class EntryOf(str):
    """A formula that was written for a whole vector, in the place of one of its entries."""

    vector: str
    place: int
    length: int


def in_order(value: Any, names: Sequence[str], key: str) -> Any:
    """A mapping by name as a list, with 0 for what it leaves out. Anything else as it is."""
    if not isinstance(value, dict) or is_column(value):
        return value
    vectors = names.vectors if isinstance(names, EntryNames) else {}
    places = {**vectors, **{name: [i] for i, name in enumerate(names)}}
    ordered: list[Any] = [0.0] * len(names)
    # An entry that is named by itself comes last, and so overrides its vector.
    for name in sorted(value, key=lambda name: name in names):
        if name not in places:
            fix = suggest(name, places, "They are")
            raise InputError(
                f"'{name}' is not among the names here. {fix}", (*key.split("."), name)
            )
        at, written = places[name], value[name]
        if isinstance(written, list) and len(written) != len(at):
            forms = f"one number or {len(at)}" if len(at) > 1 else "one number"
            raise InputError(f"has {len(written)} entries. Give {forms}.", (*key.split("."), name))
        for k, i in enumerate(at):
            ordered[i] = written[k] if isinstance(written, list) else written
            if isinstance(written, str) and name not in names:
                ordered[i] = entry = EntryOf(written)
                entry.vector, entry.place, entry.length = name, k, len(at)
    return ordered


def check_covariance(shape: tuple[int, ...], size: int, key: str, what: str = "") -> None:
    if not shape or shape[0] == size:
        return
    has = f"has {shape[0]} entries" if len(shape) == 1 else f"is {shape[0]} by {shape[0]}"
    forms = "one number"
    if size > 1:
        forms += f" or {size}" if what else f", {size} variances or a {size} by {size} matrix"
    if not what:
        what = "observed series" if key.endswith("R") else plural("state", size)
    raise InputError(
        f"{has}, but the model has {size} {what}. Give {forms}. "
        "To try several values, list them under `grid`.",
        key,
    )


def square(values: Array, dimensions: int, size: int) -> Array:
    """Covariances that were written with this many dimensions, as full matrices."""
    if dimensions == 2:
        return values
    diagonals = values if dimensions == 1 else values[..., None]
    return diagonals[..., None] * np.eye(size)


def covariance_matrix(value: Any, size: int, key: str) -> Array:
    """From a plain number, diagonal or matrix."""
    values = np.array(value, dtype=float)
    check_covariance(values.shape, size, key)
    return square(values, values.ndim, size)


def check_vector(value: Any, size: int, key: str) -> None:
    if isinstance(value, list) and len(value) != size:
        message = f"has {len(value)} entries, but the model has {size} states. Give {size}."
        raise InputError(message, key)


def check_matrices(A: list[list[Any]], C: list[list[Any]], series: int, section: str) -> None:
    n = len(A)
    if len(A[0]) != n:
        message = f"is {n} by {len(A[0])}, but must be square. Write it as a list of rows."
        raise InputError(message, f"{section}.A")
    if (len(C), len(C[0])) != (series, n):
        raise InputError(
            f"is {len(C)} by {len(C[0])}, but must be {series} by {n}: a row for each observed "
            "series, with an entry for each state.",
            f"{section}.C",
        )
