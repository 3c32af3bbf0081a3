# A simulated walk. Fixes come at uneven times, and the receiver rates each by its hdop.
title: A GPS track
study: Your own models
data:
  file: data/gps.csv
  time: seconds  # gives dt
  y: [east, north]
  truth: {east: true_east, north: true_north}  # only for the scores; a real log has none
parameters: {sigma: 1}  # metres of error for each unit of hdop; truly 2
model: constant_velocity
filter: {type: kalman, Q: 0.01, R: (sigma*hdop)^2, P0: diffuse, smooth: true}
grid:
  Q: {log: [1e-4, 1], num: 9}
  sigma: [1, 1.4, 2, 2.8, 4]
rank_by: log_likelihood
tune: {parameters: [Q, sigma]}
figures:
  - {kind: heatmap, caption: "The likelihood finds the noise without seeing the truth."}
  - {kind: track, caption: "The best cell's track. Its ellipses grow where the fixes are poor."}

# Tuning finds a sigma of 2.06 ± 0.07.
