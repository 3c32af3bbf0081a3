"""report.html: one file that needs no network."""

import base64
import math
from html import escape
from importlib.resources import files
from pathlib import Path

from kfbench.report.documents import table
from kfbench.report.drawing.saving import PlannedFigure, leading
from kfbench.report.words import findings, wording
from kfbench.results.result import Result
from kfbench.spec.parsing import dump

MOST_ROWS = 2000
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def page(result: Result, figures: list[PlannedFigure], folder: Path) -> str:
    """`folder` holds the figures."""
    shown, title = table.build(result, MOST_ROWS), escape(wording.heading(result))
    best, *others = findings.findings(result)
    warnings = findings.warnings(result) + [
        text.removeprefix("Warning: ") for text in result.plan.notices if text.startswith("Warning")
    ]
    items = [f"<li>{escape(text)}</li>" for text in others]
    items += [f'<li class="warning">{escape(text[0].upper() + text[1:])}</li>' for text in warnings]
    lead = leading(figures, result.plan)
    images = "".join(_figure(figure, folder) for figure in figures if figure is not lead)
    versions = ", ".join(
        f"{name} {version}" for name, version in result.manifest["versions"].items()
    )
    read = [text for text in result.plan.notices if not text.startswith("Warning")]
    assets = files(__package__)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>{title}</title>
<style>{assets.joinpath("page.css").read_text(encoding="utf-8")}</style>
</head>
<body>
<h1>{title}</h1>
<section id="finding"><p>{escape(best)}</p><ul>{"".join(items)}</ul></section>
{_figure(lead, folder) if lead else ""}<h2>Cells</h2>
<div class="scroll" tabindex="0">{_table(shown)}</div>
<p class="note">{escape(" ".join(shown.notes))} Select a heading to sort.</p>
{f"<h2>More figures</h2>{images}" if images else ""}
<h2>Spec</h2>
<pre>{escape(dump(result.plan.resolved()))}</pre>
<footer class="note">{escape(" ".join(read))} Made with {escape(versions)}.</footer>
<script>{assets.joinpath("page.js").read_text(encoding="utf-8")}</script>
</body>
</html>
"""


def _table(shown: table.CellTable) -> str:
    def cell(column: table.TableColumn, row: int) -> str:
        if column.order is None:
            return f"<td>{escape(column.cells[row])}</td>"
        key = column.order[row]
        return (
            '<td class="number" '
            f'data-key="{key if math.isfinite(key) else ""}">{escape(column.cells[row])}</td>'
        )

    head = "".join(
        f'<th class="{"number" if c.order else "text"}"><button>{escape(c.heading)}</button></th>'
        for c in shown.columns
    )
    body = "\n".join(
        ('<tr class="best">' if row == shown.best else "<tr>")
        + "".join(cell(c, row) for c in shown.columns)
        + "</tr>"
        for row in range(len(shown.columns[0].cells))
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table>"


def _figure(figure: PlannedFigure, folder: Path) -> str:
    caption = escape(figure.caption)
    if figure.image is None:
        return f'<p class="note">{caption} See {escape(figure.files[0])}.</p>\n'
    kind = "svg+xml" if figure.image.endswith(".svg") else "png"
    data = base64.b64encode((folder / figure.image).read_bytes()).decode()
    image = f'<img src="data:image/{kind};base64,{data}" alt="{caption}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>\n"
