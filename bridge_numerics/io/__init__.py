"""Trajectories in other programs' files: reading them, and writing runs for them."""

from bridge_numerics.io.names import Reading
from bridge_numerics.io.sources import stored_seed
from bridge_numerics.io.trajectory import Trajectory, read_trajectories, read_trajectory

__all__ = ["Reading", "Trajectory", "read_trajectories", "read_trajectory", "stored_seed"]
