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
