"""How many cells away an expression looks, which gives the solver its sparse Jacobian."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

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


class Reach(NamedTuple):
    """How many `cells` away the stencils look, and whether another term looks everywhere."""

    cells: int = 0
    is_nonlocal: bool = False


def furthest(reaches: Iterable[Reach]) -> Reach:
    """The reach of an expression with parts of these `reaches`."""
    cells, flags = zip(Reach(), *reaches, strict=True)
    return Reach(max(cells), any(flags))


def reach(
    expr: sp.Basic, values: Mapping[sp.Basic, sp.Expr], given: dict[sp.Basic, Reach]
) -> Reach:
    """That of a lowered `expr` whose names have `values`. Theirs are kept in `given`."""
    if expr in values and expr not in given:
        given[expr] = reach(values[expr], values, given)
    if expr in given:
        return given[expr]
    name = type(expr).__name__ if isinstance(expr, AppliedUndef) else ""
    if name in _NONLOCAL:
        return Reach(is_nonlocal=True)
    parts = []
    for part in expr.args:
        is_walls = type(values.get(part, part)).__name__ == "_walls"
        own = 1 if name in _STENCILS and not is_walls else 0
        if name == "on_wall":  # A derivative of order n takes n + 2 cells.
            own = int(expr.args[-1]) + 1
        cells, is_nonlocal = reach(part, values, given)
        parts.append(Reach(cells + own, is_nonlocal))
    return furthest(parts)
