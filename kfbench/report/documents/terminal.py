"""What a command prints. Users' text is never read as markup."""

import os
import sys
import textwrap
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from kfbench.report import tuning
from kfbench.report.documents import table
from kfbench.report.words import findings, wording
from kfbench.report.words.wording import printable
from kfbench.results.axes import cell_columns
from kfbench.results.result import Result
from kfbench.runner.plan import Plan
from kfbench.tuning.fit import Tuned

WIDTH = 100
MOST_ROWS, BEST_ROWS = 30, 12


def console(stderr: bool = False) -> Console:
    stream = sys.stderr if stderr else sys.stdout
    plain = bool(os.environ.get("NO_COLOR")) or not stream.isatty()
    out = Console(file=stream, markup=False, highlight=False, emoji=False, force_terminal=not plain)
    out.width = min(out.width, WIDTH) if stream.isatty() else WIDTH
    return out


def say(text: str, style: str = "", stderr: bool = False, wrap: bool = True) -> None:
    out = console(stderr)
    lines = (
        textwrap.wrap(printable(text), out.width, break_on_hyphens=False)
        if wrap
        else [printable(text)]
    )
    out.print(Text("\n".join(lines), style), soft_wrap=True)


def show_table(columns: list[table.TableColumn], best: int | None = None) -> None:
    out = console()

    def width(column: table.TableColumn) -> int:
        return max(map(cell_len, [*column.heading.split(), *column.cells]))

    columns = list(columns)
    while sum(width(c) + 2 for c in columns) - 2 > out.width and any(c.need for c in columns):
        columns.remove(max(reversed(columns), key=lambda column: column.need))
    fits = sum(width(c) + 2 for c in columns) - 2 <= out.width
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    widths = [width(column) for column in columns]
    for i, column in enumerate(columns):  # spare room keeps headings on one line
        if sum(widths) + 2 * len(widths) + cell_len(column.heading) - widths[i] - 2 <= out.width:
            widths[i] = max(widths[i], cell_len(column.heading))
    for i, column in enumerate(columns):
        grid.add_column(
            Text(printable(column.heading)),
            justify="right" if column.order else "left",
            overflow="fold",
            width=widths[i] if fits else None,
        )
    for i, row in enumerate(zip(*(column.cells for column in columns), strict=True)):
        grid.add_row(*(Text(printable(cell)) for cell in row), style="bold green" * (i == best))
    out.print(grid)


def show(result: Result) -> None:
    shown = table.build(result, MOST_ROWS, BEST_ROWS)
    say(wording.heading(result), "bold")
    show_table(shown.columns, shown.best)
    say("")
    say(" ".join(shown.notes), "dim")
    say("")
    for i, text in enumerate(findings.findings(result)):
        say(text, "bold" * (i == 0))
    for text in findings.warnings(result):
        say(f"Warning: {text}", "yellow", stderr=True)
    say(f"Results: {result.folder}", wrap=False)


def show_tuning(tuned: Tuned, verdicts: list[str], folder: Path) -> None:
    say(verdicts[0], "bold")
    say("")
    show_table(tuning.columns(tuned))
    say("")
    for text in verdicts[1:]:
        say(text)
    say(f"Results: {folder}. To use these values: kfbench run {folder / 'tuned.yaml'}", wrap=False)


def describe(plan: Plan) -> str:
    cells, steps = plan.cells, max(info.steps for info in plan.infos.values())
    runs = wording.count(cells * plan.replicates, "run")
    size = f"{wording.count(cells, 'cell')} x {wording.count(plan.replicates, 'replicate')}"
    return f"{size} = {runs} of {wording.count(steps, 'step')}"


def show_plan(plan: Plan, folder: Path) -> None:
    say(f"{plan.name}: {describe(plan)}", "bold")
    show_table(
        [
            table.TableColumn(name, [wording.setting(v) for v in values[:MOST_ROWS]], None, 0)
            for name, values in cell_columns(plan).items()
        ]
    )
    if plan.cells > MOST_ROWS:
        say(f"... and {plan.cells - MOST_ROWS:,} more")
    say(f"Would write: {folder}", wrap=False)


@contextmanager
def progress(what: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal; in a log, a line every ten seconds."""
    if console(stderr=True).is_terminal:
        from rich.progress import Progress

        with Progress(console=console(stderr=True), transient=True, auto_refresh=False) as bar:
            task = bar.add_task(what, total=total)
            yield lambda amount: bar.update(task, advance=amount, refresh=True)
        return
    done, last = 0, time.monotonic()

    def advance(amount: int) -> None:
        nonlocal done, last
        done += amount
        if time.monotonic() - last > 10:
            last = time.monotonic()
            say(f"{what}: {done:,} of {total:,}", stderr=True)

    yield advance
