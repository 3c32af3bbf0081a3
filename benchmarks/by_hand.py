"""An AR(2) grid as one would write it for NumPy or JAX: 2 by 2 algebra spelt out, batched over the
cells, with every score that kfbench keeps.

As a script it is the whole-process peer: python by_hand.py SERIES.npy OUT.csv
"""

import sys

import numpy as np

TRUTH, TOLERANCE, HOLD, P0 = (1.2, -0.4), 0.1, 50, 0.001
AXES = np.geomspace(1e-8, 1, 64), np.geomspace(1e-2, 1e4, 64)
Q, R = (axis.ravel() for axis in np.meshgrid(*AXES, indexing="ij"))


def start(zero):
    """The mean, the covariance and the sums."""
    return (zero, zero), (zero + P0, zero, zero + P0), (zero,) * 12


def step(xp, q, r, carry, y, x1, x2, t, late):
    (m1, m2), (p11, p12, p22), sums = carry
    log_S, nis, mse, worst, squared, tail, bias1, bias2, nees, streak, converged, first = sums
    p11, p22 = p11 + q, p22 + q
    g1, g2 = p11 * x1 + p12 * x2, p12 * x1 + p22 * x2
    S, e = g1 * x1 + g2 * x2 + r, y - m1 * x1 - m2 * x2
    inverse = 1 / S
    k1, k2 = g1 * inverse, g2 * inverse
    m1, m2 = m1 + k1 * e, m2 + k2 * e
    p11, p12, p22 = p11 - k1 * g1, p12 - k1 * g2, p22 - k2 * g2

    d1, d2, e2 = m1 - TRUTH[0], m2 - TRUTH[1], e * e
    d11, d22 = d1 * d1, d2 * d2
    error = d11 + d22
    streak = (streak + 1) * (xp.maximum(d11, d22) <= TOLERANCE**2)
    converged = xp.where((streak == HOLD) & (converged == 0), t + 2 - HOLD, converged)
    nees = nees + (p22 * d11 - 2 * p12 * d1 * d2 + p11 * d22) / (p11 * p22 - p12 * p12)
    if xp is not np or late:
        tail, bias1, bias2 = tail + late * error, bias1 + late * d1, bias2 + late * d2
    if xp is not np or t == 0:
        first = xp.where(t == 0, e2, first)
    sums = (log_S + xp.log(S), nis + e2 * inverse, mse + e2, xp.maximum(worst, e2), squared + error)
    return (m1, m2), (p11, p12, p22), (*sums, tail, bias1, bias2, nees, streak, converged, first)


def scores(sums, s):
    log_S, nis, mse, worst, squared, tail, bias1, bias2, nees, _, converged, first = map(
        np.asarray, sums
    )
    steps = len(s) - 2
    late = steps - 3 * steps // 4
    return {
        "log_likelihood": -(steps * np.log(2 * np.pi) + log_S + nis) / 2,
        "nis": nis / steps,
        "prediction_mse": mse / steps,
        "rmse": np.sqrt(squared / steps / 2),
        "final_rmse": np.sqrt(tail / late / 2),
        "nees": nees / steps / 2,
        "steps_to_converge": np.where(converged > 0, converged, np.nan),
        "slow": 2.0 * (bias1**2 + bias2**2) / late > tail,
        "diverged": ~(worst <= 1e12 * np.maximum(first, (s**2).max())),
    }


def with_numpy(s):
    carry, quarter = start(np.zeros(len(Q))), 3 * (len(s) - 2) // 4
    for t, (y, x1, x2) in enumerate(zip(s[2:].tolist(), s[1:].tolist(), s.tolist(), strict=False)):
        carry = step(np, Q, R, carry, y, x1, x2, t, t >= quarter)
    return scores(carry[2], s)


def with_jax(s):
    """Returns the function to time."""
    import jax
    import jax.numpy as jnp

    t = jnp.arange(len(s) - 2.0)
    inputs = (s[2:], s[1:-1], s[:-2], t, 1.0 * (t >= 3 * len(t) // 4))

    def one(q, r):
        return jax.lax.scan(
            lambda carry, row: (step(jnp, q, r, carry, *row), None), start(0.0 * q), inputs
        )[0][2]

    grid = jax.jit(jax.vmap(one))
    return lambda: scores(grid(Q, R), s)


if __name__ == "__main__":
    found = [with_numpy(series) for series in np.load(sys.argv[1])]
    table = np.vstack([np.column_stack(list(one.values())) for one in found])
    np.savetxt(sys.argv[2], table, delimiter=",", header=",".join(found[0]), comments="")
