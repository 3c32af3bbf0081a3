"""Kinds of figure, one to a module. They import matplotlib only once they draw."""
