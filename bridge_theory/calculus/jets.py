"""Densities as ordinary functions of fields and their partial derivatives (the jet)."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp


class Jet(NamedTuple):
    """One partial derivative: of which field, and how many times along each coordinate."""

    field: int
    orders: tuple[int, ...]


def to_jets(
    exprs: Sequence[sp.Expr], fields: Sequence[sp.Expr], coordinates: Sequence[sp.Symbol]
) -> tuple[list[sp.Expr], dict[Jet, sp.Symbol]]:
    """Replace the fields and their derivatives in operator-free `exprs` by plain symbols."""
    found: dict[sp.Expr, Jet] = {}
    for expr in exprs:
        for node in expr.atoms(sp.Derivative):
            if node.expr in fields:
                orders = tuple(node.variables.count(x) for x in coordinates)
                found[node] = Jet(list(fields).index(node.expr), orders)
    found |= {field: Jet(index, (0,) * len(coordinates)) for index, field in enumerate(fields)}
    symbols = {
        jet: sp.Symbol(f"jet {jet.field} {jet.orders}", real=True)
        for jet in sorted(set(found.values()))
    }
    replaced = [
        expr.xreplace({node: symbols[jet] for node, jet in found.items()}) for expr in exprs
    ]
    used = set().union(*(expr.free_symbols for expr in replaced))
    return replaced, {jet: symbol for jet, symbol in symbols.items() if symbol in used}


def euler_lagrange(density: sp.Expr, field: sp.Expr, coordinates: Sequence[sp.Symbol]) -> sp.Expr:
    """δ/δφ of ∫ density, for an operator-free density with derivatives of any order."""
    (plain,), symbols = to_jets([density], [field], coordinates)
    along = {jet: list(zip(coordinates, jet.orders, strict=True)) for jet in symbols}
    back = {symbol: field.diff(*along[jet]) for jet, symbol in symbols.items()}
    return sp.Add(
        *(
            (-1) ** sum(jet.orders) * plain.diff(symbol).xreplace(back).diff(*along[jet])
            for jet, symbol in symbols.items()
        )
    )
