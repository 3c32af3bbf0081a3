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
