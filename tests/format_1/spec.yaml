# Written by kfbench. It runs as it is.
name: level
seed: 12345
replicates: 1
data:
  file: input.csv
  y: [y]
model: {type: local_level}
filter: {type: kalman, R: 1.0, P0: 100.0, m0: 0.0, prior_at: 0, smooth: false}
grid:
  Q: [0.1, 10]
convergence: {tolerance: 0.1, hold: 50, stay: false}
burn_in: 0
forecast: 2
traces: true
figures: [data]
tune:
  method: em
  parameters: [Q, R]
  iterations: 3
  tolerance: 1.0e-08
