"""The verdict on a filter's standardised innovations, as a sentence and advice."""

import numpy as np

from kfbench.report.words import wording
from kfbench.runner.tracing import Run
from kfbench.tuning import innovations

MOST_LISTED = 5  # wild values
SECONDS = {"year": 365.25 * 86400, "day": 86400, "hour": 3600, "minute": 60, "second": 1}


def verdict_text(verdict: innovations.Verdict, run: Run) -> str:
    """`run` is the one whose steps the verdict counts. Empty if nothing was tested."""
    if not verdict.name:
        return ""
    if verdict.name == "consistent":
        return (
            "The tuning is consistent: its errors show no change in size, wild values, bias or "
            "pattern."
        )
    finding, advice = FAULTS[verdict.name](verdict, run)
    chance = "p < 0.001" if verdict.p < 0.001 else f"p = {verdict.p:.2g}"
    return f"{finding} ({chance}). {advice}"


def _noise_changes(verdict: innovations.Verdict, run: Run) -> tuple[str, str]:
    size = f"{verdict.size:.2g} times as large as" if verdict.size < 100 else "far larger than"
    stretch = rows_text(run, verdict.rows, " to ")
    finding = f"The noise changes: in {stretch} {_errors(verdict, run)} are {size} elsewhere"
    if run.batch.filter.name == "imm":
        return finding, "Give `imm` a mode for that noise, or fit those rows apart."
    return finding, (
        "Try `imm` with a mode for each noise, or an adaptive filter such as `jazwinski_r`."
    )


def _heavy_tailed(verdict: innovations.Verdict, run: Run) -> tuple[str, str]:
    worst, more = sorted(verdict.rows[:MOST_LISTED]), len(verdict.rows) - MOST_LISTED
    places = rows_text(run, tuple(worst), ", ") + f" and {more:,} more" * (more > 0)
    finding = f"A few of {_errors(verdict, run)} are far too large, at {places}"
    filter = run.batch.filter
    if getattr(filter, "outliers", None):
        return finding, "Check those rows, or raise `outliers`."
    where = "the filter" if "outliers" in type(filter).model_fields else "a `kalman` filter"
    return finding, f"Check those rows, or set `outliers: 0.01` in {where}."


def _biased(verdict: innovations.Verdict, run: Run) -> tuple[str, str]:
    finding = (
        f"The predictions{_of(verdict, run)} are biased: too "
        f"{'low' if verdict.size > 0 else 'high'} by {abs(verdict.size):.2g} standard deviations "
        "on average"
    )
    return finding, "Try a model with a slope, such as `local_trend`, or with an offset."


def _correlated(verdict: innovations.Verdict, run: Run) -> tuple[str, str]:
    start = f"The errors{_of(verdict, run)} follow a pattern"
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


def _of(verdict: innovations.Verdict, run: Run) -> str:
    """Which column and which of the separate series, where there are several."""
    names, label = run.series.names, run.series.label
    parts = [f" of {names[verdict.series]}"] * (len(names) > 1) + [f" in {label}"] * bool(label)
    return wording.printable("".join(parts))


def _errors(verdict: innovations.Verdict, run: Run) -> str:
    return f"the errors{_of(verdict, run)}"


def rows_text(run: Run, steps: tuple[int, ...], joint: str) -> str:
    """Rows of the data, which count the lags that come before step 1, and their times."""
    rows = joint.join(str(step + run.system.lags) for step in steps)
    text = f"row{'s' * (len(steps) > 1)} {rows}"
    if run.time is None:
        return text
    times = run.time[np.array(steps) - 1]
    if times.dtype.kind == "M":
        shown = list(np.datetime_as_string(times, unit="auto"))
    else:
        shown = [f"{time:.15g}" if abs(time) >= 1e6 else f"{time:.7g}" for time in times]
    return f"{text} ({wording.one_line(run.series.time_name)} {joint.join(shown)})"


def _duration(run: Run, rows: float) -> str:
    """So many rows on the data's clock."""
    if run.time is None:
        return ""
    span, share = run.time[-1] - run.time[0], rows / (len(run.time) - 1)
    if run.time.dtype.kind != "M":
        return f", or {span * share:.3g} in {wording.one_line(run.series.time_name)}"
    seconds = span / np.timedelta64(1, "s") * share
    unit = next((unit for unit, size in SECONDS.items() if seconds > 0.99 * size), "second")
    amount = f"{seconds / SECONDS[unit]:.3g}"
    return f", or {amount} {unit}{'s' * (amount != '1')}"
