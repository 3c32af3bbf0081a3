"""Filters: arrays in, scores and optional traces out.

A filter is one module with a `predict` and an `update` kernel. `driver` owns the loop over time,
`scores` what is measured on the way, and `steps` the Kalman family's shared arithmetic.
"""
