"""Paths as they are written into files."""

import os
from pathlib import Path


def seen_from(folder: Path, path: str | Path) -> Path:
    """Relative, or absolute if the two are on different drives of Windows."""
    try:
        return Path(os.path.relpath(path, folder))
    except ValueError:
        return Path(os.path.abspath(path))
