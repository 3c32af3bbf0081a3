# kfbench run examples/robust_kalman.yaml --plugin examples/robust_kalman.py
replicates: 50
data: {generator: spiky_level}
model: local_level
filter:
  - {type: kalman, grid: {R: [1, 6]}}
  - {type: robust_kalman, R: 1, grid: {limit: [1, 1.5, 3]}}
grid: {Q: 0.09}
rank_by: rmse
