"""Sums and integrals over the kernels Kᵢ(z) of smoothed particles, and their derivatives.

A superposition Σᵢ cᵢ Kᵢ turns a number for each particle into a function of the place z. An overlap
∫ Kᵢ f does the opposite. Each is the other's adjoint, so their derivatives need no third operator.
"""

from collections.abc import Iterator, Sequence

import sympy as sp

from bridge_theory.calculus.derivatives import Operator, derivative, operands, substitute
from bridge_theory.calculus.variation import VectorCalculus


class Superposition(Operator):
    """Σᵢ cᵢ ∂ᵃ∂ᵇKᵢ. The arguments are c, the orders a in the centre xᵢ, and the orders b in z."""


class Overlap(Operator):
    """∫ f ∂ᵃ∂ᵇKᵢ dz, with its arguments as in `Superposition`."""


def carried(
    expr: sp.Expr,
    amplitudes: dict[sp.Expr, sp.Symbol],
    background: sp.Symbol,
    space: VectorCalculus,
) -> sp.Expr:
    """A scalar with each field written as the background plus the kernels of its amplitudes."""
    axes = space.coordinates
    plain, flat = space.explicit(expr), (0,) * len(axes)
    values = {f: background + Superposition(a, flat, flat) for f, a in amplitudes.items()}
    for node in plain.atoms(sp.Derivative):
        if node.expr in amplitudes:
            orders = tuple(map(node.variables.count, axes))
            values[node] = Superposition(amplitudes[node.expr], flat, orders)
    return substitute(plain, values)


def slope(body: sp.Expr, variable: sp.Symbol, positions: Sequence[sp.Symbol]) -> sp.Expr:
    """The derivative of Σᵢ `body`, or of ∫ `body` dz, by one particle's amplitude or position."""
    axis = positions.index(variable) if variable in positions else None

    def terms(expr: sp.Expr, multiplier: sp.Expr) -> Iterator[sp.Expr]:
        for node in dict.fromkeys(_outermost(expr, variable)):
            weight = multiplier * derivative(expr, node)
            if node == variable:
                yield weight
                continue
            inner, by_centre, by_place = node.args
            summed = isinstance(node, Superposition)
            if axis is not None:
                moved = tuple(order + (k == axis) for k, order in enumerate(by_centre))
                coefficient, density = (inner, weight) if summed else (weight, inner)
                yield coefficient * Overlap(density, moved, by_place)
            adjoint = Overlap if summed else Superposition
            yield from terms(inner, adjoint(weight, by_centre, by_place))

    return sp.Add(*terms(body, sp.S.One))


def _outermost(expr: sp.Basic, variable: sp.Symbol) -> Iterator[sp.Expr]:
    if expr == variable or isinstance(expr, Superposition | Overlap):
        yield expr
    else:
        for operand in operands(expr):
            yield from _outermost(operand, variable)
