"""Choose Q and R by experiment."""

__version__ = "0.1.0"
