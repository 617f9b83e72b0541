"""Bring the coefficients that must vanish on a wall into the form of the usual conditions."""

from collections.abc import Iterable

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import Operator, derivative, substitute
from bridge_theory.calculus.tidy import common_factor, is_zero
from bridge_theory.calculus.variation import leaves
from bridge_theory.derivation.walls.traces import Face, Identities

_LARGEST_DETERMINANT = 4  # Rows. A larger symbolic determinant takes too long to expand.


def solved(
    face: Face, coefficients: Iterable[sp.Expr], identities: Identities
) -> tuple[list[sp.Expr], dict[sp.Expr, sp.Expr]]:
    """The conditions under which all `coefficients` vanish, and the identities with theirs."""
    pending, known, found = list(coefficients), dict(identities), list[sp.Expr]()
    while True:
        pending = [x for each in pending if (x := reduced(face, each, known)) != 0]
        single = [x for x in pending if isinstance(x, Operator | AppliedUndef)]
        if not (zeros := single[:1] or _all_zero(face, pending)):
            distinct = (x for k, x in enumerate(pending) if not is_among(x, pending[:k]))
            return [*found, *distinct], known
        found += zeros
        known |= dict.fromkeys(zeros, sp.S.Zero)


def reduced(face: Face, condition: sp.Expr, known: Identities) -> sp.Expr:
    """A condition without any factor that is free of the costate."""
    condition = face.simplified(condition, known)
    if not condition.has(*face.costates):
        return condition
    factors = sp.Mul.make_args(sp.Mul(*common_factor(condition), evaluate=False))
    kept = (x for part in factors for x in sp.Mul.make_args(part) if x.has(*face.costates))
    return sp.Mul(*kept)


def is_among(condition: sp.Expr, others: Iterable[sp.Expr]) -> bool:
    """Whether one of the `others` says the same, up to its sign and its denominator."""
    own = condition.as_numer_denom()[0]
    numerators = (other.as_numer_denom()[0] for other in others)
    return any(is_zero(own - other) or is_zero(own + other) for other in numerators)


def _all_zero(face: Face, conditions: list[sp.Expr]) -> list[sp.Expr]:
    """The costate's values or slopes, if as many homogeneous `conditions` determine them."""
    held = [frozenset(x for x in leaves(each) if x.has(*face.costates)) for each in conditions]
    for group in sorted(set(held), key=lambda group: sp.default_sort_key(sp.FiniteSet(*group))):
        rows = [each for each, own in zip(conditions, held, strict=True) if own <= group]
        unknowns, zero = list(sp.ordered(group)), dict.fromkeys(group, sp.S.Zero)
        is_square = 1 < len(rows) == len(group) <= _LARGEST_DETERMINANT
        if is_square and all(substitute(x, zero) == 0 for x in rows):
            matrix = sp.Matrix([[derivative(row, x) for x in unknowns] for row in rows])
            if not matrix.has(*face.costates) and not is_zero(matrix.det("berkowitz")):
                return unknowns
    return []
