"""Other libraries, each set up once and then called the way its docs advise for speed.

Every function returns the function to time.
"""

import numpy as np


def statsmodels_model(y, A, C, Q, R, P0):
    """C is (series, state), or (series, state, step)."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    n = len(A)
    model = KalmanSmoother(y.shape[1], n)
    model.bind(np.ascontiguousarray(y))
    model["design"], model["transition"], model["selection"] = np.asfortranarray(C), A, np.eye(n)

    def configure(q, r):
        model["state_cov"], model["obs_cov"] = q * np.eye(n), r * np.eye(y.shape[1])
        model.initialize_known(np.zeros(n), P0 * A @ A.T + q * np.eye(n))  # its prior is at step 1

    configure(Q, R)
    return model, configure


def statsmodels_grid(y, A, C, Qs, Rs, P0):
    """`loglike` keeps no history."""
    model, configure = statsmodels_model(y, A, C, Qs[0], Rs[0], P0)

    def run():
        return np.array([configure(q, r) or model.loglike() for q, r in zip(Qs, Rs, strict=True)])

    return run


def statsmodels_states(y, A, C, Q, R, P0, smooth):
    from statsmodels.tsa.statespace import kalman_smoother

    model, _ = statsmodels_model(y, A, C, Q, R, P0)
    wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    if smooth:
        return lambda: model.smooth(smoother_output=wanted).smoothed_state.T
    return lambda: model.filter().filtered_state.T


def dynamax_grid(y, X, Qs, Rs, P0):
    import jax
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    y, X, eye = jnp.asarray(y), jnp.asarray(X), jnp.eye(X.shape[1])

    def one(q, r):
        params = make_lgssm_params(
            jnp.zeros(len(eye)),
            (P0 + q) * eye,
            eye,
            q * eye,
            X[:, None],
            r * jnp.eye(1),
            dynamics_bias=jnp.zeros(len(eye)),
            dynamics_input_weights=jnp.zeros((len(eye), 0)),
            emissions_bias=jnp.zeros(1),
            emissions_input_weights=jnp.zeros((1, 0)),
        )
        return lgssm_filter(params, y).marginal_loglik

    grid = jax.jit(jax.vmap(one))
    return lambda: np.asarray(grid(Qs, Rs))


def particles_sir(y, count, runs):
    """A local level with Q = R = P0 = 1, resampled at every step, keeping the filtered mean."""
    import particles
    from particles import distributions, state_space_models
    from particles.collectors import Moments

    class Level(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.Normal(scale=2**0.5)

        def PX(self, t, xp):
            return distributions.Normal(loc=xp)

        def PY(self, t, xp, x):
            return distributions.Normal(loc=x)

    def run():
        np.random.seed(0)
        found = []
        for _ in range(runs):
            model = state_space_models.Bootstrap(ssm=Level(), data=y)
            smc = particles.SMC(
                fk=model, N=count, resampling="systematic", ESSrmin=1.0, collect=[Moments()]
            )
            smc.run()
            found.append(smc.logLt)
        return np.array(found)

    return run


def pykalman_em(y, A, iterations):
    from pykalman import KalmanFilter

    eye = np.eye(len(A))
    learnt = ["transition_matrices", "transition_covariance", "observation_covariance"]

    def run():
        model = KalmanFilter(
            A, eye, eye, eye, initial_state_mean=0 * eye[0], initial_state_covariance=eye
        )
        return model.em(y, n_iter=iterations, em_vars=learnt).transition_covariance

    return run
