"""What the table shows, in plain words."""

import numpy as np

from kfbench.report.documents import table
from kfbench.report.words import advice, influence, wording
from kfbench.report.words.cautions import cautions
from kfbench.report.words.verdicts import verdict_text
from kfbench.report.words.wording import SCORES, cell_name, count
from kfbench.results import consistency
from kfbench.results.result import Result

WHY = {
    "too_slow": "too slow: still far off at the end",
    "too_noisy": "too noisy: the error keeps swinging past the tolerance",
}
TUNING = {
    "consistent": "The tuning is consistent: its errors have the size it expects and no pattern",
    "overconfident": "The tuning is overconfident: errors are larger than it expects, so Q or R "
    "is too small",
    "underconfident": "The tuning is underconfident: errors are smaller than it expects, so Q or "
    "R is too large",
    "correlated": "The errors have the right size but follow a pattern, so Q / R is off or the "
    "model lacks something, such as a trend, a season or a lag",
}


def findings(result: Result) -> list[str]:
    """The best cell first."""
    if _all_diverged(result):
        return ["No best cell: every cell diverged.", _divergence(result)]
    idle = influence.idle_axes(result)
    edge = advice.edge(result, idle)
    found = [
        _best(result),
        advice.few_replicates(result),
        _ties(result),
        _ahead(result),
        _other_winner(result),
        floor(result),
        influence.idle_text(result, idle),
        influence.ratio_text(result, idle),
        edge.text if edge and edge.settled else "",
        advice.start(result),
        tuning_verdict(result),
        *_failures(result),
        _divergence(result),
    ]
    return [text for text in found if text]


def warnings(result: Result) -> list[str]:
    if _all_diverged(result):
        return cautions(result)
    edge = advice.edge(result, influence.idle_axes(result))
    found = [edge.text] if edge and not edge.settled else []
    found += [text for text in [poor_start(result)] if text]
    found += cautions(result)
    if result.best["observed"] == 0:
        found.append(
            "No prediction was scored: a diffuse start takes a value for each state. Use more "
            "rows, or give `P0` as a number."
        )
    axes = [axis for sweep in result.plan.sweeps for axis in sweep.axes]
    if any(axis.name.startswith("data.") and len(axis.values) > 1 for axis in axes):
        found.append("Cells differ in their data, so the best may just have the easiest.")
    if impossible := int(np.isneginf(result.summary["log_likelihood"]).sum()):
        found.append(
            f"In {count(impossible, 'cell')} the data is impossible: a prediction with no "
            "variance missed. Use R above 0."
        )
    return found


def poor_start(result: Result) -> str:
    """On a file, a first estimate that is far off and firmly held decides the likelihood."""
    plan, best = result.plan, result.best
    info = plan.info(result.best_index)
    if (
        not plan.on_file
        or np.isnan(best["nis"])
        or info.system.density
        or plan.spec.burn_in
        or info.cost > 1e7
    ):
        return ""
    trace = result.run(result.best_index).trace
    with np.errstate(all="ignore"):
        surprise = ((trace["y"] - trace["prediction"]) ** 2 / trace["prediction_var"]).ravel()
    surprise = surprise[~np.isnan(surprise)]
    if len(surprise) < 10 or not surprise[0] > max(16, 0.15 * surprise.sum()):
        return ""
    return (
        "The first value is far from `m0`, which distorts the scores. Raise `P0`, or set "
        "`m0` near it."
    )


def _all_diverged(result: Result) -> bool:
    return bool(2 * result.best["diverged"] > result.best["replicates"])


def _best(result: Result) -> str:
    best, cell, score = result.best, result.best_index, result.deciding_score
    start = f"Best: cell {cell + 1} ({cell_name(result, cell)})"
    if score != "steps_to_converge":
        none = "No cell converges. " * (score != result.plan.criterion)
        score = wording.score_column(result, score)
        return f"{none}{start}, with {SCORES[score]} {wording.score(score, best[score])}."
    text = f"{start} converges in {count(int(best[score]), 'step')}"
    if best["replicates"] == 1:
        return f"{text}."
    share = wording.percent(best["converged"], best["replicates"])
    facts = [f"10%-90% of runs: {table.spread(result, cell)}"]
    if not np.isnan([best.get("steps_lower", np.nan), best.get("steps_upper", np.nan)]).any():
        facts.insert(0, f"95% interval: {best['steps_lower']:.0f}-{best['steps_upper']:.0f}")
    return f"{text} ({'; '.join(facts)}); {share} of its runs converge."


def _ties(result: Result) -> str:
    summary = result.summary
    if len(summary["cell"]) == 1 or not result.best["as_good_as_best"]:
        return ""
    ahead = table.is_ahead(result)
    tied = np.flatnonzero((summary["as_good_as_best"] == "yes") & (summary["rank"] > 1) & ~ahead)
    if not len(tied):
        return "" if ahead.any() else "Every other cell is worse by more than noise."
    if len(tied) <= 8:
        return f"The data cannot tell it apart from {wording.cells(tied.tolist())}."
    spans = []
    for name in result.plan.axis_names:
        values = summary[name][[*tied, result.best_index]]
        if values.dtype != object and not np.isnan(values).all():
            low, high = wording.setting(np.nanmin(values)), wording.setting(np.nanmax(values))
            spans.append(f"{name} from {low} to {high}" if low != high else f"{name} = {low}")
    within = f", with {' and '.join(spans)}" if spans else ""
    return f"The data cannot tell it apart from {len(tied):,} other cells{within}."


