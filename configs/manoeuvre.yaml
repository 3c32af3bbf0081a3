# A target that flies straight, turns, and flies straight again. No one Q suits both.
title: A manoeuvring target
study: Your own models
replicates: 200
parameters: {turn: 0}  # radians a second, in a manoeuvre
model:
  type: equations
  states: [x, y, vx, vy]
  let:
    w: turn*((abs(t - 48) < 8) - (abs(t - 103) < 8))  # left for 15 s, and later right
  derivative: {x: vx, y: vy, vx: -w*vy, vy: w*vx}
  observe: {east: x, north: y}
data:
  generator: model
  parameters: {turn: 0.15}  # the target turns; the filters know nothing of it
  length: 150
  dt: 1
  m0: {vx: 10}
  Q: 0
  R: 25
filter:
  - type: imm
    modes: [{Q: {vx: 0.001, vy: 0.001}}, {Q: {vx: 3, vy: 3}}]
    switch: 0.03
    R: 25
    P0: 100
  - {type: kalman, label: calm, Q: {vx: 0.001, vy: 0.001}, R: 25, P0: 100}
  - {type: kalman, label: between, Q: {vx: 1.5, vy: 1.5}, R: 25, P0: 100}
  - {type: kalman, label: agile, Q: {vx: 3, vy: 3}, R: 25, P0: 100}
rank_by: rmse
figures:
  - {kind: comparison, cells: [1, 3, 4], caption: "IMM against its agile mode alone, and against a Q between its modes."}
  - {kind: track, cells: [1, 2], caption: "The calm model alone misses the turns."}
  - {kind: modes, caption: "The agile mode takes over in each turn."}

# The RMSE is 2.45 for imm, 26.4 and 2.80 for its modes alone, and 2.74 for the Q between them.
