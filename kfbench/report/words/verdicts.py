"""The verdict on a filter's consistency, and how much it matters."""

import numpy as np

from kfbench.report.words import remedies, wording
from kfbench.results import consistency
from kfbench.results.result import Result
from kfbench.runner.tracing import Run
from kfbench.tuning.innovations import Verdict
from kfbench.tuning.size import Size

MOST_LISTED = 5  # wild values
SECONDS = {"year": 365.25 * 86400, "day": 86400, "hour": 3600, "minute": 60, "second": 1}
OUTCOMES = {
    "consistent": "The tuning is consistent: its errors have the size it expects and no pattern",
    "overconfident": "The tuning is overconfident: errors are larger than it expects, so Q or R "
    "is too small",
    "underconfident": "The tuning is underconfident: errors are smaller than it expects, so Q or "
    "R is too large",
    "correlated": "The errors have the right size but follow a pattern, so Q / R is off or the "
    "model lacks something, such as a trend, a season or a lag",
}
DRIFT = "The band assumes that slow wander is signal: one sensor cannot tell it from its own drift."
NEES_PLACES = {"inside": "inside", "low": "below", "high": "above"}


def consistency_texts(result: Result) -> list[str]:
    """Of the best cell. Empty if nothing was tested."""
    if not (outcome := result.best.get("consistency")):
        return []
    if not result.innovations_verdict:
        return [_outcome_text(result, outcome)]
    (verdict, run), (size, remedy) = result.innovations_verdict, result.assessment
    outcome = consistency.on_file(result.best, verdict)  # an older folder's table lacks it
    if verdict.name == outcome != "consistent":
        finding = finding_text(verdict, run)
    else:
        finding = _outcome_text(result, outcome)
        if verdict.name in ("noise_changes", "heavy_tailed"):  # a larger Q or R is no cure
            finding += f" {finding_text(verdict, run)}"
    # The band says nothing of the states, so it cannot excuse errors against a truth.
    if size and size.good_enough and result.best.get("nees_check") in ("low", "high"):
        size = None
    return [sized_text(outcome, finding, size, run), *remedies.for_run(remedy, result)]


def _outcome_text(result: Result, outcome: str) -> str:
    return f"{OUTCOMES.get(outcome, outcome)} ({'; '.join(_statistics(result))})."


def sized_text(outcome: str, finding: str, size: Size | None, run: Run) -> str:
    """A filter that is good enough is told so first, and no fault is held against it."""
    if not size:
        return finding
    band = f"{size.in_band:.1%} of the values lie inside the predicted 95% band"
    if size.wild:
        band += f", not counting {size.wild:,} that the filter called wild"
    gain = f"about {size.removable:.0%}" if size.removable >= 0.01 else "under 1%"
    if size.good_enough:
        gain = "under 5%" if gain == "about 5%" else gain
    numbers = f"{band}, and a better model could remove {gain} of the one-step error."
    if size.good_enough:
        sentences = [f"The filter is good enough: {numbers}", finding * (outcome == "consistent")]
    elif outcome == "consistent" and size.may_be_chance:
        sentences = [finding, numbers, f"On {size.values:,} values the band's miss may be chance."]
    elif size.rejects_runs:
        runs = f"{size.in_runs:,} of the values called wild came in runs, so they may be signal."
        sentences = [runs, finding * (outcome != "consistent"), numbers]
    else:
        sentences = [finding, numbers]
    return " ".join(filter(None, [*sentences, DRIFT * _may_be_drift(run)]))


def _may_be_drift(run: Run) -> bool:
    """Whether a ready model follows the wander of lone sensors, with no truth to check it by."""
    states = run.system.state_names
    wanders = states[0] == "level" or bool(run.system.positions)
    one_each = run.system.series <= max(1, len(run.system.positions))
    return wanders and one_each and run.target_kind != "truth"


def _statistics(result: Result) -> list[str]:
    best = result.best
    whiteness_p = best.get("pooled_whiteness_p", best["whiteness_p"])
    if "pooled_nis" in best:
        facts = [f"NIS {wording.rounded(best['pooled_nis'])} over all runs"]
    else:
        level = consistency.test_level(not np.isnan(whiteness_p), bool(best.get("nees_check")))
        low, high = consistency.bounds(best["observed"], level)
        facts = [f"NIS {wording.rounded(best['nis'])}, expected {low:.2f} to {high:.2f}"]
    if not np.isnan(whiteness_p):
        facts.append(f"whiteness {_p_value(whiteness_p)}")
    if place := NEES_PLACES.get(best.get("nees_check", "")):
        facts.append(f"NEES at the last step {place} its bounds")
    if best["replicates"] > 1:
        passing = wording.percent(best["consistent"], best["replicates"])
        facts.append(f"{passing} of runs pass alone")
    return facts


def _p_value(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def finding_text(verdict: Verdict, run: Run) -> str:
    """Of the innovations. `run` is the one whose steps the verdict counts."""
    if verdict.name == "consistent":
        return (
            "The tuning is consistent: its errors show no change in size, wild values, bias or "
            "pattern."
        )
    finding = FAULTS[verdict.name](verdict, run, wording.of_series(run, verdict.series))
    return f"{finding} ({_p_value(verdict.p)})."


def _noise_changes(verdict: Verdict, run: Run, of_series: str) -> str:
    size = f"{verdict.size:.2g} times as large as" if verdict.size < 100 else "far larger than"
    stretch = wording.rows(run, verdict.rows, " to ")
    return f"The noise changes: in {stretch} the errors{of_series} are {size} elsewhere"


def _heavy_tailed(verdict: Verdict, run: Run, of_series: str) -> str:
    worst = wording.rows(run, sorted(verdict.rows[:MOST_LISTED]), ", ")
    more = wording.and_more(len(verdict.rows) - MOST_LISTED)
    return f"A few of the errors{of_series} are far too large, at {worst}{more}"


def _biased(verdict: Verdict, run: Run, of_series: str) -> str:
    bias = f"too {'low' if verdict.size > 0 else 'high'} by {abs(verdict.size):.2g}"
    return f"The predictions{of_series} are biased: {bias} standard deviations on average"


def _correlated(verdict: Verdict, run: Run, of_series: str) -> str:
    start = f"The errors{of_series} follow a pattern"
    if not verdict.period:
        return f"{start}: at lag {verdict.lag} their correlation is {verdict.size:.2f}"
    whole = round(verdict.period)
    period = f"{whole if abs(verdict.period / whole - 1) < 0.01 else verdict.period:.4g}"
    return f"{start}: they repeat every {period} rows{_duration(run, verdict.period)}"


FAULTS = {
    "noise_changes": _noise_changes,
    "heavy_tailed": _heavy_tailed,
    "biased": _biased,
    "correlated": _correlated,
}


def _duration(run: Run, rows: float) -> str:
    """So many rows on the data's clock."""
    if run.time is None:
        return ""
    span = run.time[-1] - run.time[0]
    share = rows / (len(run.time) - 1)
    if run.time.dtype.kind != "M":
        return f", or {span * share:.3g} in {wording.one_line(run.series.time_name)}"
    seconds = span / np.timedelta64(1, "s") * share
    unit = next((unit for unit, size in SECONDS.items() if seconds > 0.99 * size), "second")
    amount = f"{seconds / SECONDS[unit]:.3g}"
    return f", or {amount} {wording.noun(unit, float(amount))}"
