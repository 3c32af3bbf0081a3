"""Which cell is best, and which others the data cannot tell from it.

Likelihoods rank on the values that all cells score, so a higher AR order or a larger diffuse model
neither gains by skipping rows nor loses by a long start-up. The `log_likelihood` column still
covers all that its own cell scores.

With replicates, `difference` is the mean on the same series, and `difference_low` and
`difference_high` are its 95% t interval. A cell that is behind on all of 15 replicates, or on 90%
of 30 or more, is worse in any grid. The best cell has the best median, so another can be ahead on
average. That one is as good, and the table marks it `ahead`.

On one set of data, the likelihood ratio has a degree of freedom for each axis that varies, and one
for a choice of filter.
"""

import numpy as np

from kfbench.basics.values import Array
from kfbench.results.summary import median
from kfbench.results.tables import Columns, choose
from kfbench.runner.blocks import Scores

LEVEL = 0.05
ROUNDING = 1e-9
# Behind on this share of the replicates, and by no likelier chance than this, is behind in a grid
# of any size.
NEARLY_ALL, NO_CHANCE = 0.9, 2.0**-15


def deciding_score(summary: Columns, criterion: str) -> str:
    """If no cell converges, the final error decides."""
    undecided = criterion == "steps_to_converge" and np.isnan(summary[criterion]).all()
    return "final_rmse" if undecided else criterion


def mostly_diverged(summary: Columns) -> np.ndarray:
    return 2 * summary["diverged"] > summary["replicates"]


def losses(scores: Scores, score: str, like: Scores | None = None) -> Array:
    """Of each run; lower is better.

    Likelihoods cover the values that all cells score. Where cells differ in their data, they are
    scaled to as many values as the cell `like` has.
    """
    values = scores[score]
    if score == "steps_to_converge":  # a run that never converges took at least all its steps
        values = np.where(np.isnan(values), scores["steps"], values)
    elif score == "log_likelihood":
        values, count = -_common(scores, score), _common(scores, "observed")
        if like is not None:
            values = values * (np.maximum(_common(like, "observed"), 1) / np.maximum(count, 1))
    return np.where((scores["diverged"] > 0) | np.isnan(values), np.inf, values)


def _common(scores: Scores, name: str) -> Array:
    """A series whose values all cells score has no separate figure for them."""
    if "common_observed" not in scores:
        return scores[name]
    return np.where(np.isnan(scores["common_observed"]), scores[name], scores[f"common_{name}"])


def ranking_losses(scores: Scores, score: str, series: int) -> Array:
    """(2, cell): what ranks a likelihood, for each value scored; and the mean loss."""
    loss = losses(scores, score)
    with np.errstate(all="ignore"):
        if score != "log_likelihood":
            return np.array([np.full(len(loss), np.nan), loss.mean(axis=1)])
        count = _common(scores, "observed")
        overall = loss.sum(axis=1) / count.sum(axis=1)
        return np.array([overall if series > 1 else median(loss / count), overall])


def ranks(summary: Columns, score: str, losses: Array) -> np.ndarray:
    """1 for the best: by the median, or the sum over separate series; then by the mean.

    `losses` are those of `ranking_losses`.
    """
    first = losses[0] if score == "log_likelihood" else summary[score]
    keys = [summary["prediction_mse"], summary["rmse"], losses[1], first]
    order = np.lexsort([-summary["log_likelihood"], *map(_rounded, keys), mostly_diverged(summary)])
    return np.argsort(order) + 1


def _rounded(values: Array) -> Array:
    """Cells with one Q / R differ in their last digits, which should not decide."""
    fraction, exponent = np.frexp(values)
    return np.asarray(np.ldexp(fraction.round(11), exponent))


def loss_differences(scores: Scores, best: Scores, score: str) -> Array:
    """How far each run is behind that of `best` on the same series."""
    ours, theirs = losses(scores, score, best), losses(best, score)
    with np.errstate(invalid="ignore"):
        same = np.isclose(ours, theirs, rtol=ROUNDING, atol=0)
        return np.where(same, 0.0, ours - theirs)


