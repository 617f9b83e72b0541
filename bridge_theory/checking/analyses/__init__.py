"""The checks of closed forms, series, limits, waves and invariants."""

from bridge_theory.checking.claims import Check

CHECKS: dict[str, Check] = {}
