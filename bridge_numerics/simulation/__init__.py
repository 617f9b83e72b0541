"""Forward simulation: with no control, under a given control, or averaged over noise."""

from bridge_numerics.simulation.simulator import simulate

__all__ = ["simulate"]
