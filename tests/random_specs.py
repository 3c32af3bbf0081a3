"""Random linear specs, each with its matrices written out again as exact decimals."""

from decimal import Decimal
from math import factorial
from types import SimpleNamespace

import mpmath
import numpy as np

DIGITS = 150


def exact(values):
    """Short decimals stay what they were typed as, so a singular matrix is singular."""
    return np.vectorize(lambda v: Decimal(f"{v:.12g}"), [object])(np.asarray(values, float))


def block_diagonal(blocks):
    whole, first = exact(np.zeros((sum(map(len, blocks)),) * 2)), 0
    for block in blocks:
        whole[first : first + len(block), first : first + len(block)] = block
        first += len(block)
    return whole


def variances(rng, count):
    return rng.choice([0, 1e-6, 0.01, 0.3, 2], count, p=[0.25, 0.1, 0.2, 0.25, 0.2])


def covariance(rng, n, definite=False):
    """As a spec would have it: a number, a diagonal, or a matrix of any rank."""
    if (kind := rng.integers(3)) < 2:
        return (variances(rng, n) if kind else variances(rng, 1)[0]) + 0.25 * definite
    root = rng.integers(-4, 5, (n, rng.integers(1, n + 1))) / 4
    return root @ root.T + 0.25 * definite * np.eye(n)


def square(value, n):
    return exact(value if np.ndim(value) == 2 else np.eye(n) * value)


def regressors(rng, steps):
    """With late arrivals, repeats and sums of the others."""
    columns = []
    for kind in rng.integers(5, size=rng.integers(1, 4)):
        if kind == 0:
            columns.append(np.arange(steps) >= rng.integers(steps + 2))
        elif kind == 1 and columns:
            columns.append(0.3 * columns[0] + 2.0 * columns[-1])
        else:
            columns.append(rng.normal(size=steps).round(2))
    return np.array(columns, float).T


def local(rng, steps):
    n = rng.integers(1, 3)
    keys = {"model": ["local_level", "local_trend"][n - 1]}
    return SimpleNamespace(keys=keys, A=exact(np.tri(n).T), C=exact(np.eye(1, n)))


def regression(rng, steps):
    x, intercept = regressors(rng, steps), bool(rng.integers(2))
    C = np.column_stack([x, np.ones((steps, int(intercept)))])
    keys = {"model": "regression", "x": x, "intercept": intercept}
    return SimpleNamespace(keys=keys, A=exact(np.eye(C.shape[1])), C=exact(C[:, None]))


def motion(rng, steps):
    order, axes = rng.integers(2, 4), rng.integers(1, 3)
    dt = np.append(0, rng.choice([0, 0.01, 0.5, 1, 1, 1, 7], steps - 1))
    q, eye = variances(rng, axes), exact(np.eye(axes))

    def taylor(h, i, j):
        return (h ** (j - i) if j > i else int(i == j)) / Decimal(factorial(max(j - i, 0)))

    def integrated(h, i, j):
        a, b = order - 1 - i, order - 1 - j
        return h ** (a + b + 1) / ((a + b + 1) * factorial(a) * factorial(b))

    def each_row(entry, other):
        span = range(order)
        return np.array(
            [np.kron([[entry(h, i, j) for j in span] for i in span], other) for h in exact(dt)]
        )

    order = int(order)
    keys = {"model": f"constant_{['velocity', 'acceleration'][order - 2]}", "time": dt.cumsum()}
    A, Q = each_row(taylor, eye), each_row(integrated, exact(np.diag(q)))
    return SimpleNamespace(keys=keys, A=A, C=exact(np.eye(axes, axes * order)), q=q, Q=Q)


def structural(rng, steps):
    slope = bool(rng.integers(2))
    blocks, row, sources = [exact(np.tri(1 + slope).T)], [1, 0][: 1 + slope], [0, 1][: 1 + slope]
    seasons = []
    for period in rng.choice([2, 3, 4, 6, 7.5, 12, 24, 52.18], rng.integers(1, 3)).tolist():
        seasons.append({"period": period, "harmonics": min(rng.integers(1, 3), int(period / 2))})
        for k in range(1, seasons[-1]["harmonics"] + 1):
            with mpmath.workdps(DIGITS):
                turn = 2 * k / mpmath.mpf(str(period))
                cos, sin = (Decimal(str(f(turn))) for f in (mpmath.cospi, mpmath.sinpi))
            blocks.append([[cos]] if 2 * k == period else [[cos, sin], [-sin, cos]])
            row += [1, 0][: len(blocks[-1])]
            sources += [slope + len(seasons)] * len(blocks[-1])
    keys = {"model": "structural", "slope": slope, "seasons": seasons}
    C = np.tile(row, (steps, 1))
    if rng.random() < 0.3:
        x = keys["x"] = regressors(rng, steps)
        blocks.append(exact(np.eye(x.shape[1])))
        sources += [sources[-1] + 1 + i for i in range(x.shape[1])]
        C = np.hstack([C, x])
    q = variances(rng, sources[-1] + 1)
    A, Q = block_diagonal(blocks), exact(np.diag(q[sources]))
    return SimpleNamespace(keys=keys, A=A, C=exact(C[:, None]), q=q, Q=Q)


