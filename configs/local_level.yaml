# A random walk observed with noise, with Q = R = 1: the series that R draws after set.seed(1).
title: One series of 50 values
study: Local level
data: {file: data/local_level_seed1.csv, y: y, truth: level}
model: local_level
filter:
  - type: kalman
    smooth: true
    grid: [{Q: 1, R: 1}, {Q: 10, R: 0.1}, {Q: 0.1, R: 10}]
  - {type: moving_average, window: 5, label: trailing average}
  - {type: moving_average, window: 5, label: centred average, centered: true}
rank_by: rmse
figures:
  - {kind: smoothing, cells: 1, file: figure_1, caption: "Figure 1. The predicted, filtered and smoothed level."}
  - {kind: overlay, cells: [1, 4, 5], file: figure_2, caption: "Figure 2. The filter against moving averages of order 5."}
  - {kind: smoothing, cells: 2, file: figure_3, caption: "Figure 3. With R / 10 and 10 Q the filter follows the noise."}
  - {kind: smoothing, cells: 3, file: figure_4, caption: "Figure 4. With 10 R and Q / 10 it lags behind the level."}
  - {kind: trace, show: gain, file: figure_5, caption: "Figure 5. The gain settles at a value set by Q / R."}

# The lab's questions:
#
# - (a) The model is z(t) = z(t-1) + e(t) and x(t) = z(t) + v(t), with z(0), e and v independent
#   standard normals.
# - (b) The filter beats the trailing average, which lags. The centred one matches the filter by
#   looking two steps ahead. Its fair rival is the smoother, which beats it. The averages include
#   the shortened windows at the ends; over full windows only, their RMSEs are 0.925 and 0.639.
# - (c) With R / 10 and 10 Q the filter trusts each value, and follows the noise.
# - (d) With 10 R and Q / 10 it trusts its past, and lags behind the level.
# - (e) Our own filter matches R's astsa to seven decimals: a smoothed step-0 mean of -0.3241541, a
#   standard deviation of 0.7861514 and a log-likelihood of -91.5228754.
# - (f) The gain is the share of each surprise that the filter believes. It settles at a value set
#   by Q / R alone: 0.618 here, 0.990 in (c) and 0.095 in (d).
#
# The lab's script puts the prior at step 0, and its pseudocode at step 1. We follow the script, and
# `prior_at: 1` gives the other.
