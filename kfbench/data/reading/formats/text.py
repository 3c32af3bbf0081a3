"""Text with a row on each line, as a spreadsheet or a serial monitor saves it."""

import re

from kfbench.basics.text import LEGACY
from kfbench.data.options import FileOptions
from kfbench.data.reading import serial
from kfbench.data.reading.records import HEAD_LINES, RecordSource, choose_separator

# A spreadsheet's #N/A or #DIV/0! is a value.
COMMENT = re.compile(r"\s*(#(?!(N/?A|NV|[A-Z/0]+[!?]|#+)\s*($|[,;\t|]))|%(?=[\s%]|$)|//)")


def read(text: str, encoding: str, options: FileOptions) -> RecordSource:
    lines = serial.clean_lines(text)
    source = RecordSource(lines=lines, as_written=lines[:HEAD_LINES])
    source.stamps = serial.take_stamps(lines)
    if encoding == LEGACY and not options.encoding:
        source.remark = f"read as {encoding}"
    if any(mark in text for mark in ("#", "%", "//")):
        for number, line in enumerate(lines, 1):
            if line.lstrip()[:1] in "#%/" and COMMENT.match(line):
                source.comments[number] = line.strip().lstrip("#%/").strip()
    separator = options.separator
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
        source.comments[1] = ""
        separator = separator or declared[1]
    for number in source.comments:
        lines[number - 1] = ""
    starts = [line[:20_000] for line in lines[:HEAD_LINES]]  # a row may be a whole series
    return source.split_by(choose_separator(separator, starts))
