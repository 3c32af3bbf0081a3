"""Independent answers: the textbook recursion in 60 digits, and one dense Gaussian solve."""

from types import SimpleNamespace

import mpmath
import numpy as np
from conftest import CONFIGS
from scipy import linalg, stats

NILE = np.loadtxt(CONFIGS / "data/nile.csv", delimiter=",", skiprows=1)[:, 1]
PAIR = {
    "A": [[0.8, 0.2], [0, 0.5]],
    "C": [[1, 0], [0.5, 1]],
    "Q": [[1, 0.3], [0.3, 0.7]],
    "R": [[0.5, 0.2], [0.2, 0.8]],
}


def exact(y, A, C, Q, R, m0, P0, digits=60):
    """Filter and RTS smoother for one series. C is (step, state)."""
    with mpmath.workdps(digits):
        A, Q, m, P = (mpmath.matrix(np.asarray(a, float).tolist()) for a in (A, Q, m0, P0))
        priors, posteriors, likelihood = [], [], 0
        for value, row in zip(y, C, strict=True):
            m, P, h = A * m, A * P * A.T + Q, mpmath.matrix(list(row))
            priors.append((m, P))
            S, e = (h.T * P * h)[0] + R, value - (h.T * m)[0]
            K = P * h / S
            m, P = m + K * e, P - K * S * K.T
            likelihood -= (mpmath.log(2 * mpmath.pi * S) + e * e / S) / 2
            posteriors.append((m, P))
        smoothed = [posteriors[-1]]
        for (m, P), (ahead, P_ahead) in zip(posteriors[-2::-1], priors[:0:-1], strict=True):
            J = P * A.T * P_ahead**-1
            later, P_later = smoothed[0]
            smoothed.insert(0, (m + J * (later - ahead), P + J * (P_later - P_ahead) * J.T))

    def arrays(beliefs):
        means = np.array([[float(v) for v in m] for m, _ in beliefs])
        return means, np.array([[float(P[i, i]) for i in range(P.rows)] for _, P in beliefs])

    return SimpleNamespace(
        filtered=arrays(posteriors), smoothed=arrays(smoothed), likelihood=float(likelihood)
    )


def dense(y, A, b, C, Q, R, m0, P0, upto=None):
    """Means (step from 0, state), the joint covariance and the likelihood, given y[:upto].

    Every matrix has a leading step axis.
    """
    steps, n = len(y), len(m0)
    mean, mixing = [m0], [np.eye(n, n * (steps + 1))]
    for t in range(steps):
        mean.append(A[t] @ mean[-1] + b[t])
        mixing.append(A[t] @ mixing[-1] + np.eye(n, n * (steps + 1), n * (t + 1)))
    mean, mixing = np.concatenate(mean), np.vstack(mixing)
    joint = mixing @ linalg.block_diag(P0, *Q) @ mixing.T
    seen = ~np.isnan(y)
    seen[steps if upto is None else upto :] = False
    seen = seen.ravel()
    if not seen.any():
        return mean.reshape(-1, n), joint, 0.0
    H = np.hstack([np.zeros((y.size, n)), linalg.block_diag(*C)])[seen]
    S = H @ joint @ H.T + linalg.block_diag(*R)[np.ix_(seen, seen)]
    miss, gain = y.ravel()[seen] - H @ mean, np.linalg.solve(S, H @ joint).T
    likelihood = stats.multivariate_normal.logpdf(miss, cov=S)
    return (mean + gain @ miss).reshape(-1, n), joint - gain @ H @ joint, likelihood


def random_model(seed, n, m, steps, rank=None, gaps=0.25):
    """Every matrix varies by step. Q and P0 have the given rank."""
    rng = np.random.default_rng(seed)

    def covariance(size, rank, *lead):
        root = rng.standard_normal((*lead, size, size if rank is None else rank))
        return root @ np.swapaxes(root, -1, -2)

    y = rng.standard_normal((steps, m))
    y[1:][rng.random((steps - 1, m)) < gaps] = np.nan
    return y, {
        "A": 0.8 * rng.standard_normal((steps, n, n)) / np.sqrt(n),
        "b": rng.standard_normal((steps, n)),
        "C": rng.standard_normal((steps, m, n)),
        "Q": covariance(n, rank, steps),
        "R": covariance(m, None, steps) + 0.1 * np.eye(m),
        "m0": rng.standard_normal(n),
        "P0": covariance(n, rank),
    }


def ar_series(seed=0, length=120):
    s = np.random.default_rng(seed).standard_normal(length)
    for n in range(2, length):
        s[n] += 1.2 * s[n - 1] - 0.4 * s[n - 2]
    return s


def lags(s, order):
    return s[order:], np.column_stack([s[order - k : len(s) - k] for k in range(1, order + 1)])
