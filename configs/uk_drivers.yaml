# Car drivers killed or seriously injured in Great Britain, by month, 1969-1984.
# Q and R are Durbin and Koopman's. `kfbench tune` finds them again, from any start.
title: UK drivers
study: Real series
data: {file: data/uk_drivers.csv, y: log_drivers, time: month}
model: {type: structural, seasons: [{period: 12}]}
filter:
  type: kalman
  Q: {level: 0.000935852, season: 5.01096e-7}
  R: 0.00341598
  P0: diffuse
  smooth: true
tune: {parameters: [Q, R]}
figures:
  - {kind: components, caption: "The level drops early in 1983, when seat belts became compulsory."}

# Tuning from Q = R = 1 gives R = 0.00341597, level 0.000935875 and season 5.0098e-7.
