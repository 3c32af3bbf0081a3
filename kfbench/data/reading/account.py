"""What the user is told of a table that has been read."""

import numpy as np

from kfbench.data.reading.fields import LineError
from kfbench.data.reading.numbers import likely_sentinel
from kfbench.data.reading.rows import NOISE
from kfbench.data.reading.table import Table
from kfbench.data.reading.times import Unreadable
from kfbench.data.reading.workbook import RECALCULATE

LISTED = 20  # line numbers in one notice


def account(table: Table, file: str, rows: int, gaps: int, series: int) -> str:
    skipped, view = table.rows.skipped, table.view
    parts = [f"{rows:,} row{'s' * (rows != 1)}, {gaps:,} gap{'s' * (gaps != 1)}"]
    parts += [f"{series:,} series"] * (series > 1)
    counts = [f"{count:,} {what}" for what, count in skipped.counts.items() if count]
    counts += [f"{len(at):,} {what} ({_lines(at)})" for what, at in skipped.inner.items() if at]
    counts += [f"{len(skipped.damaged):,} damaged"] * bool(skipped.damaged)
    parts += [f"lines skipped: {', '.join(counts)}"] * bool(counts)
    parts += [f"rows left out by `keep`: {table.not_kept:,}"] * bool(table.not_kept)
    last = max(table.values, default=0)
    short = [line for line, fields in table.rows.odd.items() if fields <= last]
    if short and (count := int(np.isin(short, table.lines).sum())):
        parts.append(f"short rows taken as gaps: {count:,}")
    parts += ["no header"] * (view.layout.names is None and not view.layout.too_few)
    parts += [view.source.remark] * bool(view.source.remark)
    return f"Read {file}: {'; '.join(parts)}."


def warnings(table: Table, file: str) -> list[str]:
    view, skipped = table.view, table.rows.skipped
    said = [f"in {file}, {view.warning}"] * bool(view.warning)
    if damaged := skipped.damaged:
        said.append(
            f"skipped {len(damaged):,} damaged line{'s' * (len(damaged) > 1)} of {file}: "
            f"{_lines(list(damaged))}. Line {min(damaged)}: {damaged[min(damaged)]}"
        )
    if noise := skipped.inner.get(NOISE):
        said.append(f"stray bytes spoil {_lines(noise)} of {file}, which gave no row.")
    for column, values in table.values.items():
        label = view.label(column)
        if lines := view.source.unsaved.get(column):
            said.append(
                f"column {label} has formulas that were saved without their values, "
                f"{len(lines):,} from row {lines[0]}, and they count as gaps. {RECALCULATE}"
            )
        if len(infinite := table.infinite[column]):
            said.append(
                f"column {label} has infinite values, {len(infinite):,} from line "
                f"{infinite[0]}, and they count as gaps."
            )
        if (sentinel := likely_sentinel(values)) is not None:
            said.append(
                f"{sentinel:.10g} in column {label} looks like the mark of a gap. "
                f"If it is, add `missing: [{sentinel:.10g}]` to `data`."
            )
    return [f"Warning: {text}" for text in said]


def runs_backwards(table: Table, column: int) -> list[str]:
    """The warning for a first column that was not named as the time."""
    try:
        time = table.times(column)
    except (LineError, Unreadable):
        return []  # nobody asked for this column
    return [
        f"Warning: column {table.view.label(column)} runs backwards. If it is the time, name "
        "it as `data.time`, and the rows will be used oldest first."
    ] * bool(time[0] > time[-1])


def _lines(lines: list[int]) -> str:
    more = f" and {len(lines) - LISTED:,} more" * (len(lines) > LISTED)
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, sorted(lines)[:LISTED]))}{more}"
