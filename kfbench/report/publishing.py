"""Everything in a result folder that is made for people."""

from collections.abc import Callable
from pathlib import Path

from kfbench.report.documents import markup
from kfbench.report.documents.page import page
from kfbench.report.drawing import saving
from kfbench.results.result import Result
from kfbench.runner.plan import Plan

DOCUMENTS = ("convergence.md", "convergence.tex", "report.html")


def report_files(plan: Plan, figures: bool) -> list[str]:
    drawn = saving.describe_figures(plan) if figures else []
    return [*DOCUMENTS, *(name for figure in drawn for name in figure.files)]


def write_report(
    result: Result, folder: Path, figures: bool, jobs: int, advance: Callable[[int], None]
) -> list[str]:
    """Returns the names of the files."""
    drawn = saving.draw_all(result, folder, jobs, advance) if figures else []
    texts = markup.markdown(result, drawn), markup.latex(result), page(result, drawn, folder)
    for name, text in zip(DOCUMENTS, texts, strict=True):
        (folder / name).write_text(text, encoding="utf-8", newline="\n")
    return report_files(result.plan, figures)
