# The two classifiers.
data: {generator: two_gaussians, means: [[0, 2], [2, 0]], length: 60}
filter: [ekf, {type: sir, particles: 50}]
grid: {Q: 1e-3}
rank_by: log_loss
figures: [data, boundary]
