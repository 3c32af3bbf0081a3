# Yearly sunspot activity, 1700-2008. Do the coefficients of its AR(2) model drift?
title: Sunspots
study: Real series
data: {file: data/sunspots.csv, y: SUNACTIVITY, time: YEAR}
model: {type: ar, order: 2, intercept: true}
filter: {type: kalman, P0: 100}
grid:
  Q: [0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2]
  R: [100, 150, 200, 270, 350, 500]
convergence: {tolerance: 1}  # of the batch fit, whose intercept is about 15
forecast: 22
figures:
  - {kind: heatmap, caption: "Log-likelihood over the grid."}
  - {kind: estimates, cells: best, caption: "The coefficients against their batch fit."}
  - {kind: forecast, caption: "Two cycles ahead."}
