"""A mark inside a file which proves, with no manifest, that it is as kfbench wrote it.

Tables and figures are what people commit, so a checkout has nothing else to go by. The mark is a
digest of the file's name and content: an edited file, or a copy under another name, has none.
"""

import hashlib
import re
import struct
import zlib
from pathlib import Path

SUFFIXES = (".md", ".svg", ".png")
_COMMENT = re.compile(rb"(<!--|/\*|#) Written by kfbench \w+( -->| \*/)?\n\Z")
_SOURCES = {".c": b"/* %s */\n", ".h": b"/* %s */\n", ".py": b"# %s\n"}  # exported filters
_CHUNK = re.compile(rb"(?s).{4}tEXtSoftware\0kfbench \w{16}.{4}(?=.{12}\Z)")
_PNG, _PNG_END = b"\x89PNG\r\n\x1a\n", 12


def with_checksum(content: bytes, name: str) -> bytes:
    digest = hashlib.sha256(name.encode() + b"\0" + content).hexdigest()[:16].encode()
    if not content.startswith(_PNG):
        comment = _SOURCES.get(Path(name).suffix, b"<!-- %s -->\n")
        return content + comment % (b"Written by kfbench " + digest)
    chunk = b"tEXtSoftware\0kfbench " + digest
    chunk = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    return content[:-_PNG_END] + chunk + content[-_PNG_END:]


def is_intact(content: bytes, name: str) -> bool:
    mark = _CHUNK
    if not content.startswith(_PNG):
        content, mark = content.replace(b"\r\n", b"\n"), _COMMENT  # as git may check it out
    return content == with_checksum(content[:-100] + mark.sub(b"", content[-100:]), name)


def is_plain_file(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()


def add_checksum(path: Path) -> None:
    if path.suffix in SUFFIXES:
        path.write_bytes(with_checksum(path.read_bytes(), path.name))
