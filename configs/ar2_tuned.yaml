# Table 1's best row takes about 410 steps. `kfbench tune` finds the Q, R and P0 that take fewest.
title: Table 1's filter, tuned for the fewest steps
study: AR(2) convergence
replicates: 1000
data: {generator: ar, coefficients: [1.2, -0.4], length: 1000}
filter: {type: kalman, m0: random, P0: 0.001, Q: 1, R: 9624.689}
convergence: {tolerance: 0.1, hold: 50}
tune: {parameters: [Q, R, P0], objective: steps_to_converge, holdout: 0.5}

# Tuning gives 94 steps, and goes from 400 to 97 on the held-out replicates, with Q = 0 and P0 / R
# near 3.
