# A drone's position, velocity and attitude, from its IMU and a GPS that arrives late. Simulated: the
# GPS is 0.18 s late and off by 0.3 m, and the gyro and the accelerometer each have a bias.
title: Navigation with an IMU and a late GPS
study: Several sensors
data:
  streams:
    imu: {file: data/flight_imu.csv, time: time}  # rad/s and m/s², along the drone's own axes
    gps: {file: data/flight_gps.csv, time: time, latitude: lat, longitude: lon, delay: lag}
    reference: {file: data/flight_truth.csv, time: time}  # only for the scores; a real log has none
  origin: [47.3977, 8.5456]  # the degrees become `east` and `north`, in metres from here
  vectors: {gyro: [gx, gy, gz], accel: [ax, ay, az], fix: [east, north, altitude],
            true_p: [px, py, pz], true_v: [vx, vy, vz], true_q: [qw, qx, qy, qz]}
  truth: {p: true_p, v: true_v, q: true_q}
parameters: {lag: {value: 0.1, min: 0, max: 0.5}}  # seconds
model:
  type: equations
  # p and v are east, north and up. q turns the drone's axes into those.
  states: {p: 3, v: 3, q: quaternion, gyro_bias: 3, accel_bias: 3}
  let:
    half_turn: rotation((gyro - gyro_bias)*dt/2)
    midway: compose(q, half_turn)  # the attitude in the middle of the step
    a: rotate(midway, accel - accel_bias) - [0, 0, 9.81]  # an accelerometer also feels gravity
  next: {p: p + v*dt + a*dt^2/2, v: v + a*dt, q: "compose(midway, half_turn)"}
  observe: {fix: p}
  outputs: {speed: norm(v)}
filter:
  type: ekf
  input_noise: {gyro: 2.5e-5, accel: 2.5e-3}  # the variance of one reading
  Q: {gyro_bias: 1e-10*dt, accel_bias: 1e-8*dt}  # how fast the biases wander
  R: 0.09
  m0: {p: fix}  # at the first fix, level and facing east
  P0: {p: 100, v: 100, q: [0.01, 0.01, 0.25], gyro_bias: 1e-3, accel_bias: 0.1}  # q: rad² about each axis
grid: {lag: [0, 0.1, 0.14, 0.18, 0.22, 0.3]}
rank_by: log_likelihood
tune: {parameters: [lag, R]}
figures:
  - {kind: track, cells: best, caption: "The flight from above."}
  - {kind: estimates, cells: best, states: [q, gyro_bias, accel_bias], caption: "The manoeuvres reveal the heading and both biases."}
  - {kind: streams, cells: best, caption: "Each stream at its own times."}
