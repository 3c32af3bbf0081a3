# A small grid with the default figures.
replicates: 5
data: {generator: ar, coefficients: [1.2, -0.4], length: 200}
filter: {type: kalman, m0: random}
grid: {Q: [1e-5, 0.1], R: [1, 1e4]}
convergence: {tolerance: 0.2, hold: 20}
traces: true
