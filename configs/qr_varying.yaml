# How Q and R change the tracking of coefficients that drift.
title: Drifting coefficients
study: Sensitivity to Q and R
replicates: 500
data:
  generator: tvar
  length: 400
  coefficients:
    - {path: sinusoid, mean: 1.2, amplitude: 0.1, phase: 90}     # 1.2 + 0.1 cos(2 pi n / N)
    - {path: sinusoid, mean: -0.4, amplitude: 0.1, cycles: 0.5}  # -0.4 + 0.1 sin(pi n / N)
filter: {type: kalman, m0: random, P0: 0.001}
grid:  # the control, then R and Q each a hundred times higher and lower
  - {Q: 1e-4, R: [0.178, 17.8, 0.00178]}
  - {Q: [1e-2, 1e-6], R: 0.178}
figures:
  - {kind: data, file: figure_7, caption: "Figure 7. The time-varying process and its coefficients."}
  - {kind: estimates, cells: 1, file: figure_8, caption: "Figure 8. The control."}
  - {kind: estimates, cells: 2, file: figure_9, caption: "Figure 9. Higher R: slower, not faster."}
  - {kind: estimates, cells: 3, file: figure_10, caption: "Figure 10. Lower R: noisy."}
  - {kind: estimates, cells: 4, file: figure_11, caption: "Figure 11. Higher Q: noisy."}
  - {kind: estimates, cells: 5, file: figure_12, caption: "Figure 12. Lower Q: smooth and slow."}

# Figure  Claim                                     Final error      Holds
# 8       The control tracks after half the series  0.099            loosely
# 9       Higher R converges faster                 0.66, too slow   no
# 10      Lower R is very noisy                     0.34, too noisy  yes
# 11      Higher Q is very noisy                    0.34, too noisy  yes
# 12      Lower Q is smooth and fails               0.35, too slow   yes
#
# The control's median error is 0.11 at step 200, and 30% of its runs meet our rule.
