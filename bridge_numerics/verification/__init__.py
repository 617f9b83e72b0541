"""Judging trajectories that were made by any solver."""
