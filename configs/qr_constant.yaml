# How Q and R change the estimate of coefficients that stand still.
title: Constant coefficients
study: Sensitivity to Q and R
replicates: 500
data: {generator: ar, coefficients: [1.2, -0.4], length: 400}
filter: {type: kalman, m0: random, P0: 0.001}
grid:  # the control, then R and Q each a hundred times higher and lower
  - {Q: 1e-4, R: [0.178, 17.8, 0.00178]}
  - {Q: [1e-2, 1e-6], R: 0.178}
figures:
  - {kind: data, truth: false, file: figure_1, caption: "Figure 1. The excitation and the AR(2) process."}
  - {kind: estimates, cells: 1, file: figure_2, caption: "Figure 2. The control."}
  - {kind: estimates, cells: 2, file: figure_3, caption: "Figure 3. Higher R: smooth and slow."}
  - {kind: estimates, cells: 3, file: figure_4, caption: "Figure 4. Lower R: noisy."}
  - {kind: estimates, cells: 4, file: figure_5, caption: "Figure 5. Higher Q: noisy, not slow."}
  - {kind: estimates, cells: 5, file: figure_6, caption: "Figure 6. Lower Q: smooth and slow."}

# The text gives only the control. We take "higher" and "lower" to be a factor of 100. Its equation
# 3 predicts the covariance as F P, and we use F P F' + Q.
#
# Figure  Claim                         Final error                            Holds
# 2       The control converges         0.086, the least; 34% meet our rule    loosely
# 3       Higher R is smooth and fails  0.64, too slow                         yes
# 4       Lower R is noisy and fails    0.31, too noisy                        yes
# 5       Higher Q is too slow          0.31, too noisy                        no
# 6       Lower Q is too slow           0.31, too slow                         yes
