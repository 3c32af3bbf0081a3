# A battery's state of charge, from its voltage under a pulsed load. The first guess is far off.
title: A battery's state of charge
study: Your own models
replicates: 100
parameters: {ohms: 0.05}  # the internal resistance
model:
  type: equations
  states: [charge, sag]  # a share of 2 Ah, and the volts lost to polarisation
  let:
    amps: where(sin(2*pi*t/600) > 0, 3, 0.3)  # in a log, this would be a column
  tables:  # the voltage at rest
    rest: {file: data/battery_curve.csv, x: charge, y: volts}
  bounds: {charge: [0, 1]}
  derivative:
    charge: -amps/(2*3600)
    sag: (0.02*amps - sag)/60
  observe: {volts: rest(charge) - sag - ohms*amps}
data: {generator: model, length: 700, dt: 5, m0: {charge: 0.95}, Q: [1e-7, 1e-7], R: 1e-4}
filter: {type: ukf, m0: {charge: 0.6}, P0: [0.04, 1e-4], Q: [1e-7, 1e-7], R: 1e-4}
grid:
  ohms: [0.03, 0.04, 0.05, 0.06, 0.07]
convergence: {tolerance: 0.01}
rank_by: rmse
tune: {parameters: [ohms, R]}
figures:
  - {kind: estimates, cells: {ohms: [0.03, 0.05]}, caption: "A wrong resistance biases the charge, and the band does not show it."}
  - {kind: predictions, cells: best, caption: "The voltage, and its prediction."}

# The true resistance wins the grid.
