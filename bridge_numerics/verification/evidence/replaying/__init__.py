"""Replay a user's path under its own control, and measure what its misses are uncertain by."""
