# The univariate growth model. y is the square of x, so it cannot tell x from -x.
title: EKF, UKF, CKF and particles
study: The growth model
replicates: 200
model:
  type: equations
  states: [x]
  next: {x: x/2 + 25*x/(1 + x^2) + 8*cos(1.2*(step - 1))}
  observe: {y: x^2/20}
data: {generator: model, length: 500, m0: 0.1, Q: 1, R: 1}
filter:
  - {type: ekf, <<: &same {m0: 0.1, Q: 1, R: 1}}
  - {type: ukf, <<: *same}
  - {type: ukf, <<: *same, alpha: 0.5, beta: 2, label: scaled ukf}
  - {type: ckf, <<: *same}
  - {type: sir, <<: *same, particles: 1000}
rank_by: rmse
figures:
  - {kind: comparison, caption: "Paired differences in RMSE."}
  - {kind: trace, show: state_error, separate: true, caption: "The errors on one run."}

# Mean squared errors, the squares of `rmse`, beside those of the EKF/UKF toolbox of Hartikainen,
# Solin and Särkkä:
#
# Filter      Toolbox  Median  10%-90% of runs
# ekf           125.9   111.0  76.2-157.6
# ukf                    51.7  41.8-63.9
# scaled ukf     87.9    88.2  85.5-90.3
# ckf            72.3    71.2  56.0-88.0
# sir            10.2    10.2  8.3-12.9
#
# The scaled ukf has the defaults that the toolbox's help text names. Our default (alpha 1, beta 0,
# kappa 2) upsets the toolbox's order: it beats ckf in 92% of runs, and none of its runs reaches
# 87.9.