def _ahead(result: Result) -> str:
    if not (cells := np.flatnonzero(table.is_ahead(result)).tolist()):
        return ""
    verb = "is" if len(cells) == 1 else "are"
    return f"It has the best median, but on average {wording.cells(cells)} {verb} ahead of it."


def _other_winner(result: Result) -> str:
    """The cell that would win by the other usual measure."""
    summary, steps = result.summary, result.summary["steps_to_converge"]
    if len(steps) == 1 or np.isnan(steps).all():
        return ""
    if result.deciding_score != "steps_to_converge":
        cell = int(np.nanargmin(steps))
        return (
            f"First to converge: cell {cell + 1} ({cell_name(result, cell)}), in "
            f"{count(int(steps[cell]), 'step')}."
        )
    # Along a recorded track, the start says little about the rest.
    cell, own = int(np.nanargmin(summary["rmse"])), result.best["rmse"]
    if not result.plan.on_file or result.plan.spec.rank_by or summary["rmse"][cell] >= own:
        return ""
    return (
        f"Lowest RMSE: cell {cell + 1} ({cell_name(result, cell)}), with "
        f"{wording.rounded(summary['rmse'][cell])} against {wording.rounded(own)}. To rank by "
        "that, set `rank_by: rmse`."
    )


def floor(result: Result) -> str:
    """What the matched filter reaches, and so what no cell can."""
    best, plan = result.best, result.plan
    if np.isnan(least := best.get("matched_rmse", np.nan)):
        return ""
    text = (
        f"The filter that knows the generator has RMSE {wording.rounded(least)}, against the best "
        f"cell's {wording.rounded(best['rmse'])}."
    )
    if (
        not table.judges_convergence(result)
        or best["verdict"] == "converged"
        or not np.isnan(best["matched_steps"])
        or plan.leader(result.best_index) not in plan.floors
        or plan.spec.convergence.hold > plan.info(result.best_index).steps
        or (result.summary["verdict"][result.summary["matched_rmse"] == least] == "converged").any()
    ):
        return text
    return (
        f"{text} No filter can expect less, and it does not converge either: a tolerance of "
        f"{wording.setting(plan.spec.convergence.tolerance)} is out of reach. Raise "
        "`convergence.tolerance`."
    )


def tuning_verdict(result: Result) -> str:
    best = result.best
    if not (outcome := best.get("consistency")):
        return ""
    more = ""
    if result.innovations_verdict:
        verdict, run = result.innovations_verdict
        outcome = consistency.on_file(best, verdict)  # an older folder's table has not seen it
        if verdict.name == outcome != "consistent":
            return verdict_text(verdict, run)
        if verdict.name in ("noise_changes", "heavy_tailed"):  # a larger Q or R is no cure
            more = f" {verdict_text(verdict, run)}"
    return f"{TUNING.get(outcome, outcome)} ({'; '.join(_facts(result))}).{more}"


def _facts(result: Result) -> list[str]:
    best = result.best
    white = best.get("pooled_whiteness_p", best["whiteness_p"])
    has_nees = bool(best.get("nees_check"))
    if "pooled_nis" in best:
        facts = [f"NIS {wording.rounded(best['pooled_nis'])} over all runs"]
    else:
        level = consistency.test_level(not np.isnan(white), has_nees)
        low, high = consistency.bounds(best["observed"], level)
        facts = [f"NIS {wording.rounded(best['nis'])}, expected {low:.2f} to {high:.2f}"]
    if not np.isnan(white):
        facts.append("whiteness p < 0.001" if white < 0.001 else f"whiteness p = {white:.2g}")
    if has_nees:
        place = {"inside": "inside", "low": "below", "high": "above"}.get(best["nees_check"])
        facts += [f"NEES at the last step {place} its bounds"] if place else []
    if best["replicates"] > 1:
        facts.append(
            f"{wording.percent(best['consistent'], best['replicates'])} of runs pass alone"
        )
    return facts


def _failures(result: Result) -> list[str]:
    found = []
    for verdict, why in WHY.items() if result.plan.criterion == "steps_to_converge" else ():
        if len(cells := np.flatnonzero(result.summary["verdict"] == verdict)):
            start = f"{count(len(cells), 'cell')} {'is' if len(cells) == 1 else 'are'} {why}."
            found.append(f"{start} {advice.gain(result, cells)}".strip())
    return found


def _divergence(result: Result) -> str:
    summary, plan = result.summary, result.plan
    if not len(cells := np.flatnonzero(summary["diverged"])):
        return ""
    runs, first = int(summary["diverged"].sum()), int(cells[0])
    text = f"{count(runs, 'run')} of {wording.cells(cells.tolist(), 4)} diverged"
    if plan.replicates == 1:
        text = f"{wording.cells(cells.tolist(), 4).capitalize()} diverged"
    if "diverged_at" in summary:
        first = int(np.nanargmin(summary["diverged_at"]))
        text += f"{', the earliest' * (runs > 1)} at step {summary['diverged_at'][first]:.0f}"
        text += f" (cell {first + 1})" * (len(cells) > 1)
    if not plan.info(first).system.linear and not plan.info(first).system.density:
        return (
            f"{text}. Look there for a function that left its domain, such as the root of a "
            "negative number or a range of 0: guard it with `max` or `where`, or start nearer the "
            "truth with `m0` and `P0`."
        )
    lost = cells[2 * summary["diverged"][cells] > plan.replicates]
    checked = advice.gain(result, lost, "prediction_mse") if len(lost) else ""
    return f"{text}. {checked or 'Look at the data and at any formula there.'}"
