"""Bags and flight logs, which are read from their path, one topic at a time."""

from pathlib import Path

from kfbench.basics.text import read_bytes
from kfbench.data.reading.formats import bags, extract, ros, ulog
from kfbench.data.reading.formats.topics import Used
from kfbench.data.reading.records import Arrays

HEAD = 16


def is_recording(head: bytes) -> bool:
    return head.startswith((ulog.MAGIC, bags.ROS1, bags.MCAP, bags.SQLITE))


def is_at(path: Path) -> bool:
    if path.is_dir():
        return bool(bags.parts(path))
    return path.is_file() and is_recording(read_bytes(path, "data.file", HEAD))


def read(path: Path, topic: str | None, used: Used) -> Arrays:
    """A field that is not `used` may be left empty."""
    is_ulog = path.is_file() and read_bytes(path, "data.file", HEAD).startswith(ulog.MAGIC)
    return ulog.read(path, topic) if is_ulog else ros.read(path, topic, used)


def take(path: Path, topic: str | None, used: Used, earlier: bytes | None) -> bytes:
    """An extract with these fields of the topic, and all that the `earlier` one has."""
    if earlier and extract.covers(earlier, topic, used):
        return earlier
    if earlier and used is not None:
        used = [*used, *extract.kept(earlier, topic)]
    arrays = read(path, topic, used)
    return extract.write(earlier, str(topic), arrays, used)
