"""The paper's generative protocol: each stage's control becomes the next stage's physics."""

from bridge_numerics.generative.protocol import Stage, learn

__all__ = ["Stage", "learn"]
