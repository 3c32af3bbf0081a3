"""Sentences, and how numbers and cells are written in them."""
