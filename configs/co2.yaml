# Weekly CO2 at Mauna Loa, 1958-2001, with gaps: a trend, and waves of a year and of half a year.
title: CO2 at Mauna Loa
study: Real series
data: {file: data/co2.csv, y: co2, time: date}
model:
  type: linear
  A:  # level, slope, and two rotations: by 2 pi / 52.18 a week, and by twice that
    - [1, 1, 0, 0, 0, 0]
    - [0, 1, 0, 0, 0, 0]
    - [0, 0, 0.9927586, 0.1201262, 0, 0]
    - [0, 0, -0.1201262, 0.9927586, 0, 0]
    - [0, 0, 0, 0, 0.9711394, 0.2385126]
    - [0, 0, 0, 0, -0.2385126, 0.9711394]
  C: [1, 0, 1, 0, 1, 0]
filter: {type: kalman, Q: [0.02, 1e-7, 1e-5, 1e-5, 1e-5, 1e-5], P0: 1e6, smooth: true}
grid:
  R: [0.02, 0.04, 0.06, 0.085, 0.12, 0.2]
burn_in: 6  # one step for each unknown state
forecast: 156
figures:
  - {kind: smoothing, states: [1, 3], caption: "The level (state 1) and the yearly wave (state 3)."}
  - {kind: forecast, caption: "Three years ahead."}
