"""Numerical building blocks. Nothing here knows of specs, files or figures."""
