"""One Markdown page that shows several result folders."""

import os
from pathlib import Path
from urllib.parse import quote

from kfbench.report import documents, findings, table, wording
from kfbench.report.documents import markdown_text
from kfbench.report.drawing import describe_figures
from kfbench.results.result import Result

MOST_ROWS, BEST_ROWS = 20, 5


def write_gallery(results: list[Result], page: Path) -> None:
    """Results that name the same `study` share a section."""
    studies: dict[str, list[Result]] = {}
    for result in results:
        studies.setdefault(result.plan.spec.study or "Experiments", []).append(result)
    contents = [f"- [{markdown_text(study)}](#{_anchor(study)})" for study in studies]
    parts = ["# Gallery", "Written by `kfbench run --gallery`.", "\n".join(contents)]
    for study, members in studies.items():
        parts.append(f"## {markdown_text(study)}")
        for result in members:
            parts += _section(result, page.parent)
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text("\n\n".join(parts) + "\n", encoding="utf-8", newline="\n")


def _anchor(heading: str) -> str:
    return "".join(c for c in heading.lower().replace(" ", "-") if c.isalnum() or c in "-_")


def _section(result: Result, home: Path) -> list[str]:
    def link(path: Path) -> str:
        return quote(Path(os.path.relpath(path, home)).as_posix())

    source = result.plan.experiment.document.path or result.folder / "spec.yaml"
    config = f"[{markdown_text(source.name)}]({link(source)})"
    parts = [
        f"### {markdown_text(wording.heading(result))}",
        f"From {config}. {markdown_text(findings.findings(result)[0])} "
        f"[Full table and settings]({link(result.folder / 'convergence.md')}).",
    ]
    if caption := result.plan.spec.table_caption:
        parts.append(markdown_text(caption))
    parts.append(documents.markdown_table(table.build(result, MOST_ROWS, BEST_ROWS)))
    if caption:
        parts.append(documents.markdown_settings(result))
    for figure in describe_figures(result.plan):
        if figure.image and figure.image in result.manifest["files"]:
            text = markdown_text(figure.caption)
            parts += [f"![{text}]({link(result.folder / figure.image)})", f"{text} ({config})"]
    return parts
