"""The table for people, before it is set in any one format."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kfbench.basics.values import listed
from kfbench.report.words import wording
from kfbench.report.words.wording import FAILURES, SCORES
from kfbench.results.axes import as_text, parameter_column
from kfbench.results.result import Result

LONG = 24  # characters


@dataclass(frozen=True)
class TableColumn:
    heading: str
    cells: list[str]
    order: list[float] | None  # what to sort by; None for text
    need: int  # where space is short the highest goes first, and 0 never


@dataclass(frozen=True)
class CellTable:
    columns: list[TableColumn]
    best: int  # row
    notes: list[str]

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))


def build(result: Result, most: int, shown: int | None = None) -> CellTable:
    """All cells in order; or, of more than `most`, the best `shown` by rank."""
    summary, plan = result.summary, result.plan
    cells = np.arange(len(summary["cell"]))
    notes = [rule(result)]
    if len(cells) > most:
        cells = np.argsort(summary["rank"])[: shown or most]
        notes.append(
            f"The best {len(cells)} of {len(summary['cell']):,} cells; summary.csv has all."
        )
    columns: list[TableColumn] = []

    def add(heading: str, need: int, text: Callable[[int], str], order: np.ndarray | None) -> None:
        texts = [text(int(cell)) for cell in cells]
        if any(texts):
            numeric = order is not None and order.dtype != object
            keys = order[cells].tolist() if order is not None and numeric else None
            columns.append(TableColumn(heading, texts, keys, need))

    def add_setting(name: str, values: np.ndarray, need: int) -> None:
        add(name, need, lambda cell: wording.setting(values[cell]), values)

    def add_score(name: str, need: int) -> None:
        if name in summary:
            need = 0 if name == result.deciding_score else need
            name = wording.score_column(result, name)
            add(
                SCORES[name],
                need,
                lambda cell: wording.score(name, summary[name][cell]),
                summary[name],
            )

    def add_share(name: str, need: int) -> None:
        add(
            name,
            need,
            lambda c: wording.percent(summary[name][c], plan.replicates),
            summary[name],
        )

    add_setting("cell", summary["cell"], 0)
    sweeps, axes = plan.sweeps, plan.axis_names
    if len(sweeps) > 1 or sweeps[0].label != sweeps[0].filter_name:
        add("filter", 0, lambda cell: summary["filter"][cell], None)
    for name in dict.fromkeys(["Q", "R", *axes]):
        values = summary[name] if name in axes else parameter_column(plan, name)
        # A long formula or mapping that every row shares stands among the settings.
        if name in axes or len(set(values[cells])) > 1 or len(str(values[cells[0]])) <= LONG:
            add_setting(name, values, 5 * (name not in axes))

    by_steps = plan.criterion == "steps_to_converge"
    if judges_convergence(result):
        order = summary["steps_to_converge"]
        add(SCORES["steps_to_converge"], 0 if by_steps else 7, lambda c: steps(result, c), order)
    if judges_convergence(result) and plan.replicates > 1:
        add(
            "10%-90%", 3 if by_steps else 9, lambda cell: spread(result, cell), summary["steps_p90"]
        )
        add_share("converged", 2 if by_steps else 9)
    add_score("final_rmse", 2 if by_steps else 7)
    add_score("rmse", 4 if len(sweeps) > 1 or _on_track(result) else 11)
    add_score("smooth_rmse", 4)
    if not by_steps or len(sweeps) > 1:
        add_score("prediction_mse", 6)
        add_score("log_likelihood", 8)
    add_score("log_loss", 4)
    add_score("misclassification", 1)
    if "consistency" in summary and any(summary["consistency"][cells]):
        add_score("nis", 8 if by_steps else 4)
        add_score("nees", 10)
        add("consistency", 7 if by_steps else 2, lambda cell: summary["consistency"][cell], None)
    if summary["diverged"][cells].any():
        add_share("diverged", 4)
    if len(summary["cell"]) > 1 and any(summary["as_good_as_best"][cells]):
        need = 1 if len(sweeps) > 1 or not by_steps else 5
        add("behind best", need, lambda cell: gap(result, cell), summary["difference"])
        notes.append(gap_note(result))
    return CellTable(columns, int(np.flatnonzero(cells == result.best_index)[0]), notes)


def _on_track(result: Result) -> bool:
    return result.plan.on_file and result.plan.info(result.best_index).target == "truth"


def is_ahead(result: Result) -> np.ndarray:
    """The best cell has the best median, so others may be ahead on average."""
    summary = result.summary
    return np.asarray((summary["difference"] < 0) & (summary["as_good_as_best"] == "yes"))


def judges_convergence(result: Result) -> bool:
    """Not where the spec ranks by something else and the tolerance is out of every cell's reach."""
    asked = result.plan.spec.rank_by in (None, "steps_to_converge")
    return asked or "converged" in result.summary["verdict"]


