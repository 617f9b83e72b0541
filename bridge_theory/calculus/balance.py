"""A reaction in conservation form, R = Σ g ∇·F + s, so that a wall can stop each flux F.

A term is a divergence if it is a derivative times a factor that is constant in space. Under any
other factor g its operand must hold the field itself. A lone g ∂ₓF is then one if F is a diffusive
flux, with an odd derivative ∂ₓφ, or if F varies with the place and g does not hold φ, as in
∂ᵣ(r φ)/r. The rest, such as the advection x ∂ₓφ, is part of the source.
"""

import math
from collections.abc import Collection, Iterator

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import Operator
from bridge_theory.calculus.operators import Differential, Named, Nonlocal, Partial
from bridge_theory.calculus.variation import VectorCalculus


def conservation_form(
    reaction: sp.Expr, field: sp.Expr, space: VectorCalculus
) -> tuple[list[tuple[sp.Expr, sp.Expr]], sp.Expr]:
    """The pairs (g, F) and the source s of the `reaction` of `field`, as it was written."""
    fluxes, source = [], sp.S.Zero
    for factor, term in _terms(reaction, sp.S.One):
        uniform = not space.varies(factor)
        if isinstance(term, Differential) and (uniform or _transports(factor, term, field, space)):
            outside, inside = (sp.S.One, factor) if uniform else (factor, sp.S.One)
            fluxes.append((space.compact(outside), space.compact(inside * term.flux(space))))
        else:
            source += factor * term
    return [pair for pair in fluxes if pair[1] != 0], space.compact(source)


def order_along(expr: sp.Basic, field: sp.Expr, x: sp.Symbol) -> float:
    """The most derivatives of `field` along `x` that `expr` takes, or −∞ if it has no `field`."""
    if expr == field or not expr.has(field) or isinstance(expr, Nonlocal):
        return 0 if expr == field else -math.inf
    own = expr.order_along(x) if isinstance(expr, Operator) else 0
    return own + max(order_along(arg, field, x) for arg in expr.args)


def is_closed(
    flux: sp.Basic, is_moved: bool, field: sp.Expr, x: sp.Symbol, stated: Collection[sp.Expr]
) -> bool:
    """Whether a wall across `x` stops the `flux` of `field`. The `stated` fields have conditions.

    No flux is the default, and the second condition of physics of fourth order or more. But, as in
    a wave equation, a flux that holds only other fields follows from their walls, unless the field
    `is_moved` by a velocity.
    """
    if field in stated:
        return order_along(flux, field, x) >= 3
    return is_moved or flux.has(field) or not flux.has(*stated)


def _terms(expr: sp.Expr, factor: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """`expr` as a sum of products, multiplied out as far as that lays a derivative bare."""
    holders = [part for part in sp.Mul.make_args(expr) if part.has(Differential)]
    holders = [part for part in holders if not isinstance(part, Nonlocal)]
    if isinstance(expr, Named):
        yield from _terms(expr.value, factor)
    elif expr.is_Add and holders:
        for term in expr.args:
            yield from _terms(term, factor)
    elif expr.is_Mul and len(holders) == 1:
        yield from _terms(holders[0], sp.Mul(factor, *(x for x in expr.args if x != holders[0])))
    else:
        yield factor, expr


def _transports(factor: sp.Expr, term: sp.Expr, field: sp.Expr, space: VectorCalculus) -> bool:
    operand = term.args[0]
    if not isinstance(term, Partial):
        return order_along(operand, field, space.coordinates[0]) >= 0
    order = order_along(operand, field, term.args[1])
    if order != 0:
        return order > 0 and order % 2 == 1
    plain = operand.xreplace(dict.fromkeys(operand.atoms(Operator, AppliedUndef), sp.Dummy()))
    return plain.has(*space.coordinates) and not factor.has(field)
