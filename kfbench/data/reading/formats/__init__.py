"""One module for each file format. Its `read(raw, options)` gives a `RecordSource`."""

from kfbench.basics.errors import LineError
from kfbench.data.options import FileOptions
from kfbench.data.reading.formats import npy, stored, text, xlsx
from kfbench.data.reading.records import RecordSource


def read_records(raw: bytes, options: FileOptions) -> RecordSource:
    """A format is known by its content, whatever the file is called."""
    if source := stored.read(raw, options):
        return source
    if raw.startswith(b"\x93NUMPY"):
        return npy.read(raw, options)
    if raw.startswith(b"PK\x03\x04"):
        return xlsx.read(raw, options)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise LineError("is an old .xls workbook, or has a password. Save it as .xlsx or CSV.")
    if raw.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ")):
        raise LineError("is compressed. Unpack it first.")
    return text.read(raw, options)