def linear(rng, steps):
    """Its last `stable` states depend on no others, and have a stationary law."""
    n, m = rng.integers(1, 6), rng.integers(1, 4)
    stable = rng.integers(n + 1)
    A = rng.integers(-6, 7, (n, n)) * (rng.random((n, n)) < 0.6) / 10
    A[n - stable :, : n - stable] = 0
    if rng.random() < 0.5:
        A[: n - stable, : n - stable] = np.tri(n - stable).T
    tail = A[n - stable :, n - stable :]
    while stable and np.abs(np.linalg.eigvals(tail)).max() > 0.95:
        tail /= 2
    C, b = rng.integers(-2, 3, (m, n)) / 2, rng.integers(-2, 3, n) * float(rng.integers(2))
    C[-1] = C[0] if rng.random() < 0.2 else C[-1]
    return SimpleNamespace(keys={}, A=exact(A), C=exact(C), b=exact(b), stable=int(stable))


def stationary(A, b, Q):
    """By summing the series in doubling stretches."""
    for _ in range(14):
        b, Q, A = b + A @ b, Q + A @ Q @ A.T, A @ A
    return b, Q


def start(rng, model, n, Q):
    """P0 as the spec has it, its finite part, and the mean if it is a stationary one."""
    kind, stable = rng.choice(["finite", "diffuse", "mixed"]), getattr(model, "stable", 0)
    if kind == "finite":
        P0 = covariance(rng, n) * rng.choice([1, 1e6])
        return P0, square(P0, n), None
    entries = [
        "diffuse" if kind == "diffuse" or rng.random() < 0.5 else float(v)
        for v in variances(rng, n)
    ]
    finite, mean = square([0 if each == "diffuse" else each for each in entries], n), None
    if stable and rng.random() < 0.6:
        tail, mean = slice(n - stable, n), exact(np.zeros(n))
        entries[tail] = ["stationary"] * stable
        mean[tail], finite[tail, tail] = stationary(
            model.A[tail, tail], model.b[tail], Q[tail, tail]
        )
    return entries[0] if set(entries) in ({"diffuse"}, {"stationary"}) else entries, finite, mean


def normal(rng, P):
    """A draw that keeps exactly to the directions in which P has any variance."""
    rest, draw = P.copy(), exact(np.zeros(len(P)))
    for j in range(len(P)):
        if rest[j, j] > Decimal("1e-100"):
            column = rest[:, j] / rest[j, j].sqrt()
            draw, rest = draw + column * exact(rng.normal()), rest - np.outer(column, column)
    return draw


def in_units(value, left, right):
    """A covariance or a list of variances, for quantities that were multiplied by these."""
    if isinstance(value, str):
        return value
    if np.ndim(value) == 2:
        return value * np.outer(left, right)
    if np.ndim(value) == 0 and np.ptp(left) == 0:
        return value * left[0] * right[0]
    entries = value if np.ndim(value) else [value] * len(left)
    return [
        v if isinstance(v, str) else v * a * b for v, a, b in zip(entries, left, right, strict=True)
    ]


def draw(seed):
    rng = np.random.default_rng(seed)
    family = rng.choice([local, regression, motion, structural, structural, linear, linear, linear])
    steps = int(rng.integers(14, 30) if family is structural else rng.integers(1, 16))
    model = family(rng, steps)
    m, n = model.C.shape[-2:]
    q = getattr(model, "q", None)
    q = covariance(rng, n) if q is None else q
    Q, R = model.Q if hasattr(model, "Q") else square(q, n), covariance(rng, m, rng.random() < 0.7)
    P0, finite, mean = start(rng, model, n, Q)
    m0 = exact(rng.integers(-3, 4, n) * rng.integers(2)) if mean is None else mean
    words = [P0] * n if isinstance(P0, str) else P0 if isinstance(P0, list) else [0] * n
    case = SimpleNamespace(
        m0=m0,
        P0=finite,
        diffuse=[word == "diffuse" for word in words],
        prior_at=int(rng.random() < 0.2),
        A=np.broadcast_to(model.A, (steps, n, n)),
        b=np.broadcast_to(getattr(model, "b", exact(np.zeros(n))), (steps, n)),
        C=np.broadcast_to(model.C, (steps, m, n)),
        Q=np.broadcast_to(Q, (steps, n, n)),
        R=np.broadcast_to(square(R, m), (steps, m, m)),
    )

    x, rows = m0 + normal(rng, finite + square(100.0 * np.array(case.diffuse), n)), []
    for t in range(steps):
        x = case.A[t] @ x + case.b[t] + normal(rng, case.Q[t]) if t >= case.prior_at else x
        rows.append(case.C[t] @ x + normal(rng, case.R[t]))
    gaps = rng.random((steps, m)) < rng.choice([0, 0.15, 0.5])
    gaps[-1, 0] = False
    case.y = np.where(gaps, None, np.array(rows))

    unit = case.unit = 10.0 ** rng.choice([0, 0, -9, 9, -40, 40])
    case.rescaled = family is linear and rng.random() < 0.4
    units = case.units = unit * 10.0 ** (rng.integers(-6, 7, n) * case.rescaled)
    sizes = (
        units if len(np.atleast_1d(q)) in (1, n) and not hasattr(model, "q") else [unit] * len(q)
    )
    keys = model.keys | {
        "y": unit * np.where(gaps, np.nan, np.array(rows, float)),
        "Q": in_units(q, sizes, sizes),
        "R": in_units(R, [unit] * m, [unit] * m),
        "P0": in_units(P0, units, units),
        "prior_at": case.prior_at,
    }
    if mean is None:
        keys["m0"] = m0.astype(float) * units
    if family is linear:
        keys["A"] = model.A.astype(float) * np.outer(units, 1 / units)
        keys["C"], keys["b"] = model.C.astype(float) * unit / units, model.b.astype(float) * units
    keys["filter"] = str(rng.choice(["kalman", "ukf", "imm"], p=[0.8, 0.1, 0.1]))
    case.settings = keys | ({"modes": [{}, {}]} if keys["filter"] == "imm" else {"smooth": True})
    return case
