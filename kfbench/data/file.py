"""Series from the user's own files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import PlainValidator, field_validator, model_validator

from kfbench.basics.components import REQUIRED, Section, param
from kfbench.basics.errors import InputError, brief
from kfbench.basics.text import read_bytes
from kfbench.basics.values import (
    Column,
    Columns,
    Number,
    column_name,
    listed,
    number,
    schema,
    vector,
    whole,
)
from kfbench.data.assembly import Assembly, named_in
from kfbench.data.generator import Generator
from kfbench.data.reading.fields import LineError
from kfbench.data.reading.opening import Name
from kfbench.data.reading.records import SEPARATOR_NAMES
from kfbench.data.reading.table import Table
from kfbench.data.series import Series
from kfbench.symbolic.formulas import parse


def _files(value: Any) -> str | list[str]:
    names = listed(value)
    if not names or any(isinstance(n, bool) or not isinstance(n, str | int | float) for n in names):
        raise ValueError(f"{brief(value)} is no path. Give one, or a list of them.")
    return [str(name) for name in names] if isinstance(value, list) else str(value)


def _truth(value: Any) -> Any:
    if isinstance(value, dict):
        return dict(zip(map(str, value), vector(list(value.values()), column_name), strict=True))
    return vector(value, column_name)


def _markers(value: Any) -> list[Any]:
    return [m if isinstance(m, str) else "" if m is None else number(m) for m in listed(value)]


def _missing(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(column): _markers(markers) for column, markers in value.items()}
    return _markers(value)


def _keep(value: Any) -> dict[str, list[Any]]:
    if not isinstance(value, dict) or not all(
        listed(own) and all(isinstance(each, str | int | float) for each in listed(own))
        for own in value.values()
    ):
        raise ValueError("write {column: value} or {column: [values]}, such as {sensor: left}.")
    return {str(column): listed(own) for column, own in value.items()}


def _formula(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"{brief(value)} is no formula. Write one such as log(price).")
    return parse(str(value)).text


def _header(value: Any) -> bool | int:
    if isinstance(value, bool) or value in ("none", "no", 0):
        return value is True
    if isinstance(value, str) or whole(value) < 0:
        raise ValueError("must be the header's line, counted from 1, or false for none.")
    return whole(value)


Formula = Annotated[str, PlainValidator(_formula), schema("formula", "string", "number")]


class DataFile(Section):
    """A table with a row for each sample: delimited, aligned or labelled text, .xlsx or .npy."""

    file: Annotated[Any, PlainValidator(_files), schema("paths", "string", "array")] = param(
        REQUIRED, "Its path, relative to the spec. A list gives a series for each file."
    )
    y: Columns = param(REQUIRED, "The observed series: columns by name, or by number from 1.")
    x: Columns = param(None, "Regressors.")
    truth: Annotated[
        Any, PlainValidator(_truth), schema("columns", "string", "integer", "array", "object")
    ] = param(None, "The true states, or the first few of them, or `{state: column}`.")
    time: Column = param(None, "Gives `dt` and `t`, and puts the rows oldest first.")
    time_unit: Literal["s", "ms", "us", "ns"] | None = param(
        None, "Of a numeric `time`. Default: s."
    )
    dt: Number | None = param(None, "One step length for every row. It overrides `time`.")
    columns: dict[str, Formula] | None = param(None, "Further columns, as `{name: formula}`.")
    latitude: Column = param(None, "In degrees. With `longitude`, adds `east` and `north`.")
    longitude: Column = param(None, "In degrees.")
    missing: Annotated[
        Any, PlainValidator(_missing), schema("markers", "number", "string", "array", "object")
    ] = param(None, "Markers of a gap, besides the usual ones, or `{column: [markers]}`.")
    damaged: Literal["auto", "skip", "refuse"] | None = param(
        None, "What to do with lines that cannot be read. Default: auto, which skips a few."
    )
    repeats: Literal["gap", "keep"] | None = param(
        None, "`gap` takes a `y` equal to the one before as no new measurement."
    )
    keep: Annotated[Any, PlainValidator(_keep), schema("mapping", "object")] = param(
        None, "Uses only the rows with `{column: value}`, or with one of a list of values."
    )
    group: Column = param(None, "Its values name separate series.")
    restarts: Literal["split", "sort"] | None = param(
        None, "Where `time` starts again: a series for each stretch, or one merged by time."
    )
    encoding: str | None = param(None, "Such as cp1251. Default: detected.")
    separator: str | None = param(None, "A character, `tab` or `space`. Default: detected.")
    decimal: Literal[".", ","] | None = param(None, "The decimal mark. Default: detected.")
    header: Annotated[Any, PlainValidator(_header), schema("line", "integer", "boolean")] = param(
        None, "The header's line from 1, or false for none. Default: detected."
    )
    date_format: str | None = param(None, "Of `time`, such as `%d/%m/%Y`. Default: detected.")
    sheet: Column = param(None, "Of a workbook, by name or number. Default: the one with numbers.")

    whiteness_lags: ClassVar[int] = Generator.whiteness_lags

    @field_validator("separator")
    @classmethod
    def _one_character(cls, value: str | None) -> str | None:
        if value and value not in SEPARATOR_NAMES and (len(value) != 1 or value in '"\r\n'):
            raise ValueError("must be one character, `tab` or `space`.")
        return value

    @field_validator("dt")
    @classmethod
    def _positive(cls, value: float | None) -> float | None:
        if value is not None and value <= 0:
            raise ValueError(f"must be above 0, but is {value:g}. Give the seconds between rows.")
        return value

    @model_validator(mode="after")
    def _companions(self) -> "DataFile":
        pairs = [("latitude", "longitude"), ("longitude", "latitude")]
        for key, other in [*pairs, ("time_unit", "time"), ("restarts", "time")]:
            if getattr(self, key) is not None and getattr(self, other) is None:
                raise ValueError(f"`{key}` needs `{other}`. Name that column, or remove `{key}`.")
        return self

    @property
    def files(self) -> list[str]:
        return listed(self.file)

    @property
    def truth_columns(self) -> list[Name]:
        return list(self.truth.values()) if isinstance(self.truth, dict) else self.truth or []

    def as_spec(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)

    def implied_model(self) -> None:
        return None

    def true_noise(self) -> dict[str, Any]:
        return {}

    def path(self, folder: Path, name: str | None = None) -> Path:
        name = self.files[0] if name is None else name
        path = folder / Path(name).expanduser()
        return path if path.exists() else folder / name.replace("\\", "/")

    def read(self, folder: Path, name: str | None = None) -> bytes:
        return read_bytes(self.path(folder, name), "data.file")

    @contextmanager
    def opened(
        self, raw: bytes, name: str, wanted: list[Name], words: list[str]
    ) -> Iterator[Table]:
        """The file's table. A fault found inside the block gets the file's name."""
        try:
            yield Table(raw, self, wanted, words)
        except (LineError, InputError) as error:
            if getattr(error, "key", None):
                raise
            line = getattr(error, "line", None)
            raise InputError(f"{name}{f', line {line}:' if line else ''} {error}", "data") from None

    def series(
        self, raws: list[bytes], required: list[Name], optional: list[str], in_rows: str = ""
    ) -> tuple[list[Series], list[str]]:
        """Each separate series, stacked, and what the user should be told of the reading.

        `Series.columns` gets the `required` columns, and those `optional` words that name a column
        of numbers. With `dt` among the words, uneven times draw no warning, unless the model
        counts a part `in_rows`.
        """
        found, said = [], []
        for name, raw in zip(self.files, raws, strict=True):
            with self.opened(raw, name, named_in(self, required), optional) as table:
                series, notices = Assembly(table, self, name, required, optional, in_rows).series()
            if len(raws) > 1:
                series = [replace(s, label=f"{name}, {s.label}".removesuffix(", ")) for s in series]
                notices = [text if name in text else f"{text} ({name})" for text in notices]
            found += series
            said += notices
        return found, said
