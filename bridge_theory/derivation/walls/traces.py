"""The calculus on one wall. A derivative across it is a `Partial` along its coordinate `x`."""

from collections.abc import Iterable, Mapping, Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import (
    Operator,
    as_call,
    derivative,
    operands,
    rebuild,
    size,
    substitute,
)
from bridge_theory.calculus.operators import (
    Convolve,
    Nonlocal,
    Partial,
    wall_integral,
)
from bridge_theory.calculus.tidy import collected, expanded, exponent_of, spread
from bridge_theory.calculus.variation import ByParts, VectorCalculus
from bridge_theory.models.symbols import TIME
from bridge_theory.models.walls import SIDES

Trace = tuple[sp.Expr, int]  # What is varied, and how often it is differentiated across the wall.
Terms = dict[Trace, sp.Expr]  # The coefficient of each trace.
Identities = Mapping[sp.Expr, sp.Expr]


class Face:
    """One side of the box, whose outward normal is `sign` times the direction of `axis`.

    `varying` lists all that may be varied: the fields, then the controls.
    """

    def __init__(
        self,
        space: VectorCalculus,
        axis: int,
        end: int,
        varying: Sequence[sp.Expr],
        costates: Sequence[sp.Expr],
    ) -> None:
        self.space, self.varying, self.costates = space, varying, costates
        self.axis, self.end, self.sign, self.x = axis, end, 2 * end - 1, space.coordinates[axis]
        self.name, self.position = f"{self.x.name}_{SIDES[end]}", sp.S(space.box[axis][end])

    def total(self, density: sp.Expr) -> sp.Expr:
        """The integral over this wall, which on a line is the value there."""
        return wall_integral(sp.S.One, density, self.x, self.position)

    def across(self, expr: sp.Expr, order: int) -> sp.Expr:
        """A derivative along `x`."""
        return self._along(expr, [self.x] * order)

    def left_by(self, step: ByParts) -> list[tuple[sp.Expr, sp.Expr]]:
        """The boundary term of one step, as pairs (c, g) for c δg."""
        pairs = step.operator.wall_terms(self.space, step.multiplier, self.axis)
        return [(self.sign * coefficient, operand) for coefficient, operand in pairs]

    def varied(self, coefficient: sp.Expr, expr: sp.Expr, unknown: sp.Expr) -> Terms:
        """`coefficient` · δ`expr`, with derivatives along the wall moved onto the coefficient."""
        if coefficient == 0 or not expr.has(unknown):
            return {}
        space, axes = self.space, self.space.coordinates
        found: Terms = {}
        whole = {
            node: sp.Function(f"nonlocal {k}", real=True)(TIME, *axes * isinstance(node, Convolve))
            for k, node in enumerate(sp.ordered(expr.atoms(Nonlocal)))
        }
        plain, back = space.explicit(substitute(expr, whole)), {v: k for k, v in whole.items()}
        calls = {}
        for node in sp.ordered(plain.atoms(AppliedUndef, sp.Derivative)):
            call = as_call(node)
            if call and call.arguments[0] == TIME and set(call.arguments[1:]) <= set(axes):
                base = call.function(*call.arguments)
                calls[node] = back.get(base, base), getattr(node, "variables", ())
        compact = {node: self._along(*call) for node, call in calls.items()}
        for node, (base, variables) in calls.items():
            # A nonlocal term is varied once, with the first unknown that it holds.
            if next((each for each in self.varying if base.has(each)), None) == unknown:
                term = coefficient * substitute(derivative(plain, node), compact)
                for y in variables:
                    if y != self.x:
                        term = self._moved_onto(term, y)
                add(found, {(base, variables.count(self.x)): term})
        return found

    def _along(self, expr: sp.Expr, axes: Iterable[sp.Symbol]) -> sp.Expr:
        for axis in axes:
            expr = self.space.partial(expr, axis)
        return expr

    def _moved_onto(self, coefficient: sp.Expr, y: sp.Symbol) -> sp.Expr:
        """The adjoint of ∂/∂y. Powers of a radius stay outside, so that like terms merge."""
        space = self.space
        if not space.is_radius(y):
            return -space.partial(coefficient, y)
        terms = []
        for term in sp.Add.make_args(coefficient):
            power = exponent_of(y, term)
            terms.append(spread(y**power, space.partial(term / y**power, y)))
            terms.append((power + space.geometry.angles) * term / y)
        return -sp.Add(*terms)

    def simplified(self, expr: sp.Expr, known: Identities) -> sp.Expr:
        """Use identities that hold on the wall: they may be differentiated along it, not across."""

        def visit(node: sp.Expr) -> sp.Expr:
            if node in known:
                return known[node]
            inner, axes = node, list[sp.Symbol]()
            while isinstance(inner, Partial):
                inner, axes = inner.args[0], [*axes, inner.args[1]]
            tangents = [y for y in axes if y != self.x]
            if tangents:
                across = self._along(inner, [self.x] * axes.count(self.x))
                return self._along(visit(across), tangents)
            if isinstance(node, Operator) or (as_call(node) and self.x in operands(node)):
                return node
            return rebuild(node, [visit(arg) for arg in operands(node)])

        found = visit(expr)
        if found.has(sp.zoo, sp.nan):  # A coefficient is singular on the wall.
            found = expr
        forms = (x for x in (expanded(found), found) if x is not None)
        return min(
            (collected(x, lambda factor: factor.has(*self.costates)) for x in forms), key=size
        )


def add(terms: Terms, more: Terms) -> None:
    """Add `more` to `terms`."""
    for trace, coefficient in more.items():
        terms[trace] = terms.get(trace, sp.S.Zero) + coefficient
