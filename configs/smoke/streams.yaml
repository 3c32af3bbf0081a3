# Two files, merged by time.
data:
  streams:
    imu: {file: ../data/accelerometer.csv, time: micros, time_unit: us}
    gps: {file: ../data/position.csv, time: seconds, delay: 0.3}
  y: position
model: {type: linear, A: [[1, dt], [0, 1]], b: [0, accel*dt], C: [[1, 0]]}
filter: {type: kalman, Q: [0, 0.01*dt], R: 0.04, P0: 10}
figures: [streams]
