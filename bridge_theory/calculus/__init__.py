"""Differential operators and the calculus of variations."""
