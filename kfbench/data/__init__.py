"""Where a series comes from: a generator or a file."""
