"""A curve from a file, for a model's `tables`."""

import numpy as np

from kfbench.basics import limits
from kfbench.basics.components import REQUIRED, Section, param
from kfbench.basics.errors import InputError, KeyPath
from kfbench.basics.values import Column
from kfbench.data.file import DataFile
from kfbench.data.source import naming_file

Points = tuple[list[float], list[float]]


class TableFile(Section):
    """A function of one value, which is linear between the points in a file."""

    file: str = param(REQUIRED, "Its path, relative to the spec.")
    x: Column = param(REQUIRED, "The column of the function's argument.")
    y: Column = param(REQUIRED, "The column of its value.")

    @property
    def source(self) -> DataFile:
        return DataFile(file=self.file, y=[self.x, self.y], repeats="keep")

    def points(self, raw: bytes, key: KeyPath) -> Points:
        """With x rising. Rows with a gap are left out, and those of one x are averaged."""
        with naming_file(self.file, key):
            (series,), _ = self.source.series([raw], [], [])
        x, y = series.y[0][~np.isnan(series.y[0]).any(axis=1)].T
        xs, which, counts = np.unique(x, return_inverse=True, return_counts=True)
        if not 2 <= len(xs) <= limits.TABLE_POINTS:
            message = f"has {len(xs):,} values of x. Give from 2 to {limits.TABLE_POINTS:,}."
            raise InputError(f"{self.file} {message}", key)
        return xs.tolist(), (np.bincount(which, y) / counts).tolist()
