"""How many cells away an expression looks, which gives the solver its sparse Jacobian."""

import math
from collections.abc import Mapping

import sympy as sp
from sympy.core.function import AppliedUndef

_STENCILS = (
    *("derivative", "laplacian", "div_grad", "diffusion", "grad_dot_grad"),
    *("radial_diffusion", "radial_divergence"),
)
_NONLOCAL = (
    "domain_integral",
    "wall_integral",
    "convolve",
    "auxiliary_fields",
    "auxiliary_multipliers",
)


def reach(
    expr: sp.Basic, values: Mapping[sp.Basic, sp.Expr], given: dict[sp.Basic, float]
) -> float:
    """That of a lowered `expr` whose names have `values`. Theirs are kept in `given`."""
    if expr in values and expr not in given:
        given[expr] = reach(values[expr], values, given)
    if expr in given:
        return given[expr]
    name = type(expr).__name__ if isinstance(expr, AppliedUndef) else ""
    if name in _NONLOCAL:
        return math.inf
    furthest = 0.0
    for part in expr.args:
        is_walls = type(values.get(part, part)).__name__ == "_walls"
        own = 1 if name in _STENCILS and not is_walls else 0
        furthest = max(furthest, own + reach(part, values, given))
    if name == "on_wall":  # A derivative of order n takes n + 2 cells.
        return furthest + int(expr.args[-1]) + 1
    return furthest
