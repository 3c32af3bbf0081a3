"""What the table shows, in plain words."""

from collections.abc import Iterator

import numpy as np

from kfbench.judging import cautions, influence
from kfbench.judging.advice import edge
from kfbench.report.words import advice, wording
from kfbench.report.words.verdicts import consistency_texts
from kfbench.report.words.wording import SCORES, count
from kfbench.results.result import Result

WHY_NOT_CONVERGED = {
    "too_slow": "too slow: still far off at the end",
    "too_noisy": "too noisy: the error keeps swinging past the tolerance",
}


def findings(result: Result) -> list[str]:
    """The best cell first."""
    if result.mostly_diverged[result.best_index]:
        return ["No best cell: every cell diverged.", _divergence(result)]
    idle = influence.idle_axes(result)
    on_edge = edge(result, idle)
    sentences = [
        _best(result),
        advice.few_replicates_text(result),
        _ties(result),
        _ahead(result),
        _other_winner(result),
        _matched_filter(result),
        advice.idle_text(result, idle),
        advice.ratios_text(result, idle),
        advice.edge_text(on_edge) if on_edge and on_edge.settled else "",  # else it is a warning
        advice.higher_P0_text(result),
        *consistency_texts(result),
        *_not_converged(result),
        _divergence(result),
    ]
    return [text for text in sentences if text]


def _cell(result: Result, cell: int) -> str:
    return f"cell {cell + 1} ({wording.cell_name(result, cell)})"


def _best(result: Result) -> str:
    best, score = result.best, result.deciding_score
    text = f"Best: {_cell(result, result.best_index)}"
    if score != result.plan.criterion:
        text = f"No cell converges. {text}"
    if score != "steps_to_converge":
        score = wording.score_column(result, score)
        return f"{text}, with {SCORES[score]} {wording.score(score, best[score])}."
    text += f" converges in {count(int(best[score]), 'step')}"
    if best["replicates"] == 1:
        return f"{text}."
    spread = f"10%-90% of runs: {wording.steps_spread(result, result.best_index)}"
    low, high = best.get("steps_lower", np.nan), best.get("steps_upper", np.nan)
    if not np.isnan(low + high):
        spread = f"95% interval: {low:.0f}-{high:.0f}; {spread}"
    share = wording.percent(best["converged"], best["replicates"])
    return f"{text} ({spread}); {share} of its runs converge."


def _ties(result: Result) -> str:
    summary, ahead = result.summary, result.ahead_on_average
    if result.plan.cells == 1 or not result.best["as_good_as_best"]:
        return ""
    tied = np.flatnonzero((summary["as_good_as_best"] == "yes") & (summary["rank"] > 1) & ~ahead)
    if not len(tied):
        return "" if ahead.any() else "Every other cell is worse by more than noise."
    if len(tied) <= 8:
        return f"The data cannot tell it apart from {wording.cells(tied)}."
    spans = []
    for name in result.plan.axis_names:
        values = summary[name][[*tied, result.best_index]]
        if values.dtype != object and not np.isnan(values).all():
            low, high = wording.setting(np.nanmin(values)), wording.setting(np.nanmax(values))
            spans.append(f"{name} from {low} to {high}" if low != high else f"{name} = {low}")
    within = f", with {' and '.join(spans)}" if spans else ""
    return f"The data cannot tell it apart from {len(tied):,} other cells{within}."


def _ahead(result: Result) -> str:
    if not len(cells := np.flatnonzero(result.ahead_on_average)):
        return ""
    are = wording.verb("are", len(cells))
    return f"It has the best median, but on average {wording.cells(cells)} {are} ahead of it."


def _other_winner(result: Result) -> str:
    """The cell that would win by the other usual measure."""
    steps, rmse = result.summary["steps_to_converge"], result.summary["rmse"]
    if len(steps) == 1 or np.isnan(steps).all():
        return ""
    if result.deciding_score != "steps_to_converge":
        cell = int(np.nanargmin(steps))
        return f"First to converge: {_cell(result, cell)}, in {count(int(steps[cell]), 'step')}."
    # Along a recorded track, the start says little about the rest.
    cell = int(np.nanargmin(rmse))
    if not result.plan.on_file or result.plan.spec.rank_by or rmse[cell] >= result.best["rmse"]:
        return ""
    return (
        f"Lowest RMSE: {_cell(result, cell)}, with {wording.rounded(rmse[cell])} against "
        f"{wording.rounded(result.best['rmse'])}. To rank by that, set `rank_by: rmse`."
    )


def _matched_filter(result: Result) -> str:
    """What the matched filter reaches, and so what no cell can."""
    if np.isnan(floor := result.best.get("matched_rmse", np.nan)):
        return ""
    text = (
        f"The filter that knows the generator has RMSE {wording.rounded(floor)}, against the best "
        f"cell's {wording.rounded(result.best['rmse'])}."
    )
    if cautions.tolerance_out_of_reach(result):
        text += (
            " No filter can expect less, and it does not converge either: a tolerance of "
            f"{wording.setting(result.plan.spec.convergence.tolerance)} is out of reach. Raise "
            "`convergence.tolerance`."
        )
    return text


def _not_converged(result: Result) -> Iterator[str]:
    if result.plan.criterion != "steps_to_converge":
        return
    for verdict, why in WHY_NOT_CONVERGED.items():
        if len(cells := np.flatnonzero(result.summary["verdict"] == verdict)):
            text = f"{count(len(cells), 'cell')} {wording.verb('are', len(cells))} {why}."
            yield f"{text} {advice.gain_text(result, cells)}".strip()


def _divergence(result: Result) -> str:
    summary, plan = result.summary, result.plan
    if not len(cells := np.flatnonzero(summary["diverged"])):
        return ""
    runs = int(summary["diverged"].sum())
    text = f"{count(runs, 'run')} of {wording.cells(cells, 4)} diverged"
    if plan.replicates == 1:
        text = f"{wording.cells(cells, 4).capitalize()} diverged"
    first = int(cells[0])
    if "diverged_at" in summary:
        first = int(np.nanargmin(summary["diverged_at"]))
        earliest = ", the earliest" if runs > 1 else ""
        which = f" (cell {first + 1})" if len(cells) > 1 else ""
        text += f"{earliest} at step {summary['diverged_at'][first]:.0f}{which}"
    if not plan.info(first).system.linear and not plan.info(first).system.density:
        return (
            f"{text}. Look there for a function that left its domain, such as the root of a "
            "negative number or a range of 0: guard it with `max` or `where`, or start nearer the "
            "truth with `m0` and `P0`."
        )
    lost = np.flatnonzero(result.mostly_diverged)
    cure = advice.gain_text(result, lost, "prediction_mse") if len(lost) else ""
    return f"{text}. {cure or 'Look at the data and at any formula there.'}"
