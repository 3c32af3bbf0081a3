"""Libraries that a plain install leaves out."""

import importlib
from types import ModuleType

from kfbench.basics import shell
from kfbench.basics.errors import LineError


def library(module: str, kind: str, extra: str = "formats") -> ModuleType:
    """Imported now, for a file that is of this `kind`, such as "a GPX track"."""
    try:
        return importlib.import_module(module)
    except ImportError:
        message = f"is {kind}. To read those, run: pip install {shell.quote(f'kfbench[{extra}]')}"
        raise LineError(message) from None
