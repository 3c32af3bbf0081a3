"""The formats that name and type their own columns, each known by its first bytes."""

from kfbench.data.options import FileOptions
from kfbench.data.reading.formats import extract, matlab, parquet, recordings
from kfbench.data.reading.records import RecordSource


def read(raw: bytes, options: FileOptions) -> RecordSource | None:
    if extract.is_extract(raw):
        return extract.read(raw, options.topic).source()
    if raw.startswith(parquet.MAGIC):
        return parquet.read(raw).source()
    if matlab.is_matlab(raw):
        return matlab.read(raw, options).source()
    if recordings.is_recording(raw):  # it came through a pipe, so it has no path
        return recordings.read_content(raw, options.topic, None).source()
    return None
