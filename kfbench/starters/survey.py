"""Every column of a file, read as far as it can be, for `choose` to judge."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kfbench.basics.values import Array
from kfbench.data.clock import counted_on
from kfbench.data.reading.fields import NUMERIC, VALUES, Faults, LineError, Look, look
from kfbench.data.reading.numbers import likely_sentinel
from kfbench.data.reading.opening import STAMP, Name
from kfbench.data.reading.table import Table
from kfbench.data.reading.times import Unreadable
from kfbench.starters import roles

MARKER = re.compile(r"[!-/:-~]{1,8}|#[A-Z/0]+[!?]")


@dataclass
class Surveyed:
    index: int
    name: str
    address: Name  # what a spec calls it
    role: str = roles.TEXT
    values: Array | None = None
    markers: list[Any] = field(default_factory=list)
    unit: str = ""  # as written after its numbers
    time: Any = None  # of a clock or a counter, if every stamp can be read
    fault: str = ""  # otherwise, why not

    @property
    def shown(self) -> str:
        return f"'{self.address}'" if isinstance(self.address, str) else f"column {self.address}"


def survey(table: Table) -> list[Surveyed]:
    view, options = table.view, table.options
    table.gather(view.columns)
    columns = [Surveyed(index, view.name(index), view.address(index)) for index in view.columns]
    for name, wanted in (options.keep or {}).items():
        with suppress(LineError):  # reading with the chosen keys will say what is wrong
            table.keep(view.index(name), wanted)
    table.drop_shifted()
    if isinstance(options.missing, list):
        table.markers = dict.fromkeys(view.columns, options.missing)
    if not len(table.lines):
        table.settle()
    unread: set[int] = set()
    for column in columns:
        if view.look(column.index) in NUMERIC or _is_sparse(table, column.index):
            unread |= _read(table, column)
        elif view.look(column.index) is Look.TIME:
            column.role = roles.CLOCK
            with suppress(LineError):
                unread |= _timed(table, column).keys()
    lines = {int(table.lines[place]): place for place in unread} if not view.labelled else {}
    found = view.source.fields_at(set(lines)).items() if lines else ()
    table.drop([lines[line] for line, fields in found if table.rows.set_aside(line, fields)])
    first = next((column for column in columns if column.index in table.values), None)
    for column in columns if len(table.lines) else ():
        if column.index in table.values:
            _judge(column, table.values[column.index], column is first)
        stale = column.time is None or len(column.time) != len(table.lines)
        if column.role in (roles.CLOCK, roles.COUNTER) and stale:
            try:
                _timed(table, column)
            except LineError as error:
                column.time, column.fault = None, f"line {error.line}: {error}"
    return columns


def _is_sparse(table: Table, index: int) -> bool:
    """Whether a column of text is one of numbers, with a marker on most rows."""
    if index == STAMP or table.view.look(index) is Look.TIME:
        return False
    counts = Counter(table.texts(index))
    if len(counts) < 5:
        return False
    looks = Counter(look(text) for text, _ in counts.most_common(500))
    return looks[Look.TEXT] <= 3 < looks[Look.NUMBER]


def _read(table: Table, column: Surveyed) -> set[int]:
    """Returns the places of the fields that are neither numbers nor markers."""
    try:
        read = table.numbers(column.index)
    except LineError:  # such as mixed units: if the column is taken, the user is told
        column.role = roles.MEASUREMENT
        return set()
    table.values[column.index] = np.where(np.isinf(read.values), np.nan, read.values)
    column.unit = read.unit
    if not read.faults:
        return set()
    texts = [text.strip() for text in table.texts(column.index)]
    example = {texts[place]: int(table.lines[place]) for place in read.faults}
    for text, count in Counter(texts[place] for place in read.faults).most_common(5):
        if count > 1 and MARKER.fullmatch(text) and text != column.name:
            fields = table.view.source.fields_at({example[text]})[example[text]]
            if len(set(fields)) == 1 or any(look(other) in VALUES for other in fields):
                column.markers.append(text)
    return {place for place in read.faults if texts[place] not in column.markers}


def _judge(column: Surveyed, values: Array, is_first: bool) -> None:
    if (sentinel := likely_sentinel(values)) is not None:
        column.markers.append(
            int(sentinel) if abs(sentinel) < 1e9 and sentinel % 1 == 0 else sentinel
        )
        values = np.where(values == sentinel, np.nan, values)
    column.values, column.role = values, roles.role(column.name, counted_on(values)[0], is_first)


def _timed(table: Table, column: Surveyed) -> Faults:
    try:
        column.time, column.fault = counted_on(table.times(column.index))[0], ""
    except Unreadable as error:
        place = min(error.faults)
        column.time, column.fault = None, f"line {table.lines[place]}: {error.faults[place]}"
        return error.faults
    return {}
