"""Putting files in place. Windows refuses while another program has one open."""

import os
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path

from kfbench.basics.errors import KfbenchError
from kfbench.results.checksums import is_plain_file

WORK = ".kfbench"
PATIENCE = 1.0  # seconds, since a virus scanner holds each new file for a moment


def flush(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    if path.is_dir() and os.name == "nt":  # Windows cannot open a folder
        return
    # In text mode, Windows cuts a final Ctrl-Z off a file that is opened for writing.
    handle = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR | getattr(os, "O_BINARY", 0))
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def patiently(action: Callable[..., object], *paths: Path) -> None:
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            action(*paths)
            return
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.05)


def require_replaceable(paths: Iterable[Path]) -> None:
    """Renaming a file to its own name changes nothing, and fails where replacing it would."""
    for path in filter(is_plain_file, paths):
        if os.name == "nt" and not os.access(path, os.W_OK):
            raise KfbenchError(f"{path} is read-only. Clear that. Earlier results are whole.")
        try:
            patiently(os.rename, path, path)
        except PermissionError:
            raise KfbenchError(
                f"{path} is open in another program, or locked. Close it, and run this again. "
                "Earlier results are whole."
            ) from None


def replace_files(contents: dict[Path, bytes]) -> None:
    """For files outside a result folder. Nothing is replaced until every one can be."""
    with ExitStack() as stack:
        drafts = {}
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            stage = stack.enter_context(tempfile.TemporaryDirectory(prefix=WORK, dir=path.parent))
            drafts[path] = Path(stage, path.name)
            drafts[path].write_bytes(content)
            flush(drafts[path])
        require_replaceable(contents)
        for path, draft in drafts.items():
            patiently(os.replace, draft, path)
