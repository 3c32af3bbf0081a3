"""From a spec to source files."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from kfbench.api import Overrides, PathLike, SpecLike, prepare
from kfbench.basics.errors import InputError, brief
from kfbench.export.c_files import c_files
from kfbench.export.description import notes
from kfbench.export.names import file_stem
from kfbench.export.python_files import python_files
from kfbench.export.replay import Replay
from kfbench.export.steps import Recording
from kfbench.export.subject import ExportTarget
from kfbench.results import checksums
from kfbench.results.folder import replace_files

log = logging.getLogger(__name__)

LANGUAGES = {"c": c_files, "python": python_files}


@dataclass(frozen=True)
class Exported:
    files: list[Path]  # the test is the last
    notes: list[str]  # where the export is not simply the spec
    drift: float | None  # of float32 on the spec's data, in standard deviations


def export_filter(
    spec: SpecLike,
    to: Literal["c", "python"],
    out: PathLike | None = None,
    *,
    overrides: Overrides = (),
    float32: bool = False,
) -> Exported:
    """Write the filter of a spec with one cell as source that needs nothing of kfbench.

    `out` defaults to export/<name>. Only an earlier export that is unchanged is ever replaced.
    """
    if to not in LANGUAGES:
        raise InputError(f"cannot export to {brief(to)}. Choose from: {', '.join(LANGUAGES)}.")
    if float32 and to != "c":
        raise InputError("--float32 is for C: Python's numbers have 64 bits. Leave it out.")
    plan = prepare(spec, overrides)
    with plan.locating():
        subject = ExportTarget(plan, float32)
        recording = Recording(subject)
        replay = Replay(recording)
        sources = LANGUAGES[to](recording, replay)
    written = _write(Path(out or Path("export", file_stem(subject.name))), sources)
    remarks = list(notes(subject, replay))
    for note in remarks:
        if note.startswith("Warning"):
            log.warning(note)
    return Exported(written, remarks, replay.drift.distance if replay.drift else None)


def _write(folder: Path, sources: dict[str, str]) -> list[Path]:
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    paths = [folder / name for name in sources]
    for path in filter(os.path.lexists, paths):
        content = path.read_bytes() if checksums.is_plain_file(path) else b""
        if not checksums.is_intact(content, path.name):
            raise InputError(
                f"{path} is not as kfbench exported it, and would be overwritten. "
                "Move it, or choose another --out."
            )
    marked = {name: checksums.with_checksum(text.encode(), name) for name, text in sources.items()}
    replace_files(folder, marked)
    return paths
