"""The EKF and the UKF on equations, against dynamax and a filter batched by hand."""

import numpy as np
from comparisons import problem_of, some_cells
from harness import Side, race, sweep
from numpy.testing import assert_allclose

STEPS, P0 = 4000, 0.1
MODELS = {
    "Pendulum": (
        {"angle": "angle + 0.01*rate", "rate": "rate - 0.0981*sin(angle)"},
        {"y": "sin(angle)"},
        lambda x, m: [x[0] + 0.01 * x[1], x[1] - 0.0981 * m.sin(x[0])],
        lambda x, m: [m.sin(x[0])],
    ),
    "Turning car, 5 states": (
        {"x": "x + 0.1*v*cos(a)", "y": "y + 0.1*v*sin(a)", "v": "v", "a": "a + 0.1*w", "w": "w"},
        {"east": "x", "north": "y"},
        lambda x, m: [
            x[0] + 0.1 * x[2] * m.cos(x[3]),
            x[1] + 0.1 * x[2] * m.sin(x[3]),
            x[2],
            x[3] + 0.1 * x[4],
            x[4],
        ],
        lambda x, m: [x[0], x[1]],
    ),
}


def spec_of(moves, observe, filter):
    """Each state starts at 0.5, where dynamax's prior is too."""
    start = {"m0": 0.5, "P0": P0}
    return {
        "data": {"generator": "model", "length": STEPS, "Q": 1e-6, "R": 0.1, "m0": 0.5},
        "model": {"type": "equations", "states": list(moves), "next": moves, "observe": observe},
        "filter": {"type": filter, "prior_at": 1} | start,
        "grid": {"Q": {"log": [1e-7, 1e-5], "num": 64}, "R": {"log": [0.05, 1], "num": 64}},
    }


def with_dynamax(filter, f, h, y, n, Qs, Rs):
    import jax
    import jax.numpy as jnp
    from dynamax import nonlinear_gaussian_ssm as ssm

    y = jnp.asarray(y)

    def one(q, r):
        model = ssm.ParamsNLGSSM(
            jnp.full(n, 0.5),
            P0 * jnp.eye(n),
            lambda x: jnp.array(f(x, jnp)),
            q * jnp.eye(n),
            lambda x: jnp.array(h(x, jnp)),
            r * jnp.eye(y.shape[1]),
        )
        if filter == "ekf":
            return ssm.extended_kalman_filter(model, y, output_fields=[]).marginal_loglik
        points = ssm.UKFHyperParams(alpha=1.0, beta=0, kappa=max(3 - n, 0))
        return ssm.unscented_kalman_filter(model, y, points, output_fields=[]).marginal_loglik

    run = jax.jit(jax.vmap(one))
    return lambda: np.asarray(run(Qs, Rs)).reshape(len(Qs), -1)[:, -1]


def pendulum_by_hand(y, q, r):
    """The textbook's EKF, entry by entry, with a cell in each element. The likelihood alone."""
    angle, rate, a, b, c = (np.full(len(q), value) for value in (0.5, 0.5, P0, 0.0, P0))
    total = np.zeros(len(q))
    for value in y[:, 0]:
        H, e = np.cos(angle), value - np.sin(angle)
        S = H * H * a + r
        k0, k1 = a * H / S, b * H / S
        total -= 0.5 * (np.log(2 * np.pi * S) + e * e / S)
        angle, rate = angle + k0 * e, rate + k1 * e
        a, b, c = a - k0 * k0 * S, b - k0 * k1 * S, c - k1 * k1 * S
        g = -0.0981 * np.cos(angle)
        angle, rate = angle + 0.01 * rate, rate - 0.0981 * np.sin(angle)
        left, right = a + 0.01 * b, b + 0.01 * c
        a, b, c = left + 0.01 * right + q, g * left + right, g * (g * a + 2 * b) + c + q
    return total


def nonlinear_models(scratch):
    for name, (moves, observe, f, h) in MODELS.items():
        for filter, target in (("ekf", 30), ("ukf", 20)):
            ours, plan = sweep(spec_of(moves, observe, filter))
            y, (cells, Qs, Rs) = problem_of(plan).batch.y[0], some_cells(plan, 128)
            work, likelihoods = (
                f"{name}, {filter.upper()} grid",
                ours.answer["log_likelihood"][:, 0],
            )
            theirs = Side(with_dynamax(filter, f, h, y, len(moves), Qs, Rs), len(cells) * STEPS)
            assert_allclose(likelihoods[cells], theirs.answer, rtol=1e-5, atol=1e-3)
            yield work, "dynamax", *race(ours, theirs), target
            if (name, filter) == ("Pendulum", "ekf"):
                _, Qs, Rs = some_cells(plan, 4096)
                theirs = Side(lambda: pendulum_by_hand(y, Qs, Rs), 4096 * STEPS)
                assert_allclose(likelihoods, theirs.answer, rtol=1e-6)
                yield work, "NumPy by hand", *race(ours, theirs), 4
