"""The C library's functions, found before LLVM needs them: it ends the process if one is absent."""

import ctypes
import functools
import sys


@functools.cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


def address_of(name: str) -> int:
    """Windows has some only under a name with an underscore, such as `_hypotf`."""
    for spelling in (name, f"_{name}"):
        if function := getattr(_library(), spelling, None):
            return ctypes.cast(function, ctypes.c_void_p).value or 0
    raise OSError(f"the C library has no function {name}")
