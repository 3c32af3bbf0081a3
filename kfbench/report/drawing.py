"""Which figures a result gets, and saving them."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kfbench.components import FIGURES
from kfbench.errors import InputError
from kfbench.report import style
from kfbench.report.figure import Kind
from kfbench.results.folder import safe_name
from kfbench.results.result import Result
from kfbench.runner.plan import Plan

log = logging.getLogger(__name__)

# No dates or versions, so that the same figure is the same file.
METADATA: dict[str, dict[str, Any]] = {
    "png": {"Software": None},
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
}


@dataclass(frozen=True)
class Drawn:
    caption: str
    files: list[str]

    @property
    def image(self) -> str | None:
        """The file that a browser can show."""
        return next((name for name in self.files if not name.endswith(".pdf")), None)


def figures_of(plan: Plan) -> dict[str, Kind]:
    """The figures to draw by file stem, each checked against the experiment."""
    chosen: dict[str, Kind] = {}
    if plan.spec.figures is None:
        return {kind.name: kind for kind in _defaults(plan)}
    for i, kind in enumerate(plan.experiment.figures):
        with plan.experiment.document.locating():
            try:
                kind.check(plan)
            except InputError as error:
                raise InputError(str(error), ("figures", i, *error.key)) from None
            taken = {stem.casefold() for stem in chosen}
            stem = _stem(kind.file) if kind.file else kind.name
            if kind.file and stem.casefold() in taken:
                raise InputError(
                    "another figure has this name. Rename one.", ("figures", i, "file")
                )
            stems = (stem if n == 1 else f"{stem}_{n}" for n in range(1, len(taken) + 2))
            chosen[next(name for name in stems if name.casefold() not in taken)] = kind
    return chosen


def _stem(file: str) -> str:
    return safe_name(file[:-4] if file.lower().endswith((".png", ".pdf", ".svg")) else file)


def _defaults(plan: Plan) -> Iterator[Kind]:
    several = len(plan.experiment.sweeps) > 1
    wanted = {
        "heatmap": True,
        "comparison": several,
        "estimates": True,
        "errors": True,
        "boundary": True,
        "predictions": plan.on_file or several,
        "diagnostics": plan.criterion != "steps_to_converge",
        "forecast": True,
        "data": True,
    }
    for name in (name for name, included in wanted.items() if included and name in FIGURES):
        kind = FIGURES[name]()
        try:
            kind.check(plan)
        except InputError:
            continue
        yield kind


def draw_all(result: Result, folder: Path, advance: Callable[[int], None]) -> list[Drawn]:
    drawn = []
    for stem, kind in figures_of(result.plan).items():
        files = [f"{stem}.{extension}" for extension in dict.fromkeys(kind.format)]
        with canvas([folder / name for name in files], kind.title) as figure:
            kind.draw(result, figure)
        drawn.append(Drawn(kind.caption or kind.title or kind.summary(), files))
        advance(1)
    return drawn


@contextmanager
def canvas(paths: list[Path], title: str | None = None) -> Iterator[Any]:
    """A figure to draw on, saved afterwards. The user's own matplotlib settings stay out of it."""
    import matplotlib.style
    import numpy as np
    from matplotlib.figure import Figure

    with (
        matplotlib.style.context(["default", style.RC]),
        np.errstate(all="ignore"),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", UserWarning)
        figure = Figure(layout="constrained")
        yield figure
        if title:
            figure.suptitle(style.wrap(title, 0.85 * figure.get_figwidth()))
            figure.set_figheight(figure.get_figheight() + 0.3)
        for path in paths:
            figure.savefig(path, metadata=METADATA[path.suffix[1:]])
    messages = {str(warning.message) for warning in caught if warning.category is UserWarning}
    for message in {"the font lacks some characters." if "Glyph" in m else m for m in messages}:
        log.warning("Warning: in %s, %s", paths[0].name, message)
