"""The minimum nearest to a field's path, from the residuals of Hamilton's equations."""

from bridge_numerics.verification.reference.residuals.grids.estimating import estimates

__all__ = ["estimates"]
