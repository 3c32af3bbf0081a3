"""Series from the user's own files: bytes give a `Table`, that a `Frame`, and that `Series`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from kfbench.basics.errors import InputError, LineError
from kfbench.basics.text import read_bytes
from kfbench.data.frame import read_frame
from kfbench.data.generator import DataSection
from kfbench.data.options import ColumnName, FileOptions
from kfbench.data.reading.notices import summary, warnings
from kfbench.data.reading.table import Table
from kfbench.data.selection import Selection, wanted_columns
from kfbench.data.series import Series
from kfbench.data.splitting import split_series


class DataFile(FileOptions, DataSection):
    """A table with a row for each sample: delimited, aligned or labelled text, .xlsx or .npy."""

    def as_spec(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)

    def path(self, folder: Path, name: str) -> Path:
        path = folder / Path(name).expanduser()
        return path if path.exists() else folder / name.replace("\\", "/")

    def read(self, folder: Path, name: str) -> bytes:
        return read_bytes(self.path(folder, name), "data.file")

    def series(
        self, raws: list[bytes], required: list[ColumnName], optional: list[str], in_rows: str = ""
    ) -> tuple[list[Series], list[str]]:
        """Each separate series, stacked, and what the user should be told of the reading.

        `Series.columns` gets the `required` columns, and those `optional` words that name a column
        of numbers. With `dt` among the words, uneven times draw no warning, unless the model
        counts a part `in_rows`.
        """
        needs_even_steps = self.dt is None and (bool(in_rows) or "dt" not in optional)
        all_series, all_notices = [], []
        for name, raw in zip(self.files, raws, strict=True):
            with naming_file(name):
                table = Table(raw, self, wanted_columns(self, required), optional)
                selection = Selection(table.columns, table.options, required, optional)
                frame = read_frame(table, selection, name)
                table_warnings = list(warnings(table, name))
                series, notices = split_series(frame, needs_even_steps, in_rows)
            gaps = sum(int(np.isnan(each.y).sum()) for each in series)
            read = summary(table, name, len(frame.lines), gaps, len(series))
            notices = [read, *notices, *table_warnings]
            if len(raws) > 1:
                series = [replace(s, label=f"{name}, {s.label}".removesuffix(", ")) for s in series]
                notices = [text if name in text else f"{text} ({name})" for text in notices]
            all_series += series
            all_notices += notices
        return all_series, all_notices


@contextmanager
def naming_file(name: str) -> Iterator[None]:
    """Put the file's name and line in front of a fault in it."""
    try:
        yield
    except InputError as error:
        if error.key:
            raise
        place = name
        if isinstance(error, LineError) and error.line:
            place += f", line {error.line}:"
        raise InputError(f"{place} {error}", "data") from None


def aliases(file: str) -> set[str]:
    """What a spec may call one of its files elsewhere."""
    return {file, PurePath(file).name, PurePath(file).stem}