def steps(result: Result, cell: int) -> str:
    verdict = result.summary["verdict"][cell]
    if verdict in FAILURES:
        return f"Not converged: {FAILURES[verdict]}"
    return wording.score("steps_to_converge", result.summary["steps_to_converge"][cell])


def spread(result: Result, cell: int) -> str:
    if result.summary["verdict"][cell] != "converged":
        return ""
    low, high = result.summary["steps_p10"][cell], result.summary["steps_p90"][cell]
    return f"{low:.0f}-{'never' if np.isnan(high) else f'{high:.0f}'}"


def gap(result: Result, cell: int) -> str:
    summary = result.summary
    if cell == result.best_index or np.isnan(mean := summary["difference"][cell]):
        return ""
    text = wording.rounded(mean, 2 if result.plan.paired else 3)
    if result.plan.paired:
        text += f" ± {wording.rounded(summary['difference_high'][cell] - mean, 2)}"
    if mean < 0:
        return f"{text} (ahead)"
    return f"{text} (tie)" if summary["as_good_as_best"][cell] == "yes" else text


def gap_note(result: Result) -> str:
    name = SCORES[wording.score_column(result, result.deciding_score)]
    if not result.plan.paired:
        return f"Behind best: in {name}. A tie passes a likelihood-ratio test at 95%."
    note = f"Behind best: mean difference in {name} on the same series, with its 95% interval."
    note += " A tie allows for the number of cells." * (result.plan.cells > 2)
    censored = " A run that never converges counts with all its steps."
    return note + censored * (result.deciding_score == "steps_to_converge")


def rule(result: Result) -> str:
    spec, judged = result.plan.spec, result.plan.spec.convergence
    names = {"truth": "the truth", "batch": "the batch fit", "vector": "the target"}
    targets = {info.target for info in result.plan.infos.values()}
    targets = targets if judges_convergence(result) else set()
    parts = []
    if target := " or ".join(text for kind, text in names.items() if kind in targets):
        parts.append(
            f"A run converges at the first of {judged.hold} consecutive steps with every state "
            f"within {wording.setting(judged.tolerance)} of {target}"
            f"{', and must stay there' * judged.stay}."
        )
    if (series := result.plan.series) > 1:
        parts.append(f"Figures are medians over {series:,} separate series, but for totals.")
    elif spec.replicates > 1:
        parts.append(f"Figures are medians over {spec.replicates:,} replicates (seed {spec.seed}).")
    common = ", on the values that all of them score" * result.plan.common
    score = SCORES[wording.score_column(result, result.deciding_score)]
    parts.append(f"Cells rank by {score}{common}.")
    if spec.burn_in:
        parts.append(
            f"Prediction scores leave out the first {wording.count(spec.burn_in, 'step')}."
        )
    return " ".join(parts)


def settings(result: Result) -> list[tuple[str, str]]:
    """What is the same in every cell: a line for the data, the model and each filter."""
    resolved, sweeps = result.plan.resolved(), result.plan.sweeps
    resolved["data"].pop("file", None)  # the copy in the folder has another name
    sections = [("data", resolved["data"]), ("model", resolved["model"])]
    fixed = resolved.get("parameters", {}).keys() - set(result.plan.axis_names)
    values = {k: each.value for k, each in result.plan.spec.parameters.items() if k in fixed}
    sections += [("parameters", values)] * bool(values)
    sections += zip([sweep.label for sweep in sweeps], listed(resolved["filter"]), strict=True)
    return [
        (
            name,
            ", ".join(f"{k} = {as_text(v)}" for k, v in keys.items() if k not in ("grid", "label")),
        )
        for name, keys in sections
    ]
