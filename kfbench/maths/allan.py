"""The overlapping Allan variance: of a series with gaps, and of a linear model.

It is half the mean square of the difference between the means of two adjacent windows of m values.
"""

from typing import NamedTuple

import numpy as np

from kfbench.basics.values import Array

PER_DECADE = 8
FEWEST_WINDOWS = 4  # that the longest must fit into the series


def window_lengths(count: int) -> np.ndarray:
    """Evenly spaced on a logarithmic axis."""
    longest = max(1, count // FEWEST_WINDOWS)
    lengths = np.geomspace(1, longest, 1 + round(PER_DECADE * np.log10(longest)))
    return np.unique(lengths.round().astype(int))


def measured(y: Array, lengths: np.ndarray) -> tuple[Array, Array]:
    """For each length, the Allan variance; and the two ends of its 95% interval.

    A mean of n values out of m, whose variance is s², misses that of the whole window with the
    variance s² (1/n - 1/m). That is taken off, so gaps at random add no bias, whatever the noise.
    """
    seen = ~np.isnan(y)
    centred = np.where(seen, y - y[seen].mean(), 0.0)
    sums, squares, counts = (np.append(0.0, np.cumsum(v)) for v in (centred, centred**2, seen))
    raw, excess, pairs = np.full(len(lengths), np.nan), *np.zeros((2, len(lengths)))
    for k, m in enumerate(lengths):
        total = sums[m:] - sums[:-m]
        if seen.all():
            terms = ((total[m:] - total[:-m]) / m) ** 2
        else:
            n = counts[m:] - counts[:-m]
            # A window that lies mostly in one long gap is no sample of its span.
            n[n < max(min(m, 2), m * seen.mean() / 2)] = np.nan
            means = total / n
            spread = (squares[m:] - squares[:-m] - total * means) / np.maximum(n - 1, 1)
            missed, terms = spread * (1 / n - 1 / m), (means[m:] - means[:-m]) ** 2
            usable = ~np.isnan(terms)
            terms = terms[usable]
            excess[k] = (missed[m:] + missed[:-m])[usable].sum() / max(2 * terms.size, 1)
        if terms.size:
            raw[k], pairs[k] = terms.mean() / 2, terms.size
    return raw - excess, _interval(raw, pairs, lengths.astype(float)) - excess


def _interval(variances: Array, pairs: Array, m: Array) -> Array:
    """With the usual degrees of freedom of white noise or of a random walk, whichever are fewer."""
    from scipy.special import chdtri

    N = np.maximum(pairs + 2 * m, 4)
    white = (3 * (N - 1) / (2 * m) - 2 * (N - 2) / N) * 4 * m**2 / (4 * m**2 + 5)
    walk = (N - 2) / m * ((N - 1) ** 2 - 3 * m * (N - 1) + 4 * m**2) / (N - 3) ** 2
    freedom = np.maximum(np.minimum(white, walk), 1)
    return np.asarray(variances * freedom / chdtri(freedom, [[0.025], [0.975]]))


class Span(NamedTuple):
    """Some steps of x = A x + w. The covariances may have a leading axis, for sources of noise."""

    steps: int
    A: Array  # over all of them
    Q: Array  # of the noise that they add
    summed: Array  # that Q, summed over the shorter spans: of 0 steps, of 1, and so on

    def then(self, later: "Span") -> "Span":
        A = self.A
        summed = self.summed + later.steps * self.Q + A @ later.summed @ A.T
        return Span(self.steps + later.steps, A @ later.A, self.Q + A @ later.Q @ A.T, summed)


def span(A: Array, Q: Array, steps: int) -> Span:
    """By doubling. Nothing is inverted or subtracted, so A may have eigenvalues of 1."""
    nothing = np.zeros_like(Q)
    whole, step = Span(0, np.eye(len(A)), nothing, nothing), Span(1, A, Q, nothing)
    for digit in f"{steps:b}":
        whole = whole.then(whole)
        if digit == "1":
            whole = whole.then(step)
    return whole


def expected(A: Array, c: Array, Q: Array, start: Array, count: int, lengths: np.ndarray) -> Array:
    """(source, length): the mean of `measured`, over `count` values of c x, where x = A x + w.

    Each source has a covariance Q of w, and a second moment `start` of the first x. From the state
    x, a window sums to L x + u and leaves the state at A^m x + e. So two windows differ by

        L (A^m - I) x + (L e - u) + u'

    of which the three terms are independent. A random walk drops out of the first. An integrated
    one does not, so the moment of x is averaged over the rows at which a pair can begin.
    """
    n = len(A)
    summing = np.block([[A, np.zeros((n, 1))], [c, 1.0]])  # the state, and the sum so far
    padded = np.pad(Q, ((0, 0), (0, 1), (0, 1)))
    variances = []
    for m in lengths.tolist():
        window, pairs = span(summing, padded, m), count - 2 * m + 1
        L = window.A[n, :n]
        of_state, of_noise = L @ (window.A[:n, :n] - np.eye(n)), np.append(L, -1.0)
        moment = (span(A, start, pairs).Q + span(A, Q, pairs).summed) / pairs
        square = moment @ of_state @ of_state + window.Q @ of_noise @ of_noise + window.Q[:, n, n]
        variances.append(square / (2 * m**2))
    return np.transpose(variances)