def significantly_worse(differences: Array, level: float) -> np.ndarray:
    """Whether each row of paired differences in loss lies above 0, at this one-sided level.

    A few huge ones blind the t test, so it is made of their signed logarithms too, beside a test
    of their signs. Diverging more often is always worse, and ahead on average never.
    """
    from scipy.special import bdtrc, stdtrit

    count = differences.shape[1]

    def t_test(values: Array, level: float) -> np.ndarray:
        error = values.std(axis=1, ddof=1) / np.sqrt(count)
        return np.asarray(values.mean(axis=1) > -stdtrit(count - 1, level) * error)

    more_diverged = np.isposinf(differences).sum(axis=1) - np.isneginf(differences).sum(axis=1)
    d = np.where(np.isfinite(differences), differences, 0.0)
    worse, unequal = (d > 0).sum(axis=1), (d != 0).sum(axis=1)
    with np.errstate(all="ignore"):
        typical = np.exp(np.log(np.where(d != 0, np.abs(d), 1)).sum(axis=1) / unequal)
        logarithms = np.sign(d) * np.log1p(np.abs(d) / typical[:, None])
        p = bdtrc(worse - 1, unequal, 0.5)
        sign_test = (worse >= NEARLY_ALL * unequal) & (p <= max(level / 2, NO_CHANCE * 1.001))
        significant = t_test(d, level) | t_test(logarithms, level / 4) | sign_test
        return np.where(more_diverged == 0, significant & (d.mean(axis=1) > 0), more_diverged > 0)


def paired_difference(scores: Scores, best: Scores, score: str, cells: int) -> Columns:
    """The mean difference on the same series, with its t interval.

    Luck could have put any of the cells ahead of any other, so a tie allows for all such pairs.
    """
    from scipy.special import stdtrit

    differences = loss_differences(scores, best, score)
    count = differences.shape[1]
    with np.errstate(all="ignore"):
        margin = (
            stdtrit(count - 1, 1 - LEVEL / 2) * differences.std(axis=1, ddof=1) / np.sqrt(count)
        )
        mean = differences.mean(axis=1)
    worse = significantly_worse(differences, LEVEL / max(cells * (cells - 1), 2))
    return _columns(mean, margin, tied=~worse)


def single_difference(
    scores: Scores, best: Scores, score: str, freedom: int, series: int
) -> Columns:
    """On one set of data: a likelihood-ratio test, with `freedom` parameters chosen by the grid.

    No number of cells can beat the best of all values between them, so it holds for any grid.
    """
    from scipy.special import chdtri

    bound = chdtri(freedom, LEVEL)
    observed = best["observed"]
    tied = None  # other scores have no such test
    with np.errstate(all="ignore"):
        differences = loss_differences(scores, best, score)
        mean = differences.mean(axis=1) * (series if score == "log_likelihood" else 1)
        if score == "log_likelihood":
            tied = 2 * mean <= bound
        elif score == "log_loss":
            tied = 2 * series * (differences * observed).mean(axis=1) <= bound
        elif score == "prediction_mse":  # Gaussian errors, each cell with its own best variance
            excess = (differences * observed).sum(axis=1) / (best[score] * observed).sum()
            tied = (mean <= 0) | (series * observed.mean() * np.log1p(excess) <= bound)
    return _columns(mean, np.full_like(mean, np.nan), tied)


def _columns(mean: Array, margin: Array, tied: np.ndarray | None) -> Columns:
    mean = np.where(np.isfinite(mean), mean, np.nan)
    answers = np.full(len(mean), "", dtype=object) if tied is None else choose({"yes": tied}, "no")
    return {
        "difference": mean,
        "difference_low": mean - margin,
        "difference_high": mean + margin,
        "as_good_as_best": answers,
    }
