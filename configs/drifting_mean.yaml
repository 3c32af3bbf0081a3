# A mean that jumps from 4 to 10, tracked with two drift variances.
title: A drifting mean
study: Dynamic linear models
replicates: 300
data: {generator: mean_shift, levels: [4, 10], lengths: 100}
filter: {type: kalman, R: 1, P0: 100}
grid:
  Q: [0.01, 0.1]
rank_by: rmse
figures:
  - kind: estimates
    sigmas: 1
    file: figure_11_1
    caption: Figure 11.1. More drift variance follows the jump sooner, and wanders more.

# The text claims that drift variance trades speed for stability, and it does. 90% of the jump takes
# 23 steps at 0.01 and 8 at 0.1. The error before the jump is 0.22 and 0.40.
