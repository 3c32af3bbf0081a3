"""The verdict on a filter's consistency, as a sentence and advice."""

import numpy as np

from kfbench.report.words import wording
from kfbench.results import consistency
from kfbench.results.result import Result
from kfbench.runner.tracing import Run
from kfbench.tuning.innovations import Verdict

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
NEES_PLACES = {"inside": "inside", "low": "below", "high": "above"}


def consistency_text(result: Result) -> str:
    """Of the best cell. Empty if nothing was tested."""
    if not (outcome := result.best.get("consistency")):
        return ""
    fault = ""
    if result.innovations_verdict:
        verdict, run = result.innovations_verdict
        outcome = consistency.on_file(result.best, verdict)  # an older folder's table lacks it
        if verdict.name == outcome != "consistent":
            return verdict_text(verdict, run)
        if verdict.name in ("noise_changes", "heavy_tailed"):  # a larger Q or R is no cure
            fault = f" {verdict_text(verdict, run)}"
    return f"{OUTCOMES.get(outcome, outcome)} ({'; '.join(_statistics(result))}).{fault}"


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


def verdict_text(verdict: Verdict, run: Run) -> str:
    """Of the innovations. `run` is the one whose steps the verdict counts."""
    if not verdict.name:
        return ""
    if verdict.name == "consistent":
        return (
            "The tuning is consistent: its errors show no change in size, wild values, bias or "
            "pattern."
        )
    finding, advice = FAULTS[verdict.name](verdict, run, wording.of_series(run, verdict.series))
    return f"{finding} ({_p_value(verdict.p)}). {advice}"


def _noise_changes(verdict: Verdict, run: Run, of_series: str) -> tuple[str, str]:
    size = f"{verdict.size:.2g} times as large as" if verdict.size < 100 else "far larger than"
    stretch = wording.rows(run, verdict.rows, " to ")
    finding = f"The noise changes: in {stretch} the errors{of_series} are {size} elsewhere"
    advice = "Try `imm` with a mode for each noise, or an adaptive filter such as `jazwinski_r`."
    if run.batch.filter.name == "imm":
        advice = "Give `imm` a mode for that noise, or fit those rows apart."
    return finding, advice


def _heavy_tailed(verdict: Verdict, run: Run, of_series: str) -> tuple[str, str]:
    worst = wording.rows(run, sorted(verdict.rows[:MOST_LISTED]), ", ")
    more = wording.and_more(len(verdict.rows) - MOST_LISTED)
    finding = f"A few of the errors{of_series} are far too large, at {worst}{more}"
    filter = run.batch.filter
    if filter.value_of("outliers"):
        return finding, "Check those rows, or raise `outliers`."
    where = "the filter" if "outliers" in type(filter).model_fields else "a `kalman` filter"
    return finding, f"Check those rows, or set `outliers: 0.01` in {where}."


def _biased(verdict: Verdict, run: Run, of_series: str) -> tuple[str, str]:
    bias = f"too {'low' if verdict.size > 0 else 'high'} by {abs(verdict.size):.2g}"
    finding = f"The predictions{of_series} are biased: {bias} standard deviations on average"
    return finding, "Try a model with a slope, such as `local_trend`, or with an offset."


def _correlated(verdict: Verdict, run: Run, of_series: str) -> tuple[str, str]:
    start = f"The errors{of_series} follow a pattern"
    if verdict.period:
        whole = round(verdict.period)
        period = f"{whole if abs(verdict.period / whole - 1) < 0.01 else verdict.period:.4g}"
        finding = f"{start}: they repeat every {period} rows{_duration(run, verdict.period)}"
        return finding, f"Try a model with that season: `structural`, with a period of {period}."
    finding = f"{start}: at lag {verdict.lag} their correlation is {verdict.size:.2f}"
    order = max(verdict.lag, run.system.lags + 1)
    return finding, f"Try a model with that memory, such as `ar` of order {order} or more."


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
