"""Compile a kernel for its arguments, once, and keep the machine code on disk.

numba's own cache sits beside the source, which may be read-only, and misses edits to helpers in
other files. This one lives in the user's cache folder under a hash of every kernel's source.
"""

import functools
import hashlib
import logging
import os
import pickle
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from kfbench.maths import lanes

log = logging.getLogger(__name__)

# Kernels allocate nothing, so they need no reference counts. Without fastmath, NaN tests survive
# and every lane width rounds alike.
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

_keep_alive: list[Any] = []
_lock = threading.Lock()
_compiled: dict[tuple[Any, ...], Callable[..., Any]] = {}


def call(function: Callable[..., Any], *args: Any) -> Any:
    """Run `function` compiled and without the GIL. A closure is compiled for what it holds."""
    held = tuple(cell.cell_contents for cell in function.__closure__ or ())
    key = (function.__code__, held, _layout(args))
    if key not in _compiled:

        def prepare() -> None:
            with _lock:
                if key not in _compiled:
                    _compiled[key] = _compile(function, held, args)

        # On the main thread, LLVM's callbacks would swallow a Ctrl-C.
        pool = ThreadPoolExecutor(1)
        pool.submit(prepare).result()
        pool.shutdown()
    return _compiled[key](*args)


@functools.cache
def source_hash() -> str:
    """A digest of the package's code, which also tells one installation from another."""
    return _digest(sorted(Path(__file__).parents[1].rglob("*.py")))


def _digest(paths: list[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]


def _layout(value: Any) -> Any:
    """A cheap stand-in for the numba type of an argument."""
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise ValueError("kernels take C-contiguous arrays")
        return value.dtype, value.ndim
    if isinstance(value, tuple):
        return type(value), *map(_layout, value)
    return type(value)


def _numba_type(value: Any) -> Any:
    from numba import typeof, types

    from kfbench.maths.simd import Lanes

    if isinstance(value, np.ndarray) and value.dtype.kind == "V":
        return types.Array(Lanes(value.itemsize // 8), value.ndim, "C", aligned=False)
    if isinstance(value, np.ndarray):
        return typeof(np.empty((1,) * value.ndim, value.dtype))
    if isinstance(value, tuple) and value:
        return types.BaseTuple.from_types([_numba_type(item) for item in value], type(value))
    return typeof(value)


def _compile(function: Callable[..., Any], held: tuple[Any, ...], args: Any) -> Callable[..., Any]:
    import numba
    from numba.core import event
    from numba.extending import register_jitable

    while lanes.KERNELS:
        register_jitable(forceinline=True, **OPTIONS)(lanes.KERNELS.pop())
    signature = tuple(_numba_type(arg) for arg in args)
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)

    # A folder per variant: processes that compile different ones at once share no index file.
    names = [
        f"{item.__module__}.{item.__qualname__}" if callable(item) else item
        for item in (function, *held)
    ]
    variant = hashlib.sha256(repr((names, signature, numba.__version__)).encode()).hexdigest()[:16]
    if folder := _cache_folder(variant):
        theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = theirs
        if loaded := _load_quickly(dispatcher, signature):
            return loaded

    class Watcher(event.Listener):
        """Leaves the kernels that `function` calls unoptimised until they are inlined into it.

        Alone, their loops would be unrolled for unknown sizes, which stops them from unrolling
        fully once the sizes are constants.
        """

        level, depth = numba.config.OPT, 0

        def on_start(self, _: Any) -> None:
            _announce()
            self.nest(1)

        def on_end(self, _: Any) -> None:
            self.nest(-1)

        def nest(self, change: int) -> None:
            self.depth += change
            numba.config.OPT = type(self.level)(0) if self.depth > 1 else self.level

    with event.install_listener("numba:compile", Watcher()):
        try:
            return dispatcher.compile(signature)
        except OSError:  # the cache could not be written, but the code is compiled
            return dispatcher.get_overload(signature)
        except (pickle.UnpicklingError, EOFError):  # a crash damaged the cache
            dispatcher.recompile()  # which empties it
            return dispatcher.compile(signature)


def _load_quickly(dispatcher: Any, signature: Any) -> Callable[..., Any] | None:
    """From the cache, without first importing all of numba's compiler, as `compile` would.

    This saves half a second at every start. It is a private door, so any failure is a miss.
    """
    if "Generator" in repr(signature):  # needs numba's runtime, which only the long way starts
        return None
    try:
        result = dispatcher._cache._load_overload(signature, dispatcher.targetctx)
        entry_point = result.entry_point
    except Exception:
        return None
    _keep_alive.append(result)
    return entry_point


@functools.cache
def _announce() -> None:
    log.info("Compiling for this machine. It takes some seconds, and later runs reuse it.")


@functools.cache
def _kernel_hash() -> str:
    package = Path(__file__).parents[1]
    folders = ("maths", "models", "filters")
    return _digest(sorted(path for name in folders for path in (package / name).glob("*.py")))


def _cache_folder(variant: str) -> Path | None:
    """A writable folder, or None: then every process compiles for itself."""
    root = os.environ.get("KFBENCH_CACHE") or platformdirs.user_cache_dir("kfbench")
    folder = Path(root, _kernel_hash(), variant)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder
