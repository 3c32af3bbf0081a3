# A dynamic AR(8) model and RLS on a tone that changes pitch twice.
title: Dynamic AR against RLS
study: Dynamic linear models
replicates: 300
data: {generator: sinusoids, frequencies: [10, 20, 30], sample_rate: 100, noise_variance: 0.01}
model: {type: ar, order: 8}
filter:
  - {type: jazwinski_q, label: dynamic AR, R: 0.2, alpha: 0.1, m0: least_squares, P0: regressors}
  - {type: rls, label: RLS, R: 0.2, m0: least_squares}
burn_in: 92  # the first second
rank_by: prediction_mse
whiteness_lags: 0
figures:
  - kind: trace
    cells: 1
    show: [y, log_evidence]
    file: figure_11_2
    caption: Figure 11.2. The series, and the evidence, which falls at each switch.
  - kind: trace
    cells: 1
    show: [squared_error, var_without_q, var_with_q, q]
    file: figure_11_3
    caption: Figure 11.3. q rises until the variance accounts for the squared error.
  - kind: trace
    cells: 1
    show: prior_var
    file: figure_11_4
    caption: Figure 11.4. The prior variance falls within a regime and jumps between them.
  - kind: trace
    show: learning_rate
    separate: true
    log: true
    file: figure_11_5
    caption: Figure 11.5. After a switch the dynamic model learns faster, and RLS slower.
  - kind: spectrogram
    file: figure_11_6
    caption: Figure 11.6. The dynamic model's spectrum moves to each new tone sooner.

# The text's claims all hold. Pairs of numbers are for the two switches of the tone.
#
# - 11.2: The evidence falls at a switch, from -0.19 to -4.1 and -3.4.
# - 11.3: q jumps at a switch, to 0.41 and 0.24. It is below 1e-6 in 99.97% of the later half of
#   each second.
# - 11.4: The prior variance falls, then jumps: from 0.020 to 0.44, and from 0.087 to 0.30.
# - 11.5: The dynamic model's learning rate rises, from 0.096 to 0.75 and from 0.42 to 0.54. That of
#   RLS falls, from 0.70 to 0.26 and from 0.20 to 0.087.
# - 11.6: Only the dynamic model keeps up. 0.3 s after the second switch it peaks at 30 Hz, and RLS
#   at 20. After the first second, their prediction MSEs are 0.045 and 0.094.
#
# Where we depart from it, or must choose:
#
# - It negates the regressors. We keep the other studies' sign, which flips only the coefficients.
# - Its equation 11.22 leaves the state noise out of the evidence. We include it, with q from the
#   step before, so that the evidence does not look at the value that it scores.
# - Its first covariance, R x x', is singular. We keep it, as `P0: regressors`.
# - Skagen's "relative reduction in prediction error" is not defined. `kfbench list skagen` gives
#   our reading.
