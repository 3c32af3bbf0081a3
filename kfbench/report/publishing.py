"""Everything in a result folder that is made for people."""

from collections.abc import Callable
from pathlib import Path

from kfbench.report import documents, drawing
from kfbench.report.page import page
from kfbench.results.result import Result


def write_report(
    result: Result, folder: Path, figures: bool, jobs: int, advance: Callable[[int], None]
) -> list[str]:
    """Returns the names of the files."""
    drawn = drawing.draw_all(result, folder, jobs, advance) if figures else []
    texts = {
        "convergence.md": documents.markdown(result, drawn),
        "convergence.tex": documents.latex(result),
        "report.html": page(result, drawn, folder),
    }
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8", newline="\n")
    return [*texts, *(name for figure in drawn for name in figure.files)]
