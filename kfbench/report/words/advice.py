"""What to change. Each piece of advice is tried before it is given."""

import math
from typing import Any, NamedTuple

import numpy as np

from kfbench.report.words import trials, wording
from kfbench.report.words.trials import number_of, scaled, setting
from kfbench.results import ranking
from kfbench.results.result import Result
from kfbench.runner.trials import Change

SAMPLED = 4  # cells of a kind
FACTORS = (3.0, 30.0, 1e4)
LEVERS = {  # the first that a filter has sets its gain: how to raise that, and to lower it
    "rate": ("a higher rate", "a lower rate"),
    "rho": ("a higher rho", "a lower rho"),
    "window": ("a shorter window", "a longer window"),
    "forgetting": ("a lower forgetting", "a higher forgetting"),
    "R": ("a lower R", "a higher R"),
    "Q": ("a higher Q", "a lower Q"),
}
# Nothing lies beyond these, nor below 0.
LEAST = {("model.order", 1), ("window", 1), ("particles", 1)}
MOST = {("forgetting", 1), ("ess_threshold", 1), ("alpha", 1), ("prior_at", 1)}
FRESH, TRUSTED = 200, 0.05  # replicates; the standard error of a figure, as a share of it


def _with_gain(name: str, value: Any, factor: float) -> Any:
    """The value that gives about `factor` times the gain; None if this one is no lever."""
    if name in ("window", "forgetting") and not number_of(value) > 0:
        return None
    if value == 0 or (name, value) == ("forgetting", 1):
        return None
    if name == "window":
        return max(1, round(value / factor))
    if name == "forgetting":
        return float(value ** min(factor, FACTORS[1]))
    return scaled(value, 1 / factor if name == "R" else factor)


