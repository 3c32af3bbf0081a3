"""A series from the user's own file."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from kfbench.components import REQUIRED, Section, param
from kfbench.data.series import Series, stack
from kfbench.errors import InputError, suggest
from kfbench.text import decode, read_bytes
from kfbench.values import Column, Columns


class DataFile(Section):
    """A table of numbers."""

    file: str = param(REQUIRED, "Path, relative to the spec.")
    y: Columns = param(REQUIRED, "The observed series.")
    x: Columns = param(None, "Regressors.")
    truth: Columns = param(None, "The true states.")
    time: Column = param(None, "Labels the time axis.")

    def as_spec(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)

    def implied_model(self) -> None:
        return None

    def true_noise(self) -> dict[str, Any]:
        return {}

    def path(self, folder: Path) -> Path:
        return folder / self.file

    def load(self, folder: Path, extra: list[str | int]) -> tuple[Series, list[str]]:
        header, *rows = csv.reader(
            decode(read_bytes(folder / self.file, "data.file"))[0].splitlines()
        )

        def column(name: Any) -> Any:
            if isinstance(name, str) and name not in header:
                raise InputError(f"there is no column '{name}'. {suggest(name, header)}", "data")
            index = header.index(name) if isinstance(name, str) else name - 1
            return np.array([float(row[index] or "nan") for row in rows])

        def block(names: Any) -> Any:
            return np.column_stack([column(name) for name in names]) if names else None

        series = Series(
            block(self.y),
            block(self.x),
            block(self.truth),
            columns={name: column(name) for name in extra},
        )
        return stack([series]), [f"Read {len(rows)} rows from {self.file}."]
