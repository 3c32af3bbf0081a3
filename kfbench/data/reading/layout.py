"""Which rows of a file are its header and its data, judged from the first ones."""

import itertools
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

from kfbench.data.reading.fields import LineError, Look, look
from kfbench.data.reading.records import SPACE, Record, Source

SAMPLE = 2000
VALUES = (Look.NUMBER, Look.TIME)
SUMMARY_ROW = re.compile(r"(?i)\s*(grand )?(totals?|sum|summe|gesamt|mean|average|avg|min|max)\b")
MISTYPED = re.compile(r"\s*[-+<>]?[.,]?\d\S*\s*$|#\S+[!?]$|\s*[-+]?inf(inity)?\s*$", re.IGNORECASE)


def tidy(name: str) -> str:
    """A column's name without what the eye cannot see."""
    return " ".join(unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", name)).split())


@dataclass
class Layout:
    looks: list[Look]  # of each column
    missing: frozenset[str]
    names: list[str] | None = None
    header_line: int | None = None
    first_line: int = 1
    sample: tuple[list[str], ...] = ()  # the first data rows

    @property
    def width(self) -> int:
        return len(self.looks)

    def holds_data(self, fields: list[str]) -> bool:
        """Whether the first column of values has one here, or most such columns do.

        A row with a mistyped value must still count, or it would be dropped as a title or a note.
        """
        columns = [(f, kind) for f, kind in zip(fields, self.looks, strict=False) if kind in VALUES]
        if not columns or SUMMARY_ROW.match(fields[0]):
            return False
        found = [look(text, self.missing) for text, _ in columns]
        fits = [got is kind for got, (_, kind) in zip(found, columns, strict=True)]
        total = sum(kind in VALUES for kind in self.looks)
        if Look.TEXT not in found and any(map(str.strip, fields)) and 2 * len(found) > total:
            # Gaps and values only. But dashes are a ruler, and values with no date are a total.
            labelled = total == 1 or bool(columns[0][0].strip("-: "))
            return labelled or (any(fits) and self.looks[0] is not Look.TIME)
        mistyped = MISTYPED.match(columns[0][0]) and (total == 1 or any(fits))
        return bool(fits[0] or mistyped or 2 * sum(fits) > total)


def find_layout(
    source: Source, header: bool | int | None, names: set[str], missing: frozenset[str]
) -> Layout:
    """`names` are those that the spec asks for. A row that has them is the header."""
    head = [
        r
        for r in itertools.islice(source.records(), SAMPLE)
        if r[1] != [] or source.separator is None
    ]
    filled = [(line, fields) for line, fields in head if any(map(str.strip, fields))]
    if not filled:
        raise LineError("is empty. Give a table with a row for each sample.")
    layout = Layout(_column_looks(filled, missing), missing)
    heading: Record | None = None
    if header is True:
        heading = filled[0]
    elif header:
        commented = (
            [(header, source.split(source.comments[header]))] if header in source.comments else []
        )
        heading = next((record for record in [*commented, *filled] if record[0] == header), None)
        if heading is None:
            raise LineError("has no header here. Correct `data.header`.", header)
    elif header is None and names:
        named = (r for r in filled if names <= set(_names(source, r, layout.width)))
        heading = max(itertools.islice(named, 3), key=lambda r: sum(map(bool, r[1])), default=None)

    after = [record for record in head if heading is None or record[0] > heading[0]]
    first = next((record for record in after if layout.holds_data(record[1])), None)
    if first is None:
        raise LineError("has no rows of numbers. Check the file, and `data.separator`.")
    before = [record for record in filled if record[0] < first[0]]
    if heading is None and header is None:
        heading = _likely_header(source, before, layout.width, first[0])
        unnamed = ["", *map(str, range(layout.width - 1))]  # what pandas writes above an index
        if heading is None and layout.width > 1 and first[1] == unnamed and first is not after[-1]:
            heading, first = first, after[after.index(first) + 1]
    layout.first_line = first[0]
    for line, fields in reversed([r for r in after if r[0] < first[0]]):
        if any(map(str.strip, fields)) or heading is None or line < heading[0]:
            break
        layout.first_line = line  # the series starts with a gap
    layout.sample = tuple(
        fields for line, fields in filled if line >= first[0] and layout.holds_data(fields)
    )
    if heading:
        layout.header_line, layout.names = heading[0], _names(source, heading, layout.width)
        _fit_names(source, layout, first[0])
    return layout


def _column_looks(filled: list[Record], missing: frozenset[str]) -> list[Look]:
    rows = [[look(text, missing) for text in fields] for _, fields in filled]
    rows = [row for row in rows if any(kind in VALUES for kind in row)] or rows
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    looks = []
    for column in zip(*(row for row in rows if len(row) == width), strict=True):
        counts = Counter(kind for kind in column if kind is not Look.MISSING)
        ranked = sorted(counts, key=lambda kind: (-counts[kind], kind is Look.TEXT))
        looks.append(ranked[0] if ranked else Look.MISSING)
    return looks


def _names(source: Source, record: Record, width: int) -> list[str]:
    line, fields = record
    if source.separator == SPACE and len(fields) != width:  # names with single blanks in them
        text = source.comments.get(line) or source.lines[line - 1]
        spaced = re.split(r"\s{2,}|\t", text.strip())
        fields = spaced if len(spaced) in (width, width - 1) else fields
    return [tidy(text) for text in fields]


def _likely_header(
    source: Source, before: list[Record], width: int, first_line: int
) -> Record | None:
    """Of the rows above the data, the one that names the most columns; else the last comment."""

    def named(record: Record) -> int:
        names = _names(source, record, width)
        count = sum(bool(name.strip("-=: ")) for name in names)
        return count if count <= width or source.separator != SPACE else 0

    candidates = [record for record in before if 2 * named(record) >= width]
    if candidates:
        # Units and notes follow the names, and a title comes before a lone name.
        together = [
            r
            for i, r in enumerate(candidates)
            if candidates[-1][0] - r[0] == len(candidates) - 1 - i
        ]
        return max(
            reversed(together) if width == 1 else together, key=lambda r: min(named(r), width)
        )
    comments = [(n, source.split(text)) for n, text in source.comments.items() if n < first_line]
    return next((record for record in comments[:-3:-1] if named(record) == width), None)


def _fit_names(source: Source, layout: Layout, first_line: int) -> None:
    """Make the header as wide as the data, or refuse, since its columns may be shifted."""
    assert layout.names is not None
    extra = layout.width - len(layout.names)
    if extra <= 0:
        layout.looks += [Look.MISSING] * -extra
    elif all(kind is Look.MISSING for kind in layout.looks[-extra:]):
        layout.names += [""] * extra
    elif (
        extra == 1
        and source.separator
        and (source.separator == SPACE or source.lines[first_line - 1].startswith('"'))
        and _labels_rows(layout)
    ):
        layout.names.insert(0, "")  # R and pandas leave the row labels unnamed
    else:
        fix = "Mend the header, or set `data.header: false`."
        if source.separator == ",":
            fix = "Quote the numbers that hold a decimal comma, or set `data.separator`."
        message = f"has {layout.width} fields, but the header has {len(layout.names)}. {fix}"
        raise LineError(message, first_line)


def _labels_rows(layout: Layout) -> bool:
    labels = [row[0].strip() for row in layout.sample]
    counts = [[str(i + start) for i in range(len(labels))] for start in (0, 1)]
    return labels in counts or layout.looks[0] is not Look.NUMBER
