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
