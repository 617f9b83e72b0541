"""The record of a solve, and its file."""

from bridge_numerics.runs.data import RunData

__all__ = ["RunData"]
