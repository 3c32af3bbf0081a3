# A fast accelerometer and a slow position that arrives late, each in its own file. Simulated: the
# position is 0.3 s late and off by 0.2 m, and the accelerometer reads 0.15 m/s² too high.
title: A fast accelerometer and a late position
study: Several sensors
data:
  streams:
    imu: {file: data/accelerometer.csv, time: micros, time_unit: us}
    gps: {file: data/position.csv, time: seconds, delay: lag}
parameters:
  lag: {value: 0, min: 0, max: 1}  # seconds
  q: 1e-3
model:
  type: equations
  states: [x, v, bias]
  next:  # accel is an input, which holds its last value in the position's rows
    x: x + v*dt + (accel - bias)*dt^2/2
    v: v + (accel - bias)*dt
  observe: {position: x}
filter: {type: kalman, Q: {v: q*dt}, R: 0.04, P0: diffuse}
grid:
  lag: [0, 0.1, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6]
tune: {parameters: [lag, q, R]}
figures:
  - {kind: streams, cells: best, caption: "Each stream at its own times, and the position that they give together."}
  - {kind: heatmap, caption: "The likelihood finds the delay."}
