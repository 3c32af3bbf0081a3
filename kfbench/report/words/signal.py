"""Where to find the filtered signal."""

from kfbench.report.words import wording
from kfbench.results.result import Result
from kfbench.results.signal import signals_of
from kfbench.results.tuned import ESTIMATES

MOST_NAMED = 3


def where_the_signal_is(result: Result, drawn: bool) -> str:
    """`result` is a run of the tuned spec."""
    runs = result.signal_runs()
    signals = signals_of(runs[0])
    names = [f"{signal.name}_filtered" for signal in signals.position or signals.observed]
    if len(names) > MOST_NAMED:
        names[MOST_NAMED - 1 :] = [f"{len(names) - MOST_NAMED + 1} more"]
    columns = f"column {names[0]}"
    if len(names) > 1:
        columns = f"columns {', '.join(names[:-1])} and {names[-1]}"
    text = f"The filtered signal is in {ESTIMATES}, in the {columns}"
    text += ", and tuned_signal.png shows it." if drawn else "."
    has_smoother = runs[0].batch.filter.with_smoother().smooths
    if has_smoother and not all("smooth" in run.trace for run in runs):
        text += (
            " The smoothed signal would take gigabytes of memory, and is left out. To get it, set "
            "`smooth: true` in `filter`."
        )
    return wording.printable(text)
