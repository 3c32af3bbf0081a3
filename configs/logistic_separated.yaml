# The same classifiers on classes that barely overlap.
title: The classes three times as far apart
study: Particle filters and the EKF
replicates: 300
data:
  generator: two_gaussians
  means: [[-3, 3], [3, -3]]
  covariance: [[2, 1], [1, 2]]
  length: 400
filter:
  - {type: ekf, m0: random, Q: 0.01}
  - {type: sir, m0: random, Q: 0.01, particles: 30}
convergence: {target: none}  # any multiple of the true state draws the same boundary
rank_by: misclassification
figures:
  - {kind: boundary, cells: 1, caption: "Here the EKF too ends with no point wrong."}

# Both filters end with no point wrong in 99% of the runs.
