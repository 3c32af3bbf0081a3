# Which Q and R find the coefficients of an AR(2) process soonest?
title: "AR(2): steps to converge over Q and R"
study: AR(2) convergence
replicates: 200
data:
  generator: ar
  coefficients: [1.2, -0.4]  # s(n) = 1.2 s(n-1) - 0.4 s(n-2) + v(n)
  length: 1000
filter: {type: kalman, m0: random, P0: 0.001}
grid:
  Q: [1e-4, 0.01, 1]
  R: [0.001, 0.01, 1, 105.146, 1030.74, 9624.689]
convergence: {tolerance: 0.1, hold: 50}
