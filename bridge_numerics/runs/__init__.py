"""The result of a solve, and its file."""

from bridge_numerics.runs.run import Run, load_run

__all__ = ["Run", "load_run"]
