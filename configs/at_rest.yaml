# A gyroscope that lies still for four hours. `kfbench tune` finds its three noises, as densities
# that hold at any sample rate. Simulated with white 1e-4, wander 5e-5 over 20 s, and drift 2e-6.
title: The noise of a gyroscope at rest
study: Several sensors
data: {file: data/at_rest.csv, dt: 0.5}
parameters:  # first guesses
  white: {value: 2e-4, min: 0}  # rad/s/√Hz: the angle random walk
  wander: {value: 2e-5, min: 0}  # rad/s: the spread of a bias that comes and goes
  wander_time: {value: 60, min: 1}  # s: how long that bias lasts
  drift: {value: 1e-6, min: 0}  # rad/s/√s: the rate random walk
model:
  type: equations
  states: [wandering, drifting]
  next: {wandering: wandering*exp(-dt/wander_time)}
  observe: {gyro: wandering + drifting}
filter:
  type: kalman
  Q:
    wandering: wander^2*(1 - exp(-2*dt/wander_time))
    drifting: drift^2*dt
  R: white^2/dt
  P0: [stationary, diffuse]
tune: {parameters: [white, wander, wander_time, drift]}
figures:
  - {kind: allan, caption: "The first guesses miss the data. `kfbench tune` draws the fit in tuned_allan.png."}
