"""Decide whether a displayed equation holds.

Both sides are evaluated in components and subtracted. A proof is a function that takes this
residual to the expressions that must then vanish identically.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.paper.forms import (
    AXES,
    DOMAIN,
    DerivationError,
    Remainder,
    at,
    diff,
    entries,
    euler,
    replaced,
    root,
    taylor,
    value,
)

Rules = Mapping[sp.Expr, sp.Expr]
Proof = Callable[[sp.Expr], Iterable[sp.Expr]]

PROVED, DEFINED, ASSUMED, QUOTED = "", "definition", "assumed", "quoted"
MISPRINTED = "as printed"  # Quoted from the paper, and false in general.


def identically(residual: sp.Expr) -> list[sp.Expr]:
    """The two sides are the same."""
    return [residual]


def under(rules: Rules) -> Proof:
    """The two sides are the same once `rules`, such as equations of motion, are used."""
    return lambda residual: [replaced(residual, rules)]


def solving(unknown: sp.Expr, conditions: Callable[[sp.Expr], Sequence[sp.Expr]]) -> Proof:
    """The equation gives `unknown` a value, and all the `conditions` vanish at that value."""

    def proof(residual: sp.Expr) -> Sequence[sp.Expr]:
        wanted = value(unknown)
        found = list(map(root, entries(residual), entries(wanted)))
        return conditions(type(wanted)(*wanted.shape, found) if wanted.is_Matrix else found[0])

    return proof


def zero_of(condition: sp.Expr, unknown: sp.Expr) -> Proof:
    """The equation gives `unknown` a value at which `condition` vanishes."""
    return solving(unknown, lambda found: [at(condition, {unknown: found})])


def differentiating(variable: sp.Expr, start: sp.Expr | int, rules: Rules) -> Proof:
    """The two sides agree where `variable` is `start`, and have the same derivative."""
    return lambda residual: [
        replaced(x, rules) for x in (at(residual, {variable: start}), diff(residual, variable))
    ]


class Equation(NamedTuple):
    """Two or more sides that are said to be equal, why they are, and on whose authority."""

    sides: tuple[sp.Expr, ...]
    proof: Proof = identically
    status: str = PROVED

    @property
    def left(self) -> sp.Expr:
        """The first side."""
        return self.sides[0]

    @property
    def right(self) -> sp.Expr:
        """The last side."""
        return self.sides[-1]

    @property
    def residual(self) -> sp.Expr:
        """The value of the first side less that of the last."""
        return value(self.left - self.right)

    def holds(self) -> bool:
        """Whether the proof shows each later side equal to the first."""
        return all(map(self._equals_left, self.sides[1:]))

    def misprint(self, *sides: sp.Expr) -> "Equation":
        """The paper's version: these sides, or the same left side and this right side."""
        sides = sides if len(sides) > 1 else (self.left, *sides)
        return Equation(tuple(map(sp.sympify, sides)), self.proof, MISPRINTED)

    def _equals_left(self, side: sp.Expr) -> bool:
        found = list(self.proof(value(self.left - side)))
        for remainder in side.atoms(Remainder):
            variable, power = remainder.args
            found = [taylor(x, variable, k) for x in found for k in range(power)]
        return bool(found) and all(map(vanishes, found))


def vanishes(quantity: sp.Expr) -> bool:
    """Whether every component is zero. An integral over the domain may be that of a divergence."""
    for part in entries(sp.sympify(quantity, strict=True)):
        if not (_is_zero(at(part, {DOMAIN: 0})) and _is_divergence(diff(part, DOMAIN))):
            return False
    return True


def same(first: sp.Expr, second: sp.Expr) -> None:
    """Prove two scalars, vectors or matrices equal, or raise."""
    residual = value(sp.sympify(first - second))
    if not vanishes(residual):
        raise DerivationError(f"two quantities that must be equal differ by {residual}.")


def require(holds: object, claim: str) -> None:
    """Raise unless a witness shows what it is said to show."""
    if not holds:
        raise DerivationError(f"it is not so that {claim}.")


def _is_divergence(density: sp.Expr) -> bool:
    """If the Euler-Lagrange expression in a field vanishes, the integral does not depend on it."""
    if _is_zero(density):
        return True
    fields = [x for x in density.atoms(AppliedUndef) if set(AXES) <= set(x.args)]
    for field in sorted(fields, key=str):
        if not _is_zero(euler(density, field)):
            return False
        rest = replaced(density, {field: sp.S.Zero})
        density = replaced(density, {field: sp.S.One}) if rest.has(sp.nan, sp.zoo) else rest
    return _is_zero(density)


def _is_zero(expr: sp.Expr) -> bool:
    if expr == 0:
        return True
    letters = {x: sp.Dummy(real=True) for x in expr.atoms(AppliedUndef, sp.Derivative, sp.Subs)}
    expr = expr.xreplace(letters)
    if expr.has(sp.sin, sp.cos, sp.sinh, sp.cosh):
        expr = expr.rewrite([sp.sin, sp.cos, sp.sinh, sp.cosh], sp.exp)
    expr = sp.expand(expr, power_base=False, log=False)
    return expr == 0 or sp.expand(expr.as_numer_denom()[0]) == 0
