"""Synthetic series with a known truth. Each module registers one generator."""
