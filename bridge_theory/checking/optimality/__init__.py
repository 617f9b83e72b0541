"""The checks of the optimality system, and of the sensitivities."""

from bridge_theory.checking.claims import Check

CHECKS: dict[str, Check] = {}
