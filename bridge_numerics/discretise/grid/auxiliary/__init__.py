"""Auxiliary fields on a grid: a linear solve inside the rate, so that no solver knows of them."""
