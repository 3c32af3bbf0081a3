"""Whole specs, drawn at random, against one dense Gaussian solve in 150 digits.

For a longer search: `python tests/test_random_specs.py FIRST_SEED COUNT`.
"""

import sys
from decimal import Decimal, localcontext
from types import SimpleNamespace

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st
from random_specs import DIGITS, draw

from kfbench import filter_series

HUGE, INFINITE, NONE = Decimal("1e70"), Decimal("1e50"), Decimal("1e-40")
# Beyond this variance, in the data's own units, doubles cannot resolve a value.
UNRESOLVED = 1e12
BLURRED = 1e7  # and beyond this, rounding may leave a state infinite for a row or two longer


def dense(case):
    """Condition the joint Gaussian of all states and values on one value after another."""
    (steps, m), n = case.y.shape, len(case.m0)
    P0 = case.P0 + np.diag([HUGE * flag for flag in case.diffuse])
    blocks = [P0, *case.Q, *case.R]
    sources = np.eye(sum(map(len, blocks)), dtype=int).astype(object)
    means, mixing, values, value_mixing = [case.m0], [sources[:n]], [], []
    for t in range(steps):
        moves = t >= case.prior_at
        means.append(case.A[t] @ means[-1] + case.b[t] if moves else means[-1])
        noise = sources[n * (t + 1) :][:n]
        mixing.append(case.A[t] @ mixing[-1] + noise if moves else mixing[-1])
        values.append(case.C[t] @ means[-1])
        value_mixing.append(case.C[t] @ mixing[-1] + sources[n * (steps + 1) + m * t :][:m])
    mean, mixing = np.concatenate(means[1:] + values), np.vstack(mixing[1:] + value_mixing)
    ends = np.cumsum([len(block) for block in blocks])
    weighted = np.hstack([mixing[:, e - len(b) : e] @ b for b, e in zip(blocks, ends, strict=True)])
    variance, cross = (weighted * mixing).sum(axis=1), weighted @ mixing[n * steps :].T
    found = SimpleNamespace(state=[], var=[], densities=[], largest=0.0)
    for k, y in enumerate(case.y.flat):
        S = cross[n * steps + k, k]
        if y is not None and S > NONE:
            error, column, row = y - mean[n * steps + k], cross[:, k].copy(), cross[n * steps + k]
            mean, variance = mean + column * (error / S), variance - column * column / S
            cross = cross - np.outer(column, row / S)
            if S < INFINITE:
                found.densities.append(-0.5 * (np.log(2 * np.pi) + float(S.ln() + error**2 / S)))
                found.largest = max(found.largest, float(S))
        if k % m == m - 1:
            found.state.append(mean[k // m * n :][:n])
            found.var.append(variance[k // m * n :][:n])
    found.smooth, found.smooth_var = (each[: n * steps].reshape(-1, n) for each in (mean, variance))
    for name in ("state", "var", "smooth", "smooth_var"):
        setattr(found, name, np.array(getattr(found, name), dtype=float))
    return found


def check(seed):
    with localcontext(prec=DIGITS):
        case = draw(seed)
        exact = dense(case)
    run, unit = filter_series(**case.settings), case.unit
    assert not run.scores["diverged"]
    for mean, var in [("state", "var"), ("smooth", "smooth_var")][: 1 + ("smooth" in run.trace)]:
        right, right_var = getattr(exact, mean), getattr(exact, var).clip(0)
        ours, our_var = run.trace[mean] / case.units, run.trace[var] / case.units**2
        unknown = right_var > float(INFINITE)
        worst = np.where(unknown, 0, right_var).max(axis=1, keepdims=True)
        fair = np.broadcast_to(worst < UNRESOLVED, unknown.shape)
        assert np.isinf(our_var)[fair & unknown].all(), f"{var} is finite too soon"
        assert (unknown | (worst > BLURRED))[np.isinf(our_var)].all(), f"{var} is infinite"
        allowed = 1e-6 * np.sqrt(np.where(unknown, 1, right_var)) + 1e-8 * (1 + abs(right))
        compared = fair & ~(unknown & case.rescaled)  # the least start depends on the units
        assert (abs(ours - right) <= allowed)[compared].all(), mean
        known = fair & ~np.isinf(our_var)
        assert (abs(our_var[known] - right_var[known]) <= 1e-6 * right_var[known] + 1e-12).all(), (
            var
        )
    if exact.largest < UNRESOLVED:
        likelihood = sum(exact.densities) - len(exact.densities) * np.log(unit)
        assert abs(run.scores["log_likelihood"] - likelihood) < 1e-6 * (1 + len(exact.densities))


@settings(max_examples=30)
@given(st.integers(0, 2**32))
@example(254)  # a value without noise comes twice
@example(1848)  # a series has no value at all
def test_filter_smoother_and_likelihood_are_those_of_one_dense_solve(seed):
    check(seed)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    for seed in range(first, first + count):
        try:
            check(seed)
        except Exception as error:
            print(seed, repr(error)[:200], flush=True)
    print(f"{count} draws done")
