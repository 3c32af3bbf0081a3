"""State-space models: from a series to A, b and C for every step."""
