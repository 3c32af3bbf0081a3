# The five (Q, R) pairs of the convergence study, each judged over many runs instead of one.
title: Five pairs of Q and R
study: AR(2) convergence
table_caption: Table 1. Steps to converge for five pairs of Q and R.
replicates: 1000
data: {generator: ar, coefficients: [1.2, -0.4], length: 1000}
filter: {type: kalman, m0: random, P0: 0.001}
grid:
  - {Q: 0.01, R: [0.01, 105.146, 1030.74]}
  - {Q: 1, R: [0.001, 9624.689]}
convergence: {tolerance: 0.1, hold: 50}
figures:
  - {kind: data, truth: false, file: figure_1, caption: "Figure 1. The excitation and the AR(2) process."}
  - {kind: estimates, file: figure_2, caption: "Figure 2. The estimated coefficients for each pair, on one run."}
  - {kind: errors, caption: "The error over many runs."}

# The study has unit noise and a standard normal first estimate. Of its claims, only "about 200
# steps" for the last pair fails: the median is 410, and 200 is the 10th percentile. The 10%-90%
# ranges of the two pairs that converge are 210-619 and 200-608.
