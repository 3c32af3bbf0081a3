# A radar at the origin. The target passes due west of it, where the bearing jumps from pi to -pi.
title: Range and bearing
study: Your own models
replicates: 200
model:
  type: equations
  states: [x, y, vx, vy]
  next: {x: x + vx*dt, y: y + vy*dt}
  observe:
    range: hypot(x, y)
    bearing: atan2(y, x)
  angles: [bearing]  # without this line the jump counts as an error of 2 pi
data:
  generator: model
  length: 100
  dt: 1
  m0: &start {x: -300, y: 400, vx: 1, vy: -8}
  P0: &doubt [400, 400, 1, 1]
  Q: &drift {vx: 0.05*dt, vy: 0.05*dt}
  R: &noise {range: 25, bearing: 0.0025}
filter: {type: ukf, m0: *start, P0: *doubt, Q: *drift, R: *noise}  # try ekf, ckf or sir
rank_by: rmse
tune: {parameters: [R]}
figures:
  - {kind: track, caption: "The range is sharp and the bearing is not, so the ellipses lie across the line of sight."}
  - {kind: predictions, series: bearing, caption: "The bearing wraps, and the error does not notice."}

# NIS is 1.00, through the jump of the bearing.
