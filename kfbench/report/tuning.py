"""The table and the files of a tuning's report."""

from functools import partial
from pathlib import Path

from kfbench.basics.components import FIGURES
from kfbench.report.documents.table import TableColumn
from kfbench.report.drawing import landscape, saving
from kfbench.report.words import wording
from kfbench.results import tables
from kfbench.results.result import Result
from kfbench.runner.plan import Plan
from kfbench.tuning.fit import Tuned

FORECAST = "tuned_forecast.csv"


def columns(tuned: Tuned) -> list[TableColumn]:
    """Without those that are empty, as they are for any objective but the likelihood."""
    labels = wording.entries(tuned.parameters)
    table = [TableColumn("parameter", [wording.one_line(label) for label in labels])]
    whole = {name for name, value in tuned.parameters.items() if isinstance(value, int)}
    for heading, values, digits in (
        ("value", tuned.parameters, 5),
        ("standard error", tuned.std_errors, 3),
        ("95% from", tuned.lower, 3),
        ("to", tuned.upper, 3),
    ):
        numbers = list(wording.entries(values).values())
        texts = [
            wording.setting(number) if label in whole else wording.rounded(number, digits)
            for label, number in zip(labels, numbers, strict=True)
        ]
        if any(texts):
            table.append(TableColumn(heading, texts, numbers))
    return table


def report_files(plan: Plan, figures: bool) -> list[str]:
    """All that `write_report` may write."""
    names = [FORECAST] if plan.spec.forecast else []
    if figures:
        names += [f"tuned_{kind}.png" for kind in ("likelihood", *_figure_kinds(plan))]
    return names


def _figure_kinds(plan: Plan) -> list[str]:
    kinds = ["signal", "estimates", "diagnostics"] if plan.on_file else ["estimates", "diagnostics"]
    return [*kinds, "forecast"] if plan.spec.forecast else kinds


def write_report(tuned: Tuned, result: Result, folder: Path, figures: bool, jobs: int) -> list[str]:
    """Returns the names of the files."""
    names = []
    if result.plan.spec.forecast:
        tables.write(folder / FORECAST, result.best_forecast)
        names.append(FORECAST)
    if figures:
        drawers = {}
        for name in _figure_kinds(result.plan):
            if (kind := FIGURES[name]()).suits(result.plan):
                drawers[f"tuned_{name}.png"] = partial(kind.draw, result)
        if tuned.path:  # an unfinished search has none
            drawers["tuned_likelihood.png"] = partial(landscape.draw, tuned)
        tasks = [partial(saving.save, draw, [folder / name]) for name, draw in drawers.items()]
        saving.save_all(tasks, jobs, lambda amount: None)
        names += drawers
    return names
