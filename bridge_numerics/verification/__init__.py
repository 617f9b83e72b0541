"""Judging trajectories that were made by any solver."""

from bridge_numerics.verification.verdict.report import Verification
from bridge_numerics.verification.verifier import verify

__all__ = ["Verification", "verify"]
