"""Comparisons with the theory. They take arrays, so they judge any solver's output alike."""

from bridge_numerics.check import Check

__all__ = ["Check"]
