"""Optimal-control problems with exact answers, one to a module.

`NAMES` and `FEATURES` cover standard problems only, so a solver of those can take any of them.
"""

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
    *("complex-mode", "poisson-mode", "stokes-mode", "heated-ball"),
)

FEATURES = ("inputs", "bounds", "free", "walls", "nonlocal", "pairs", "types", "auxiliary", "round")

GENERAL_NAMES = (
    *("boat-in-shear", "moving-trap", "priced-time", "fastest-trip", "held-level"),
    *("late-start", "smooth-source", "constant-feed", "bryson-denham", "least-dose"),
    *("target-disc", "flying-start", "sheared-escape"),
)

GENERAL_FEATURES = (
    *("nonlinear-inputs", "input-costs", "zero-weights", "bang-bang", "singular-arcs"),
    *("sparse-inputs", "smooth-inputs", "static-inputs"),
    *("path-constraints", "total-constraints", "final-constraints"),
    *("free-horizon", "free-initial", "quasipotential"),
)

__all__ = [
    "FEATURES",
    "GENERAL_FEATURES",
    "GENERAL_NAMES",
    "NAMES",
    "Solution",
    "exact_solution",
    "manufacture",
]


def exact_solution(name: str) -> Solution:
    """The solution with one of the `NAMES` or the `GENERAL_NAMES`."""
    if name not in (names := NAMES + GENERAL_NAMES):
        raise InputError(f"{name}: is not in the catalogue. {suggestion(str(name), names)}")
    return import_module(f"{__name__}.{name.replace('-', '_')}").SOLUTION
