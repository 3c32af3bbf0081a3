"""Do a filter's errors have the size and the independence that it claims for them?

A run faces up to three tests: NIS, whiteness, and NEES at the last step. (The mean NEES over time
has no chi-square law, nor has that of particles or of several modes.) They share one error rate, so
that a right filter passes all of them 95% of the time. A cell faces the same tests, on all its runs
together.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from kfbench.basics.values import Array
from kfbench.results.tables import Columns
from kfbench.runner.blocks import Scores
from kfbench.runner.tracing import Run
from kfbench.tuning.innovations import Verdict, judge

LEVEL = 0.05
OUTCOMES = ("consistent", "overconfident", "underconfident", "correlated")
SLACK = 0.03  # a pooled NIS or NEES this close to 1 is right, however many runs there are
# On a file, the best cell's innovations take over the share of whiteness.
INNOVATIONS_LEVEL, WHITENESS_LEVEL = 0.02, 0.005
FAULTS = ("noise_changes", "heavy_tailed", "biased", "correlated", "consistent", "")


def bounds(freedom: Any, level: Any = LEVEL) -> tuple[Array, Array]:
    """The interval for a mean of `freedom` squared standard normals."""
    from scipy.special import chdtri

    return chdtri(freedom, 1 - level / 2) / freedom, chdtri(freedom, level / 2) / freedom


def test_level(has_whiteness: Any, has_nees: Any) -> Any:
    return LEVEL / (1.0 + has_whiteness + has_nees)


def judge_runs(scores: Scores) -> dict[str, np.ndarray]:
    """Where each finding applies, the most telling first."""
    from scipy.special import chdtrc

    blank = np.full_like(scores["nis"], np.nan)
    white, nees, n = (
        scores["whiteness_p"],
        scores.get("final_nees", blank),
        scores.get("states", blank),
    )
    level = test_level(~np.isnan(white), ~np.isnan(nees * n))
    nis_tail = chdtrc(scores["observed"], scores["nis"] * scores["observed"])
    nees_tail = chdtrc(n, nees * n)
    nis_high, nis_low = nis_tail < level / 2, nis_tail > 1 - level / 2
    # Yes-or-no outcomes are too far from Gaussian for these bounds.
    untested = (
        np.isnan(nis_tail) | (scores["diverged"] > 0) | ~np.isnan(scores.get("log_loss", blank))
    )
    return {
        "": untested,
        "overconfident": nis_high | ((nees_tail < level / 2) & ~nis_low),
        "underconfident": nis_low | (nees_tail > 1 - level / 2),
        "correlated": white < level,
    }


def judge_cells(scores: Scores, outcomes: np.ndarray, repeats: int = 1) -> Columns:
    """The outcome of the pooled tests, and how many runs pass their own.

    Runs of one series add no evidence, so each of `repeats` counts for that much less.
    """
    from scipy.special import chdtrc, ndtr

    tested, blank = outcomes != "", np.full_like(scores["nis"], np.nan)

    def pooled(values: Array, weights: Any) -> tuple[Array, Array]:
        weights = np.where(tested & ~np.isnan(values * weights), weights, 0)
        total = np.where(weights > 0, values * weights, 0).sum(axis=1)
        return total / weights.sum(axis=1), weights.sum(axis=1) / repeats

    with np.errstate(all="ignore"):
        nis, values = pooled(scores["nis"], scores["observed"])
        nees, states = pooled(scores.get("final_nees", blank), scores.get("states", blank))
        white, runs = pooled(scores["whiteness_p"], 1.0)
        # A right filter's p-values are uniform. Their mean forgives the test's rough tails.
        alone = runs <= 1
        white = np.where(alone, white, ndtr((white - 0.5) * np.sqrt(12 * runs)))
    level = test_level(~np.isnan(white), ~np.isnan(nees))
    slack = SLACK * (outcomes.shape[1] > repeats)

    def outside(mean: Array, freedom: Array, level: Any) -> tuple[Any, Any]:
        tail = chdtrc(freedom, mean * freedom)
        return (tail < level / 2) & (mean > 1 + slack), (tail > 1 - level / 2) & (mean < 1 - slack)

    (high, low), (nees_high, nees_low) = outside(nis, values, level), outside(nees, states, level)
    untested = ~tested.any(axis=1)
    faults = [untested, high | (nees_high & ~low), low | nees_low, white < level]
    table: Columns = {
        "consistency": np.array([*OUTCOMES, ""], dtype=object)[np.select(faults, [4, 1, 2, 3], 0)],
        "consistent": np.where(untested, np.nan, (outcomes == "consistent").sum(axis=1)),
    }
    if outcomes.shape[1] > 1:
        table |= {"pooled_nis": nis, "pooled_whiteness_p": white}
    if "final_nees" in scores:
        place = np.select([np.isnan(nees), *outside(nees, states, LEVEL)], [0, 1, 2], 3)
        table["nees_check"] = np.array(["", "high", "low", "inside"], dtype=object)[place]
    return table


def judge_innovations(runs: Iterable[Run], count: int) -> tuple[Verdict, Run]:
    """The most telling verdict on `count` separate series, and the run that shows it."""

    def judged(run: Run) -> tuple[Verdict, Run]:
        z = run.trace["standardised"].copy()
        z[: run.batch.scoring.burn_in] = np.nan
        return judge(z, INNOVATIONS_LEVEL / count, run.trace.get("outlier")), run

    return min(map(judged, runs), key=lambda each: (FAULTS.index(each[0].name), each[0].p))


def on_file(row: dict[str, Any], verdict: Verdict) -> str:
    """The outcome of a summary's row, with the tests of its innovations after those of NIS."""
    outcome: str = row["consistency"]
    if outcome not in ("consistent", "correlated") or not verdict.name:
        return outcome
    white = row.get("pooled_whiteness_p", row["whiteness_p"])  # it may reach further back
    return (
        "correlated" if verdict.name == "consistent" and white < WHITENESS_LEVEL else verdict.name
    )
