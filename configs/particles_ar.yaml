# Particle filters against the Kalman filter, on coefficients that drift.
title: SIS, SIR and Kalman on a time-varying AR(2) process
study: Particle filters and the EKF
replicates: 300
data:
  generator: tvar
  length: 400
  coefficients:
    - {path: sinusoid, mean: 1.2, amplitude: 0.1, phase: 90}     # 1.2 + 0.1 cos(2 pi n / N)
    - {path: sinusoid, mean: -0.4, amplitude: 0.1, cycles: 0.5}  # -0.4 + 0.1 sin(pi n / N)
filter:
  - {type: sis, particles: 30, Q: 0.01, R: 1}
  - {type: sir, particles: 30, Q: 0.01, R: 1}
  - {type: kalman, m0: random, P0: 0.001, Q: 1, R: 100.838}
  - {type: kalman, m0: random, Q: 1e-4, R: 1, label: tuned kalman}
rank_by: prediction_mse
figures:
  - {kind: data, file: figure_1, caption: "Figure 1. The excitation, the process and its coefficients."}
  - {kind: particles, cells: 1, file: figure_2, caption: "Figure 2. SIS: one particle takes all the weight."}
  - {kind: particles, cells: 2, file: figure_3, caption: "Figure 3. SIR: resampling keeps the weights level."}
  - {kind: estimates, cells: 3, sigmas: 0, file: figure_4, caption: "Figure 4. Kalman with Q = I and R = 100.838."}
  - {kind: predictions, cells: [2, 3], file: figure_5, caption: "Figure 5. Predictions and errors of SIR and Kalman."}
  - {kind: comparison, caption: "Paired differences over all replicates."}

# The text's claims:
#
# - SIS degenerates and estimates badly. Yes: it ends with an effective sample size of 1.0, and its
#   prediction MSE is 5.47.
# - SIR keeps its weights level and does better. Yes: 25 on average, and 1.27.
# - Kalman beats SIR. Only once tuned: 1.31 at the text's Q and R, and 1.06 as `tuned kalman`.
#
# The text draws its noise variances at random. We use Q = 0.01 I, its beta, with P0 = I and R = 1.
