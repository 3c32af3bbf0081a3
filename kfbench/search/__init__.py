"""Searches that try many points in each call, so that the points can be the lanes of a kernel."""
