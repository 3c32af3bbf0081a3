"""Replace a folder's results in one step, and only once the new ones are complete.

Work goes on in a hidden subfolder. The manifest lists the files that kfbench wrote; no other file
is ever removed.
"""

import json
import os
import re
import shutil
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from kfbench.errors import InputError, KfbenchError

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
WORK = ".kfbench"
SPEC_MARK = "# Written by kfbench"
SPECS = ("spec.yaml", "tuned.yaml")
RESERVED = re.compile(
    r"(spec|tuned)\.yaml|(manifest|tuned)\.json|(summary|runs|traces|(tuned_)?forecast)\.csv"
    r"|report\.html|convergence\.tex|(tuned_)?input(_\d+)?\.\w+"
)


class NoManifestError(InputError):
    pass


def safe_name(text: str) -> str:
    """Text as a file name that stays in its folder, on any system."""
    name = re.sub(r"[^\w.+-]+", "_", unicodedata.normalize("NFC", text)).strip("._-")
    name = name.encode()[:120].decode(errors="ignore") or "unnamed"
    return f"_{name}" if re.match(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\.|$)", name) else name


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        version = int(manifest["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        message = f"{folder} has no readable {MANIFEST}. Name a folder that `kfbench run` wrote."
        raise NoManifestError(message) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format {version}, and this kfbench reads up to {FORMAT_VERSION}. "
            "Upgrade kfbench."
        )
    return dict(manifest)


def listed_files(manifest: dict[str, Any]) -> set[str]:
    names = [*manifest.get("files", []), *manifest.get("tune", {}).get("files", [])]
    names += manifest.get("checkout", [])
    return {name for name in names if name == Path(name).name and not name.startswith(".")}


class Workspace:
    """A result folder, held by this process alone."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.work = folder, folder / WORK
        self.stage, self._ready = self.work / "stage", self.work / "ready"

    def previous(self) -> dict[str, Any]:
        """The manifest of the results in place."""
        with suppress(NoManifestError):
            return read_manifest(self.folder)
        return {"checkout": self._shown_figures()}

    def _shown_figures(self) -> list[str]:
        """A checkout has the table and its figures, but no manifest."""
        table = self.folder / "convergence.md"
        text = table.read_text(encoding="utf-8", errors="replace") if table.is_file() else ""
        return re.findall(r"(?m)^!\[.*\]\(([\w.+-]+)\)$", text)

    def publish(self, manifest: dict[str, Any]) -> dict[str, Any]:
        """Swap in the staged files, and drop the old ones that `manifest` no longer lists."""
        manifest = {"format_version": FORMAT_VERSION} | manifest
        text = json.dumps(manifest, indent=2, ensure_ascii=False)
        (self.stage / MANIFEST).write_text(text + "\n", encoding="utf-8")
        self.stage.rename(self._ready)
        try:
            self._swap()
        except KeyboardInterrupt:
            self._swap()
            raise
        return manifest

    def _swap(self) -> None:
        """Needs no space, and can be repeated: the next command finishes one that was killed."""
        if (self._ready / MANIFEST).exists():
            for name in listed_files(self.previous()) - listed_files(read_manifest(self._ready)):
                (self.folder / name).unlink(missing_ok=True)
            for path in sorted(self._ready.iterdir(), key=lambda path: path.name == MANIFEST):
                os.replace(path, self.folder / path.name)
        shutil.rmtree(self._ready, ignore_errors=True)

    def refuse_to_overwrite(self, names: Iterable[str]) -> None:
        """Stop if any of these files is the user's own."""

        def is_ours(path: Path) -> bool:
            with path.open("rb") as file:
                return file.read(len(SPEC_MARK)) == SPEC_MARK.encode()

        previous = self.previous()
        has_manifest = "format_version" in previous
        known = listed_files(previous) | {*self._shown_figures(), *[MANIFEST] * has_manifest}
        specs = [
            name for name in SPECS if (self.folder / name).is_file() and is_ours(self.folder / name)
        ]
        for name in sorted(set(names) - known - set(specs)):
            lost_its_manifest = specs and not has_manifest and name not in SPECS
            if (self.folder / name).exists() and not lost_its_manifest:
                raise InputError(
                    f"{self.folder / name} is not a kfbench result, and could be overwritten. "
                    "Rename it, or choose another --out."
                )


@contextmanager
def workspace(folder: Path) -> Iterator[Workspace]:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    space, created = Workspace(folder), not folder.exists()
    if not created and not space._ready.exists():
        space.refuse_to_overwrite(filter(RESERVED.fullmatch, os.listdir(folder)))
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / f"{WORK}.lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        message = f"another kfbench is writing to {folder}. Wait for it, or choose another --out."
        raise KfbenchError(message) from None
    try:
        space._swap()
        shutil.rmtree(space.stage, ignore_errors=True)
        space.stage.mkdir(parents=True)
        yield space
    except InputError:
        if created:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    finally:
        shutil.rmtree(space.stage, ignore_errors=True)
        if space.work.is_dir() and not any(space.work.iterdir()):
            space.work.rmdir()
        lock.release()