def gain(result: Result, cells: np.ndarray, score: str = "final_rmse") -> str:
    """Whether more gain or less helps these cells, from a spread of them."""
    sample = trials.spread_of(cells[np.argsort(result.summary["rank"][cells])], SAMPLED)
    factors = [*FACTORS, *(1 / factor for factor in FACTORS)]
    changes: list[Change] = []
    levers = {}
    for cell in sample:
        # Beside variances, a window is that of their estimate.
        adapts = result.plan.info(cell).setup.filter.gives_variance
        for name in (name for name in LEVERS if not (name == "window" and adapts)):
            values = [_with_gain(name, setting(result, cell, name), factor) for factor in factors]
            if None not in values:
                levers[cell] = name
                changes += [(cell, {}), *((cell, {name: value}) for value in values)]
                break
    found = iter(result.run_trials(changes, score, trials.REPLICATES // 2))
    helped: dict[tuple[str, str], list[int]] = {}
    for cell, name in levers.items():
        base = next(found)
        won = [trials.gain(result, base, next(found), score) for _ in factors]
        if max(won):
            less = int(np.argmax(won)) >= len(FACTORS)
            helped.setdefault(("Less" if less else "More", LEVERS[name][less]), []).append(cell)
    return " ".join(
        f"{way} gain helps{f' {wording.cells(some)}' * (len(some) < len(sample))}: {how}."
        for (way, how), some in helped.items()
    )


class Edge(NamedTuple):
    text: str
    settled: bool  # nothing better lies beyond


def edge(result: Result, idle: list[str]) -> Edge | None:
    """Of a best cell on the grid's edge. The `idle` axes make no difference."""
    cell, score = result.best_index, result.deciding_score
    found = {
        axis.name: beyond
        for axis in result.plan.find(cell)[0].axes
        if not axis.name.startswith("data.") and axis.name not in idle
        if (beyond := _beyond(axis.name, axis.values, setting(result, cell, axis.name)))
    }
    if not found:
        return None
    moves = [{name: value} for name, (_, values) in found.items() for value in values]
    if len(found) > 1:
        moves += [{name: each[1][i] for name, each in found.items()} for i in (0, -1)]
    base, *others = result.run_trials(
        [(cell, move) for move in [{}, *moves]], score, trials.REPLICATES
    )
    won = [trials.gain(result, base, other, score) for other in others]
    move = moves[int(np.argmax(won))] if max(won) else found
    places = " and ".join(f"the {found[name][0]} {name}" for name in move)
    text = f"The best cell lies on the grid's edge, at {places}"
    if max(won):
        return Edge(f"{text}. Extend the grid there: {_trial(move, score, max(won))}.", False)
    if base is None:
        return Edge(f"{text}. Values beyond it would take too long to try.", False)
    if not any(others):  # the spec allows none
        return None
    return Edge(f"{text}, but the values tried beyond it gain little or nothing.", True)


def _trial(move: dict[str, Any], score: str, won: float) -> str:
    values = " with ".join(f"{name} = {wording.typed(value)}" for name, value in move.items())
    return f"{values} {trials.gain_text(score, won)}"


def _beyond(name: str, values: Any, own: Any) -> tuple[str, list[Any]] | None:
    """Which end of an axis a value is at, and values further out: half a step, one, and several."""
    numbers = np.unique([number_of(value) for value in values])
    numbers, at = numbers[~np.isnan(numbers)], number_of(own)
    if len(numbers) < 2 or at not in (numbers[0], numbers[-1]):
        return None
    low = at == numbers[0]
    if (name, at) in (LEAST if low else MOST) or (low and at == 0):
        return None
    near, steps = numbers[1 if low else -2], np.array([0.5, 1, max(3, len(numbers) / 3)])
    with np.errstate(all="ignore"):
        if name == "forgetting" and not low:
            out = 1 - (1 - at) * ((1 - at) / (1 - near)) ** steps
        elif at * near > 0 and (low or near / at < 0.51):
            out = at * (at / near) ** steps
        else:
            out = at + (at - near) * steps
    # Short enough to type, and as fine as the grid.
    digits = 2 + max(0, math.ceil(math.log10(max(abs(at), abs(near)) / abs(at - near))))
    whole = type(own) is int
    typed = [round(x) if whole else float(f"{x:.{digits}g}") for x in out if np.isfinite(x)]
    kept = [trials.with_number(own, x) for x in dict.fromkeys(typed) if x != at]
    return ("lowest" if low else "highest", kept) if kept else None


def start(result: Result) -> str:
    """How soon a run converges often hangs on a P0 that the grid leaves alone."""
    cell, score = result.best_index, result.deciding_score
    P0 = setting(result, cell, "P0")
    if score != "steps_to_converge" or "P0" in result.plan.axis_names or not number_of(P0) > 0:
        return ""
    moves = [{"P0": scaled(P0, factor)} for factor in (1e2, 1e4, 1e6, 1e8)]
    base, *others = result.run_trials(
        [(cell, move) for move in [{}, *moves]], score, trials.REPLICATES
    )
    won = np.array([trials.gain(result, base, other, score) for other in others])
    if won.max() < 0.2:
        return ""
    least = int(np.argmax(won >= 0.95 * won.max()))
    what = "P0" if setting(result, cell, "R") is None else "P0 / R"
    return f"A higher {what} helps: {_trial(moves[least], score, won[least])}."


def few_replicates(result: Result) -> str:
    """The best of several cells has also had the most luck, unless its figure is precise."""
    plan, score = result.plan, result.deciding_score
    count = plan.replicates
    if plan.on_file or plan.cells == 1 or count > FRESH / 2 or score == "log_likelihood":
        return ""
    text = f"Too few replicates ({count}) to trust the best cell's own figure"
    (found,) = result.run_trials([(result.best_index, {})], score, count + FRESH)
    fresh = ranking.losses(found, score)[0, count:] if found else np.empty(0)
    if len(fresh) < 20:
        return f"{text}: it may owe much to luck. Use more." * (count < 20)
    low, middle, high = np.quantile(fresh, [0.25, 0.5, 0.75], method="lower").tolist()
    if not 0 < middle < math.inf:
        return f"{text}: most fresh runs diverge. Use more." * (middle > 0)
    # The standard error of a median is about 0.93 of the quartiles' range over the root of n.
    needed = (0.93 * min((high - low) / middle, 3) / TRUSTED) ** 2
    if needed <= count and result.best[score] >= (1 - 2 * TRUSTED) * middle:
        return ""
    never = score == "steps_to_converge" and found and middle >= found["steps"].max()
    then = "most do not converge" if never else f"it is {wording.score(score, middle)}"
    enough = next(n for n in (20, 50, 100, 200, 500, 1000, 5000) if n >= max(needed, 2 * count))
    return f"{text}: on {len(fresh)} fresh ones {then}. Use {enough:,} or more."
