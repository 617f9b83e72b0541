"""Causes fitted to the residuals of the optimality conditions, on the user's own arrays."""

from bridge_numerics.verification.diagnosis.residuals.explaining import Explanation, explain

__all__ = ["Explanation", "explain"]
