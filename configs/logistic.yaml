# Learning a classifier one point at a time. No boundary can do better than 7.9% wrong here.
title: EKF and SIR on logistic regression
study: Particle filters and the EKF
table_caption: Table 1. The settings of the two classifiers, and what they achieve.
replicates: 300
data:
  generator: two_gaussians
  means: [[-1, 1], [1, -1]]
  covariance: [[2, 1], [1, 2]]
  length: 400
filter:
  - {type: ekf, m0: random, Q: 0.01}
  - {type: sir, m0: random, Q: 0.01, particles: 30}
convergence: {target: none}  # any multiple of the true state draws the same boundary
rank_by: misclassification
figures:
  - {kind: boundary, cells: 1, file: figure_6, caption: "Figure 6. The EKF's boundary every 100 steps."}
  - {kind: boundary, cells: 2, file: figure_7, caption: "Figure 7. SIR's boundary, particles and weights."}

# The text's claims:
#
# - The EKF ends with few points wrong. Yes: 8.3%.
# - SIR ends with none wrong, and so beats the EKF. No: 8.3% too, and never none.
#
# Where we depart from it:
#
# - Its two class means are printed equal. With ours, the true state is (2, -2).
# - Its algorithm 3 has a minus sign in H, which moves the estimate the wrong way. We use H = p (1 -
#   p) x.
# - It draws its noise variances at random. We use Q = 0.01 I, P0 = I and the Bernoulli likelihood.
