# Which way an IMU points, from its gyro (rad/s), accelerometer (m/s²) and magnetometer (µT).
# The log is simulated. The parameters were tuned on real recordings: see docs/attitude.md.
# kfbench calls this filter underconfident, and that is by design. Its noises give the least error
# through shaking and magnets, and are far larger than the sensors' own. So do not lower them for
# that verdict, and do not read its variances as its error.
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

# For your own log, rename the columns in `data.vectors`, and convert units in `data.columns`. A
# slower magnetometer may leave gaps. Q is multiplied by dt and R divided by it, so the numbers
# carry over to other rates.
#
# How the states are found:
#
# - velocity is read as 0. Shaking averages out, but a wrong tilt makes it run away, and so is
#   corrected.
# - bias comes from the rate at rest, and in motion from the drift of tilt and heading. Half a
#   second of calm is rest.
# - field may wander, so the first row does not bind it.
# - The Q of iron grows with the fourth power of the surprise, so a sudden change moves it and
#   spares the heading.
# - lag shows in the magnetometer during turns.
#
# It was measured on 63 s excerpts at 95 Hz from BROAD (Laidig, Caruso, Cereatti and Seel 2021, CC
# BY 4.0), which has an optical reference and is not shipped. The error is the root mean square of
# the whole angle to the reference, in degrees, over the movement after the first 8 s. VQF 2 (Laidig
# and Seel 2023) ran online, with its defaults, on the same rows.
#
# Tuned on             Error    VQF      Held out             Error   VQF
# 01 slow rotation      1.72   2.55      02 slow rotation      0.70  1.14
# 07 fast rotation      1.52   3.44      09 fast rotation      1.19  1.22
# 10 slow translation   0.27   1.43      12 slow translation   0.89  0.85
# 15 fast translation   0.85   1.89      18 fast translation   0.79  0.83
# 21 fast combined      1.39   3.70      24 tapping            0.70  1.18
# 28 magnet nearby      1.12  11.66      26 vibration          1.88  1.75
# 32 magnet attached    0.58   8.44      30 magnet nearby      0.95  2.32
# 36 magnet attached    1.45   3.04      34 magnet attached    0.94  3.96
#
# Harder cases, as the error over VQF's                             Geometric mean  Worst
# All from 6.5 s on: little rest, and some magnets already in place           0.64   2.14
# All from 20 s on, in motion, scored after 8 s                               0.59   1.79
# Ten with a simulated 10 µT added to the field for the first 10 s            1.34   2.30
# An excerpt of recording 02 at 57 Hz                                         0.78
#
# slip, sway and late are rounded from `kfbench tune`, with all 16 in `data.file`, the right-hand
# eight in `tune.holdout`, and `tune.iterations` at 10. compass and magnet are not tuned. On
# recordings that start at rest the search raises them for next to no gain, and the filter then
# starts badly in motion or beside a magnet.
