"""Which figures a result gets, and saving them."""

import logging
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kfbench.basics.components import FIGURES
from kfbench.basics.errors import InputError
from kfbench.report.drawing import fonts, style
from kfbench.report.drawing.kinds import FigureKind
from kfbench.report.drawing.processes import Task, run_in_processes
from kfbench.report.figures.track import map_states
from kfbench.results.folder import safe_name
from kfbench.results.result import Result
from kfbench.runner.plan import Plan

log = logging.getLogger(__name__)

# No dates or versions, so that the same figure is the same file.
OPTIONS: dict[str, dict[str, Any]] = {
    "png": {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}},
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
}


@dataclass(frozen=True)
class PlannedFigure:
    kind: FigureKind
    files: list[str]

    @property
    def caption(self) -> str:
        return self.kind.caption or self.kind.title or self.kind.summary()

    @property
    def image(self) -> str | None:
        """The file that a browser can show."""
        return next((name for name in self.files if not name.endswith(".pdf")), None)


def figures_of(plan: Plan) -> dict[str, FigureKind]:
    """The figures to draw by file stem, each checked against the experiment."""
    chosen: dict[str, FigureKind] = {}
    if plan.spec.figures is None:
        return {kind.name: kind for kind in _defaults(plan)}
    for i, kind in enumerate(plan.figures):
        with plan.locating():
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


def _defaults(plan: Plan) -> Iterator[FigureKind]:
    several = len(plan.sweeps) > 1
    wanted = {
        "track": all(map_states(info.system) for info in plan.infos.values()),
        "components": True,
        "estimates": True,
        "heatmap": True,
        "comparison": several,
        "errors": True,
        "boundary": True,
        "modes": True,
        "outliers": True,
        "predictions": plan.on_file or several,
        "diagnostics": plan.criterion != "steps_to_converge",
        "forecast": True,
        "data": True,
    }
    for name in (name for name, included in wanted.items() if included):
        kind = FIGURES[name]()
        try:
            kind.check(plan)
        except InputError:
            continue
        yield kind


def describe_figures(plan: Plan) -> list[PlannedFigure]:
    return [
        PlannedFigure(kind, [f"{stem}.{extension}" for extension in dict.fromkeys(kind.format)])
        for stem, kind in figures_of(plan).items()
    ]


def leading(figures: list[PlannedFigure], plan: Plan) -> PlannedFigure | None:
    """The picture that best shows the finding: why that cell is the best, or else what it does."""
    order = ["heatmap", "comparison"][:: -1 if len(plan.sweeps) > 1 else 1]
    order += ["overlay", "track", "components", "boundary", "estimates", "smoothing", "predictions"]
    shown = [figure for figure in figures if figure.image]
    ranked = (figure for name in order for figure in shown if figure.kind.name == name)
    return next(ranked, shown[0] if shown else None)


def draw_all(
    result: Result, folder: Path, jobs: int, advance: Callable[[int], None]
) -> list[PlannedFigure]:
    drawn = describe_figures(result.plan)
    tasks = [
        partial(
            save, partial(f.kind.draw, result), [folder / name for name in f.files], f.kind.title
        )
        for f in drawn
    ]
    save_all(tasks, jobs, advance)
    return drawn


def save_all(tasks: Sequence[Task], jobs: int, advance: Callable[[int], None]) -> None:
    if tasks:
        import matplotlib.backends.backend_agg  # noqa: F401  (once, before the processes part)

        complaints = dict.fromkeys(run_in_processes(tasks, jobs, advance))
        if lacking := sorted(text for text in complaints if len(text) == 1):
            complaints[fonts.advice(lacking)] = None
        for complaint in (text for text in complaints if len(text) > 1):
            log.warning("Warning: %s", complaint)


def save(draw: Callable[[Any], None], paths: list[Path], title: str | None = None) -> list[str]:
    """Draw on a fresh figure. Of the user's matplotlib settings only the font counts.

    Returns any complaints, and each character that no font has.
    """
    import matplotlib.style
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    font, complaints = fonts.chosen()
    with (
        matplotlib.style.context(["default", style.RC, font]),
        np.errstate(all="ignore"),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", UserWarning)
        figure = Figure(layout="constrained")
        FigureCanvasAgg(figure)
        figure.set_label(title or "")
        draw(figure)
        if title:
            figure.suptitle(style.wrap(title, 0.85 * figure.get_figwidth()))
        complaints += fonts.cover(figure)
        # Laid out once here; left to savefig, every format would first be drawn for nothing.
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)
        for path in paths:
            figure.savefig(path, **OPTIONS[path.suffix[1:]])
    messages = {str(warning.message) for warning in caught if warning.category is UserWarning}
    others = sorted(text for text in messages if not re.match("Glyph|Matplotlib currently", text))
    return complaints + [f"in {paths[0].name}, {text}" for text in others]
