# Every filter that suits an AR model, and the figures for one.
replicates: 3
data: {generator: tvar, length: 80, coefficients: [{path: ramp, start: 0.9, end: 0.5}, -0.2]}
filter:
  - {type: kalman, R: 1, grid: {Q: [0, 1e-3]}}
  - {type: rls, forgetting: 0.98}
  - {type: lms, rate: 0.05}
  - {type: jazwinski_q, R: 1}
  - {type: jazwinski_r, Q: 1e-4, R: 1, window: 10}
  - {type: skagen, rho: auto}
  - {type: sis, Q: 1e-3, R: 1, particles: 50}
convergence: {tolerance: 0.3, hold: 10}
figures:
  - comparison
  - errors
  - predictions
  - spectrogram
  - particles
  - {kind: trace, show: [gain, learning_rate]}
