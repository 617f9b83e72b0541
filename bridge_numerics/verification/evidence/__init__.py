"""Measurements on a trajectory. Each says by itself what it shows, and none knows the others."""
