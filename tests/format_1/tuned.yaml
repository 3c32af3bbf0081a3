# Written by kfbench. It runs as it is.
name: level_tuned
seed: 12345
replicates: 1
data:
  file: tuned_input.csv
  y: [y]
model: {type: local_level}
filter: {type: kalman, m0: 0.0, P0: 100.0, prior_at: 0, Q: 0.08868548382596703, R: 1.1141146518341014,
  smooth: false}
convergence: {tolerance: 0.1, hold: 50, stay: false}
burn_in: 0
forecast: 2
traces: true
tune:
  method: em
  parameters: [Q, R]
  iterations: 3
  tolerance: 1.0e-08
