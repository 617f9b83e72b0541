"""Riccati feedback about a bridge: its gains, and the controller that applies them."""
