# The local-level comparison on many series instead of one.
title: The same comparison on 1,000 series
study: Local level
replicates: 1000
data: {generator: local_level, length: 50, Q: 1, R: 1}
filter:
  - type: kalman
    smooth: true
    grid: [{Q: 1, R: 1}, {Q: 10, R: 0.1}, {Q: 0.1, R: 10}]
  - {type: moving_average, window: 5, label: trailing average}
  - {type: moving_average, window: 5, label: centred average, centered: true}
rank_by: rmse
figures:
  - {kind: comparison, caption: "Paired differences in RMSE. The centred average sees two steps ahead."}
