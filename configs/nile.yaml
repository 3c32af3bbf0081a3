# The yearly flow of the Nile at Aswan, 1871-1970. `kfbench tune` finds the best Q and R exactly.
title: The Nile
study: Real series
data: {file: data/nile.csv, y: volume, time: year}
model: local_level
filter: {type: kalman, Q: 1, R: 1, P0: 1e12}  # Q and R: where tuning starts
burn_in: 1  # with so vague a start, the first prediction says nothing
grid:
  Q: {log: [10, 1e5], num: 17}
  R: {log: [1e3, 1e5], num: 17}
forecast: 10
tune: {method: ml, parameters: [Q, R]}
figures:
  - {kind: heatmap, caption: "Log-likelihood over the grid. The data cannot tell the dotted cells from the best."}
  - {kind: estimates, cells: best, caption: "The filtered level."}
  - {kind: diagnostics, caption: "The innovations look like white noise of the expected size."}
  - {kind: forecast, caption: "Ten years ahead."}
