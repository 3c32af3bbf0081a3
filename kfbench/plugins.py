"""Filters and generators of the user's own. A spec can name them, but never loads them."""

import hashlib
import inspect
import os
import sys
import traceback
import types
import uuid
from pathlib import Path

from kfbench.errors import InputError
from kfbench.text import decode, read_bytes

SOURCES: dict[str, str] = {}
"""The files loaded so far, by path."""


def load_plugin(path: str | os.PathLike[str]) -> None:
    """Run a Python file, so that the classes it registers can be named in specs."""
    source = decode(read_bytes(Path(path)))[0]
    try:
        load_source(str(Path(path).resolve()), source)
    except Exception as error:
        raise InputError(blame(error) or f"{path}: {error}") from None


def load_source(path: str, source: str) -> None:
    name = f"kfbench_plugin_{hashlib.sha256(path.encode()).hexdigest()[:12]}"
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__, SOURCES[path] = path, source
    exec(compile(source, path, "exec"), module.__dict__)


def blame(error: BaseException) -> str | None:
    """The error with its line, if a plugin raised it."""
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    text = str(error)
    if isinstance(error, SyntaxError):
        places, text = [*places, (error.filename or "", error.lineno)], error.msg
    for file, line in reversed(places):
        if file in SOURCES:
            return f"{Path(file).name}, line {line}: {type(error).__name__}: {text}"
    return None


def code_of(cls: type) -> str:
    """What a resumed sweep must have in common with the first, for a class from outside kfbench."""
    module = sys.modules.get(cls.__module__)
    try:
        return SOURCES.get(getattr(module, "__file__", "")) or inspect.getsource(module or cls)
    except (OSError, TypeError):  # typed into a notebook: nothing can be vouched for
        return uuid.uuid4().hex
