"""A reaction in conservation form, R = Σ g ∇·F + s, so that a wall can stop each flux F.

A term is a divergence if it is a derivative times a factor that is constant in space. Under any
other factor it is one only if it holds the field itself and is no advection like g ∂ₓf(φ).
"""

from collections.abc import Iterator
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import Operator
from bridge_theory.calculus.operators import Div, Grad, Laplacian, Named, Partial
from bridge_theory.calculus.variation import VectorCalculus

_DERIVATIVES = (Div, Grad, Laplacian, Partial)


class Balance(NamedTuple):
    """Each term g ∂F along one axis, as (g, axis, F), and the `source` s."""

    fluxes: tuple[tuple[sp.Expr, int, sp.Expr], ...]
    source: sp.Expr

    @property
    def conservative(self) -> bool:
        """Whether the reaction only moves mass about."""
        return self.source == 0 and all(factor == 1 for factor, _, _ in self.fluxes)


def balance_of(reaction: sp.Expr, field: sp.Expr, space: VectorCalculus) -> Balance:
    """Split the `reaction` of `field`, as it was written."""
    fluxes: dict[tuple[sp.Expr, int], sp.Expr] = {}
    source = sp.S.Zero
    for factor, term in _terms(reaction, sp.S.One):
        uniform = not factor.has(*space.coordinates)
        if isinstance(term, _DERIVATIVES) and (uniform or _transports(term, field, space)):
            outside, inside = (sp.S.One, factor) if uniform else (factor, sp.S.One)
            for axis, flux in _components(term, space):
                fluxes[outside, axis] = fluxes.get((outside, axis), 0) + inside * flux
        else:
            source += factor * term
    parts = ((space.compact(g), axis, space.compact(flux)) for (g, axis), flux in fluxes.items())
    return Balance(tuple(part for part in parts if part[2] != 0), space.compact(source))


def _terms(expr: sp.Expr, factor: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """`expr` as a sum of products, multiplied out as far as that lays a derivative bare."""
    holders = [part for part in sp.Mul.make_args(expr) if part.has(*_DERIVATIVES)]
    if isinstance(expr, Named):
        yield from _terms(expr.value, factor)
    elif expr.is_Add and holders:
        for term in expr.args:
            yield from _terms(term, factor)
    elif expr.is_Mul and len(holders) == 1:
        yield from _terms(holders[0], sp.Mul(factor, *(x for x in expr.args if x != holders[0])))
    else:
        yield factor, expr


def _transports(term: sp.Expr, field: sp.Expr, space: VectorCalculus) -> bool:
    operand = term.args[0]
    placed = operand.xreplace(dict.fromkeys(operand.atoms(AppliedUndef), sp.Dummy()))
    advects = isinstance(term, Partial) and not placed.has(Operator, *space.coordinates)
    return operand.has(field) and not advects


def _components(term: sp.Expr, space: VectorCalculus) -> list[tuple[int, sp.Expr]]:
    """The flux along each axis. The two axes of a mixed derivative share it evenly."""
    operand, axes = term.args[0], space.coordinates
    if isinstance(term, Partial):
        axis = axes.index(term.args[1])
        if isinstance(operand, Partial) and operand.args[1] != axes[axis]:
            inner, other = operand.args
            return [(axis, operand / 2), (axes.index(other), Partial(inner, axes[axis]) / 2)]
        return [(axis, operand)]
    if isinstance(term, Laplacian):
        return [(axis, Partial(operand, x)) for axis, x in enumerate(axes)]
    return [(axis, space.along(operand, axis)) for axis in range(len(axes)) if operand != 0]
