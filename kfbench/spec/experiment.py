"""A validated spec."""

import bisect
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kfbench.basics import limits
from kfbench.basics.components import FIGURES, FILTERS, GENERATORS, MODELS
from kfbench.basics.errors import InputError
from kfbench.basics.values import columns_in, leaves, listed
from kfbench.data.file import DataFile
from kfbench.models.scope import words_in
from kfbench.spec.document import Document
from kfbench.spec.schema import Spec, component, validate
from kfbench.spec.sweep import Sweep, build_sweeps


@dataclass(frozen=True)
class Setup:
    """The data, the model and the filter of a cell."""

    data: Any  # a Generator or a DataFile
    model: Any
    filter: Any
    parameters: dict[str, float]
    simulated: Any = None  # the model as it stands outside the grid, for `generator: model`


class Experiment:
    """Everything about a spec that can be checked without its data."""

    def __init__(self, document: Document) -> None:
        self.document = document
        with document.locating():
            self.spec = validate(Spec, document.data)
            self.name = self.spec.name or (document.path.stem if document.path else "experiment")
            self.sweeps = build_sweeps(self.spec)
            firsts = [s.start + int(place) for s in self.sweeps for place in np.unique(s.leaders)]
            if len(firsts) > limits.SETUPS:
                raise InputError(
                    f"has {len(firsts):,} combinations of data, model and algorithm, and "
                    f"the limit is {limits.SETUPS:,}. Use fewer values on those axes.",
                    "grid",
                )
            self.figures = [
                component(FIGURES, figure, ("figures", i))
                for i, figure in enumerate(self.spec.figures or [])
            ]
        # By their first cells. The other cells of a setup differ from it only in numbers.
        self.setups = {cell: self.setup(cell) for cell in firsts}

    @property
    def cells(self) -> int:
        return self.sweeps[-1].start + self.sweeps[-1].cells

    @property
    def axis_names(self) -> list[str]:
        return list({axis.name: None for sweep in self.sweeps for axis in sweep.axes})

    def find(self, cell: int) -> tuple[Sweep, int]:
        """The sweep that holds a cell, counted from 0, and its place there."""
        sweep = self.sweeps[bisect.bisect_right(self.sweeps, cell, key=lambda s: s.start) - 1]
        return sweep, cell - sweep.start

    def leader(self, cell: int) -> int:
        """The first cell of its setup."""
        sweep, place = self.find(cell)
        return sweep.start + int(sweep.leaders[place])

    def leaders(self) -> np.ndarray:
        return np.concatenate([sweep.start + sweep.leaders for sweep in self.sweeps])

    def cells_by_setup(self) -> Iterator[tuple[int, np.ndarray]]:
        for leader in self.setups:
            sweep, place = self.find(leader)
            yield leader, sweep.start + np.flatnonzero(sweep.leaders == place)

    @property
    def plugins(self) -> list[type]:
        """The classes in use that are not kfbench's own."""
        used = {type(part): None for s in self.setups.values() for part in (s.data, s.filter)}
        return [cls for cls in used if not cls.__module__.startswith("kfbench.")]

    @contextmanager
    def locating(self, cell: int | None = None) -> Iterator[None]:
        """Give an error its line in the spec: that of the cell's own value, if there is a cell."""
        with (
            self.document.locating(),
            nullcontext() if cell is None else Sweep.locating(*self.find(cell)),
        ):
            yield

    def setup(self, cell: int) -> Setup:
        sweep, place = self.find(cell)
        model = self.spec.model
        sections: dict[str, Any] = {
            "data": dict(self.spec.data),
            "model": {"type": model} if isinstance(model, str) else model or {},
            "": dict(sweep.settings),
        }
        with self.locating(cell):
            if not isinstance(sections["model"], dict):
                raise InputError("must be one model. To try several, sweep `model.type`.", "model")
            outside = sections["model"]
            parameters = {name: each.value for name, each in self.spec.parameters.items()}
            for name, value in sweep.point(place).items():
                section, key = name.split(".", 1) if "." in name else ("", name)
                if name in parameters:
                    parameters[name] = value
                elif value is not None or not section:
                    sections[section] = sections[section] | {key: value}
            data = _data(sections["data"], sections["model"])
            return Setup(
                data,
                _model(sections["model"], data),
                validate(FILTERS[sweep.filter_name], sections[""]),
                parameters,
                _model(outside, data) if getattr(data, "simulates", False) else None,
            )

    @cached_property
    def columns(self) -> tuple[list[str | int], list[str]]:
        """The columns that `{column: name}` asks for, and the words that formulas use."""
        setups = self.setups.values()
        parts = [part for setup in setups for part in (setup.model, setup.filter)]
        keys = (
            "A",
            "b",
            "C",
            "let",
            "next",
            "derivative",
            "observe",
            "m0",
            "P0",
            "Q",
            "R",
            "modes",
        )
        found = leaves([getattr(part, key, None) for part in parts for key in keys])
        texts = dict.fromkeys(text for text in found if isinstance(text, str))
        words = [word for text in texts for word in words_in(text)]
        words += ["dt"] * any(setup.model.needs_dt for setup in setups)
        return list(dict.fromkeys(columns_in(found))), list(dict.fromkeys(words))

    @property
    def counted_in_rows(self) -> str:
        return max(setup.model.counted_in_rows() for setup in self.setups.values())

    def resolved(self) -> dict[str, Any]:
        """The spec with its defaults written out, so that it reruns the same in any release."""
        resolved: dict[str, Any] = {"name": self.name} | self.spec.model_dump(exclude_none=True)
        resolved["parameters"] = {
            name: each if len(each) > 1 else each["value"]
            for name, each in resolved["parameters"].items()
        }
        if not resolved["parameters"]:
            del resolved["parameters"]
        setups = self.setups.values()

        def spelt_out(parts: list[Any], prefix: str) -> dict[str, Any]:
            first, *others = (part.as_spec() for part in parts)
            return {
                key: value
                for key, value in first.items()
                if prefix + key not in self.axis_names and all(o.get(key) == value for o in others)
            }

        resolved["data"] = self.spec.data | spelt_out([s.data for s in setups], "data.")
        given = self.spec.model if isinstance(self.spec.model, dict) else {}
        resolved["model"] = given | spelt_out([s.model for s in setups], "model.")
        entries = [
            {"type": sweep.filter_name}
            | ({"label": sweep.label} if sweep.label != sweep.filter_name else {})
            | sweep.settings
            | spelt_out([s.filter for c, s in self.setups.items() if self.find(c)[0] is sweep], "")
            | ({"grid": sweep.own_grid} if sweep.own_grid else {})
            for sweep in self.sweeps
        ]
        resolved["filter"] = entries if len(entries) > 1 else entries[0]
        order = [name for name in Spec.model_fields if name in resolved]
        return {name: resolved[name] for name in order}


def _data(settings: dict[str, Any], model: dict[str, Any]) -> Any:
    if ("file" in settings) == ("generator" in settings):
        known = ", ".join(GENERATORS)
        raise InputError(f"needs either `file` or `generator` (one of: {known}).", "data")
    if "file" in settings:
        if isinstance(model.get("observe"), dict):  # its keys name the columns, in their order
            names = component(MODELS, model, ("model",)).series_names()
            if sorted(map(str, listed(settings.get("y", names)))) == sorted(names):
                settings = settings | {"y": names}
        return validate(DataFile, settings, ("data",))
    return component(GENERATORS, settings, ("data",))


def _model(settings: dict[str, Any], data: Any) -> Any:
    """Keys that the spec leaves out come from the generator, if the type is the generator's."""
    implied = data.implied_model() or {}
    if implied.get("type") == settings.get("type", implied.get("type")):
        settings = implied | settings
    if not settings and getattr(data, "simulates", False):
        raise InputError("is what `generator: model` simulates. Add one.", "model")
    return component(MODELS, settings, ("model",))
