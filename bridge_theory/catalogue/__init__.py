"""Optimal-control problems with exact answers, one to a module."""

from importlib import import_module

from bridge_theory.catalogue.manufactured import manufacture
from bridge_theory.catalogue.solution import Solution
from bridge_theory.errors import InputError, suggestion

NAMES = (
    *("ornstein-uhlenbeck", "double-well", "instanton", "spiral", "shear", "spring-pair"),
    *("linear-interpolant", "prescribed-reaction", "allen-cahn-mode", "cahn-hilliard-mode"),
    *("two-channel-mode", "gaussian-transport", "gaussian-in-trap"),
    *("noisy-linear-quadratic", "cole-hopf-double-well"),
    *("pushed-mass", "saturated-input", "robin-wall", "fed-wall", "neural-field", "charge-pair"),
)

FEATURES = ("inputs", "bounds", "free", "walls", "nonlocal", "pairs")

__all__ = ["FEATURES", "NAMES", "Solution", "exact_solution", "manufacture"]


def exact_solution(name: str) -> Solution:
    """The solution with one of the `NAMES`."""
    if name not in NAMES:
        raise InputError(f"{name}: is not in the catalogue. {suggestion(str(name), NAMES)}")
    return import_module(f"{__name__}.{name.replace('-', '_')}").SOLUTION
