"""A reaction in conservation form, R = Σ g ∇·F + s, so that a wall can stop each flux F.

A term is a divergence if it is a derivative times a factor that is constant in space. Under any
other factor g its operand must hold the field itself. A lone g ∂ₓF is then one if F is a diffusive
flux, with an odd derivative ∂ₓφ, or if F varies with the place and g does not hold φ, as in
∂ᵣ(r φ)/r. The rest, such as the advection x ∂ₓφ, is part of the source.

In a round geometry ∇· is the round divergence, and ∂ᵣF alone is none. It is one in ∂ᵣ(rᵃ F)/rᵃ and
beside a F/r. Otherwise a diffusive flux is read as ∇·F − a F/r, and any other ∂ᵣF is a source.
"""

import math
from collections.abc import Collection, Iterator

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import Operator
from bridge_theory.calculus.operators import Differential, Div, Named, Nonlocal, Partial, Vector
from bridge_theory.calculus.tidy import exponent_of, spread
from bridge_theory.calculus.variation import VectorCalculus


def conservation_form(
    reaction: sp.Expr, field: sp.Expr, space: VectorCalculus
) -> tuple[list[tuple[sp.Expr, sp.Expr]], sp.Expr]:
    """The pairs (g, F) and the source s of the `reaction` of `field`, as it was written."""
    fluxes, source = [], sp.S.Zero
    terms = list(_terms(reaction, sp.S.One))
    if space.geometry.is_round:
        terms = list(_with_radial_divergences(terms, field, space))
    for factor, term in terms:
        uniform = not space.varies(factor)
        is_divergence = isinstance(term, Differential) and not _is_radial(term, space)
        if is_divergence and (uniform or _transports(factor, term, field, space)):
            outside, inside = (sp.S.One, factor) if uniform else (factor, sp.S.One)
            fluxes.append((space.compact(outside), space.compact(inside * term.flux(space))))
        else:
            source += factor * term
    return [pair for pair in fluxes if pair[1] != 0], space.compact(source)


def order_along(expr: sp.Basic, field: sp.Expr, x: sp.Symbol) -> float:
    """The most derivatives of `field` along `x` that `expr` takes, or −∞ if it has no `field`."""
    if expr == field or not expr.has(field) or isinstance(expr, Nonlocal):
        return 0 if expr == field else -math.inf
    if isinstance(expr, Div) and isinstance(expr.args[0], Vector):
        parts = zip(expr.args[0].args, field.args[1:], strict=True)
        return max(int(axis == x) + order_along(part, field, x) for part, axis in parts)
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


def _is_radial(term: sp.Expr, space: VectorCalculus) -> bool:
    return isinstance(term, Partial) and space.is_radius(term.args[1])


def _with_radial_divergences(
    terms: list[tuple[sp.Expr, sp.Expr]], field: sp.Expr, space: VectorCalculus
) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """The same sum of products, with each radial derivative that is a divergence written as one."""
    r, power = space.coordinates[0], space.geometry.angles
    present = {x for g, term in terms for x in sp.Add.make_args(spread(g, space.compact(term)))}
    for factor, term in terms:
        if not _is_radial(term, space):
            yield factor, term
            continue
        flux = term.args[0]
        bent = spread(factor * space.curvature, space.compact(flux))
        order = order_along(flux, field, r)
        is_weighted = all(exponent_of(r, x) > 0 for x in sp.Add.make_args(flux))
        if is_weighted and exponent_of(r, factor) == -power:
            yield factor * r**power, Div(space.directed(spread(r**-power, flux), r))
        elif set(sp.Add.make_args(bent)) <= present or (order > 0 and order % 2 == 1):
            yield factor, Div(space.directed(flux, r))
            yield sp.S.One, -bent
        else:
            yield factor, term


def _transports(factor: sp.Expr, term: sp.Expr, field: sp.Expr, space: VectorCalculus) -> bool:
    operand = term.args[0]
    if not isinstance(term, Partial):
        return order_along(operand, field, space.coordinates[0]) >= 0
    order = order_along(operand, field, term.args[1])
    if order != 0:
        return order > 0 and order % 2 == 1
    plain = operand.xreplace(dict.fromkeys(operand.atoms(Operator, AppliedUndef), sp.Dummy()))
    return plain.has(*space.coordinates) and not factor.has(field)
