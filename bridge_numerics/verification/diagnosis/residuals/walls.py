"""The derived conditions on each wall, and the conditions that a solver may impose instead."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import sympy as sp

from bridge_numerics.verification.diagnosis.mistakes import Factors, Slip
from bridge_theory.calculus.operators import Partial
from bridge_theory.derivation.terms import additive_terms
from bridge_theory.hamilton import HamiltonEquations, depth
from bridge_theory.models.walls import SIDES

DIRICHLET, NEUMANN, COPIED, SCALED = "Dirichlet", "Neumann", "copied", "scaled"
# The factor on a condition's terms of lower order, such as a Robin coefficient.
LOWER_ORDER = "the wall's terms of lower order"


class Wall(NamedTuple):
    """`expr` vanishes on this side. A costate's `copied` is its state's condition, put on it."""

    name: str
    axis: int
    side: int
    coordinate: sp.Symbol
    unknown: sp.Expr
    expr: sp.Expr
    copied: sp.Expr

    @property
    def label(self) -> str:
        """By this a slip names the condition."""
        return f"{self.name} {self.unknown} {depth(self.expr)}"

    def split(self) -> tuple[sp.Expr, sp.Expr]:
        """The terms in the unknown's highest derivative, and the rest."""
        terms = additive_terms(self.expr)
        order = max(depth(x) for x in terms if x.has(self.unknown))
        leading = [x for x in terms if x.has(self.unknown) and depth(x) == order]
        return sp.Add(*leading), sp.Add(*(x for x in terms if x not in leading))

    def terms(self, factors: Factors, slip: Slip | None) -> Iterator[tuple[str, Any, sp.Expr]]:
        """The name, the factor and the expression of each part."""
        if slip is None or self.label not in slip.terms:
            yield from zip(("leading", LOWER_ORDER), (1.0, 1.0), self.split(), strict=True)
        elif slip.kind == SCALED:
            scales = (1.0, factors[LOWER_ORDER])
            yield from zip(("leading", LOWER_ORDER), scales, self.split(), strict=True)
        else:
            slope = Partial(self.unknown, self.coordinate)
            others = {DIRICHLET: self.unknown, NEUMANN: slope, COPIED: self.copied}
            yield from ((str(x), 1.0, x) for x in sp.Add.make_args(others[slip.kind]))


def walls_of(plain: HamiltonEquations) -> Iterator[Wall]:
    """The conditions on the state, and then those on the costate."""
    system = plain.system
    sides = {
        f"{x.name}_{side}": (axis, n, x)
        for axis, x in enumerate(system.space.coordinates)
        for n, side in enumerate(SIDES)
    }
    swap = dict(zip(plain.variables, plain.costates, strict=True))
    of_state: dict[tuple[str, sp.Expr], sp.Expr] = {}
    for statements, unknowns in (
        (system.state_boundary, plain.variables),
        (system.adjoint_boundary, plain.costates),
    ):
        for name, _, stated in statements:
            expr = system.laws.steered(stated)
            if not (held := [x for x in unknowns if expr.has(x)]):
                continue
            terms = additive_terms(expr)
            unknown = max(held, key=lambda x: max(depth(y) for y in terms if y.has(x)))
            if unknown in swap:
                passive = expr.xreplace(dict.fromkeys(plain.costates, sp.S.Zero))
                of_state.setdefault((name, swap[unknown]), passive.xreplace(swap))
            yield Wall(name, *sides[name], unknown, expr, of_state.get((name, unknown), expr))
