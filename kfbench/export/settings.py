"""The numbers that a caller may change while an exported filter runs: Q, R and the parameters."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kfbench.engine.batch import Batch
from kfbench.engine.lanes import has_positive_R
from kfbench.export.fields import Field
from kfbench.export.words import distinct
from kfbench.maths.factors import Factors, epsilon, smallest
from kfbench.models.entries import FORMULA, NUMBER, Entries, Reader
from kfbench.models.scope import PARAMETER
from kfbench.symbolic.elementwise import is_number, negate, sqrt
from kfbench.symbolic.expression import Index, Truth, Value, where
from kfbench.symbolic.labels import label
from kfbench.symbolic.record import span, total
from kfbench.symbolic.tensors import Matrix, Tensor, Vector

VARIANCES = ("Q", "R", "input_noise")
MEMBERS = {name: name for name in (*VARIANCES, "outliers", "forgetting")}
MEMBERS["switch"] = "switching"  # C has taken the word


class Adjustable(Entries):
    """With no known zeros. A number stands in for a formula, unless it is NaN."""

    def __init__(self, written: Entries) -> None:
        pattern = np.where(written.pattern == FORMULA, FORMULA, NUMBER)
        super().__init__(written.name, pattern, written.formulas)

    def read(self, at: Reader) -> Any:
        def chosen(given: Value, formula: Value) -> Value:
            return where(label(is_number(given), "formula_replaced"), given, formula)

        values, given = super().read(at), at.input(self.name)
        if not self.shape:
            return chosen(given, values) if self.formulas else values
        for index in self.formulas:
            values[index] = chosen(given[index], values[index])
        return values


@dataclass(frozen=True)
class Setting:
    """A member of the filter, in the shape that the spec wrote it in."""

    key: str  # the spec's, without the mode
    field: Field
    shape: tuple[int, ...]
    formulas: tuple[int, ...]  # the places that start as NaN, for the spec's formula
    positive: bool  # the update has no guards against an R of 0

    def shaped(self, flat: Vector) -> Any:
        if len(self.shape) == 2:
            return Tensor(flat.store, self.shape, (self.shape[1], 1))
        return flat if self.shape else flat[0]

    def faults(self, flat: Vector) -> Iterator[Truth]:
        """Tests for values that a spec could not have."""
        if len(self.shape) < 2 or self.key == "switch":
            for i in span(len(flat)):
                yield self._is_wrong(flat[i], i)
        if len(self.shape) == 2:
            matrix = self.shaped(flat)
            yield from _uneven_rows(matrix) if self.key == "switch" else self._no_covariance(matrix)

    def _is_wrong(self, value: Value, place: Index) -> Truth:
        if self.key in VARIANCES:
            right = (value > smallest() if self.positive else value >= 0.0) & (value < math.inf)
        elif self.key.startswith(PARAMETER):
            right = abs(value) < math.inf
        else:
            above = value > 0.0 if self.key == "forgetting" else value >= 0.0
            right = above & (value < 1.0 if self.key == "outliers" else value <= 1.0)
        # In a loop a NaN passes anywhere, and then makes the step's result NaN.
        may_be_nan = place in self.formulas if type(place) is int else bool(self.formulas)
        return is_number(value) & negate(right) if may_be_nan else negate(right)

    def _no_covariance(self, P: Matrix) -> Iterator[Truth]:
        """With formulas in it, the step itself finds out whether the whole is one."""
        slack = math.sqrt(1e3 * epsilon())
        for j in span(len(P)):
            yield self._is_wrong(P[j, j], j * len(P) + j)
            for i in span(j):
                largest = label(sqrt(P[i, i]) * sqrt(P[j, j]), "largest_covariance")
                apart = abs(P[i, j] - P[j, i]) > slack * abs(P[i, j])
                missing = negate(is_number(P[i, j] + P[j, i]))
                if self.formulas:
                    missing &= is_number(P[i, j]) | is_number(P[j, i])
                yield apart | missing | (abs(P[i, j]) > (1.0 + slack) * largest)
        if len(P) > 2 and not self.formulas:
            D = Factors.of(P, checked=True).D
            yield negate(is_number(total(D[j] for j in span(len(P)))))


def _uneven_rows(chances: Matrix) -> Iterator[Truth]:
    for i in span(len(chances)):
        yield abs(total(chances[i, j] for j in span(len(chances))) - 1.0) > 1e-6


def settings_of(batch: Batch) -> dict[str, Setting]:
    """By the name of the input that holds the spec's value."""
    parameters = [name for name in batch.inputs if name.startswith(PARAMETER)]
    words = distinct([name.removeprefix(PARAMETER) for name in parameters])
    members = MEMBERS | {k: f"param_{w.lower()}" for k, w in zip(parameters, words, strict=True)}
    found = {}
    for key in dict.fromkeys([*batch.settings, *batch.inputs]):
        own = re.fullmatch(r"modes\.(\d+)\.(.*)", key) if key in batch.settings else None
        mode, plain = (int(own[1]), own[2]) if own else (0, key)
        if plain in members:
            entries = batch.settings.get(key)
            name = entries.name if entries else key
            shape = batch.inputs[name].shape[3:]
            field = Field(members[plain], math.prod(shape) if shape else None, mode)
            formulas = np.flatnonzero(entries.pattern == FORMULA).tolist() if entries else ()
            positive = key == "R" and has_positive_R(batch)
            found[name] = Setting(plain, field, shape, tuple(formulas), positive)
    return found
