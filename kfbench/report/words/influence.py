"""Which axes of the best cell's grid matter, and which only through their ratio."""

import numpy as np

from kfbench.report.words import trials
from kfbench.report.words.trials import number_of, scaled, setting
from kfbench.report.words.wording import SCORES
from kfbench.results.result import Result
from kfbench.runner.trials import Change

FLAT, FLAT_LIKELIHOOD = 0.005, 0.05  # a share of an error; log-likelihood
ALIKE = 0.02  # a share of an error


def idle_axes(result: Result) -> list[str]:
    """Those along which the scores stay the same, wherever the other axes stand."""
    sweep, place = result.plan.find(result.best_index)
    summary, rows = result.summary, slice(sweep.start, sweep.start + sweep.cells)
    names = dict.fromkeys([result.deciding_score, "rmse", "prediction_mse"])

    def flat(cells: np.ndarray, groups: np.ndarray) -> bool:
        _, first, group = np.unique(groups, return_index=True, return_inverse=True)
        for name in names:
            values = summary[name][rows][cells]
            share, size = (0, FLAT_LIKELIHOOD) if name == "log_likelihood" else (FLAT, 0)
            if not np.isclose(values, values[first][group], share, size, equal_nan=True).all():
                return False
        return bool(np.bincount(group).min() > 1)

    found = []
    for column, axis in enumerate(sweep.axes):
        others = np.delete(sweep.index, column, axis=1)
        line = np.flatnonzero((others == others[place]).all(axis=1))
        if flat(line, np.zeros(len(line))):  # the quick test first
            groups = np.unique(others, axis=0, return_inverse=True)[1].ravel()
            found += [axis.name] * flat(np.arange(sweep.cells), groups)
    return found


def idle_text(result: Result, idle: list[str]) -> str:
    if not idle:
        return ""
    verb = "makes" if len(idle) == 1 else "make"
    return f"{' and '.join(idle)} {verb} no difference to {_score(result, result.deciding_score)}."


def _score(result: Result, score: str) -> str:
    sweep, _ = result.plan.find(result.best_index)
    return f"the {SCORES[score]}" + f" of {sweep.label}" * (len(result.plan.sweeps) > 1)


def ratio_text(result: Result, idle: list[str]) -> str:
    """Tried by moving some cells along their ratio, to both ends of the R axis."""
    best = result.best_index
    sweep, _ = result.plan.find(best)
    numbers = {
        axis.name: np.array([number_of(value) for value in axis.values])[column]
        for axis, column in zip(sweep.axes, sweep.index.T, strict=True)
        if axis.name in ("Q", "R", "P0") and len(axis.values) > 1 and axis.name not in idle
    }
    R = numbers.pop("R", np.zeros(1))
    if not numbers or not (R > 0).all() or np.isnan(list(numbers.values())).any():
        return ""
    # A likelihood also sees the common factor.
    likelihood = result.deciding_score == "log_likelihood"
    score = "prediction_mse" if likelihood else result.deciding_score
    by_ratio = np.lexsort([values / R for values in numbers.values()])
    sample = list(dict.fromkeys([best, *trials.spread_of(sweep.start + by_ratio, 5)]))
    changes: list[Change] = []
    for cell in sample:
        own = R[cell - sweep.start]
        for end in (R.min(), R.max(), own):
            moved = {name: setting(result, cell, name) for name in (*numbers, "R")}
            changes.append((cell, {k: scaled(v, float(end / own)) for k, v in moved.items()}))
    found = result.run_trials(changes, score, trials.REPLICATES // 2)
    if not all(found):
        return ""
    figures = np.reshape([trials.figure(each, score) for each in found if each], (-1, 3))
    alike = np.isclose(figures.min(axis=1), figures.max(axis=1), ALIKE, 0)
    if not alike[0]:
        return ""
    ratios = " and ".join(f"{name} / R" for name in numbers)
    where = "Only" if alike.all() else "Around the best cell, only"
    text = f"{where} {ratios} matter{'s' * (len(numbers) == 1)} for {_score(result, score)}"
    return text + ": the likelihood sets their common scale" * likelihood + "."
