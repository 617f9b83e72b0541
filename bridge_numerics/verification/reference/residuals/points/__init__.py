"""The minimum near a path of a landscape or of bodies, from the residuals of its equations."""

from bridge_numerics.verification.reference.residuals.points.estimating import estimates

__all__ = ["estimates"]
