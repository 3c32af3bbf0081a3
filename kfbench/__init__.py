"""Choose Q and R by experiment.

The public names load on first use, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from kfbench.api import run
    from kfbench.direct import Estimates, filter_series, smooth_series
    from kfbench.errors import InputError, KfbenchError
    from kfbench.results.result import Result

__all__ = [
    "Estimates",
    "InputError",
    "KfbenchError",
    "Result",
    "filter_series",
    "run",
    "smooth_series",
]

_HOMES = {
    "api": ("run",),
    "direct": ("Estimates", "filter_series", "smooth_series"),
    "errors": ("InputError", "KfbenchError"),
    "results.result": ("Result",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"kfbench.{module}"), name)
    raise AttributeError(f"module 'kfbench' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
