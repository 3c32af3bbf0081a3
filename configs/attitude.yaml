# Which way an IMU points, from its gyro (rad/s), accelerometer (m/s²) and magnetometer (µT).
# The log is simulated. The parameters were tuned on real recordings: see docs/attitude.md.
title: Attitude from a gyro, an accelerometer and a magnetometer
study: Several sensors
data:
  file: data/imu.csv
  time: t
  vectors: {gyro: [gx, gy, gz], accel: [ax, ay, az], mag: [mx, my, mz], reference: [qw, qx, qy, qz]}
  columns: {still: 0, steady: 0}  # made-up readings
  truth: {q: reference}  # null, if your log has none
parameters:
  slip: 1.2e-6  # how fast turning spoils the attitude
  sway: 0.026  # how freely the sensor moves about
  compass: 0.3  # how far to distrust the magnetometer
  magnet: 5e-4  # how readily a surprise is put down to a magnet on the sensor
  late: {value: 0.0029, min: 0, max: 0.01}  # seconds by which gyro and accelerometer lag
model:
  type: equations
  # q turns the sensor's axes into east, north and up. field is the Earth's, north and up. iron is
  # a field that turns with the sensor, lag the magnetometer's delay, and calm the seconds at rest.
  states: {q: quaternion, bias: 3, velocity: 3, field: 2, iron: 3, lag: 1, calm: 1}
  let:
    rate: gyro - bias
    earth: rotate(inverse(q), [0, field[1], field[2]])
    expected: earth + lag*cross(rate, earth) + iron
    moving: calm < 0.5
    span: max(dt, 1e-9)  # dt is 0 on the first row
  next:
    # The term in `late` turns the attitude on to the present.
    q: compose(q, rotation(rate*dt + late*(gyro - previous(gyro))))
    # accel is a mean over the step, so the cross product refers it to the step's start.
    velocity: velocity + (rotate(q, accel + (dt/2 - late)*cross(rate, accel)) - [0, 0, 9.81])*dt
    calm: where(norm(rate) < 0.035, calm + dt, 0)  # under 2 degrees a second
  observe:
    still: velocity  # a wrong tilt would make the velocity run away, so this finds the tilt
    steady: rate  # true only at rest: R switches it off in motion
    mag: expected
filter:
  type: ekf
  m0: {q: "align(accel, mag)", field: ["norm(cross(mag, unit(accel)))", "dot(mag, unit(accel))"]}
  P0: {q: 0.1, bias: 3e-4, velocity: 0.1, field: 100, iron: 0.01, lag: 4e-4}
  Q:
    q: (1e-7 + slip*norm(rate)^2)*dt
    bias: 1e-9*dt
    field: 0.3*dt
    iron: magnet*norm(previous(mag) - expected)^4*dt  # Q sees the states of the row before
  R:
    still: sway/span
    steady: where(moving, 1e9, 5e-8)/span
    # The compass counts for more at rest, and for less when it surprises.
    mag: compass*(where(moving, 1, 0.2) + norm(mag - expected)^2/10)/span
tune: {parameters: [slip, sway, late], objective: rmse}
figures:
  - {kind: estimates, caption: "The attitude holds through shaking at 10 s, and a disturbed field from 20 s to 26 s."}
