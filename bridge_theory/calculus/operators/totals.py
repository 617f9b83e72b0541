"""Sums over bodies and integrals with stated limits, which carry their own signs."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import sympy as sp
from sympy.core.symbol import Str

from bridge_theory.calculus.derivatives import regular_value, substitute, unevaluated
from bridge_theory.calculus.interface import Operator, Shape, Typesetter
from bridge_theory.calculus.operators.lowering import explicit

if TYPE_CHECKING:
    from bridge_theory.calculus.variation import VectorCalculus


class Total(Operator):
    """A sum or an integral: the LaTeX before the body, the body, the LaTeX after, the limits."""

    operand_shapes = (Shape.OTHER, Shape.SCALAR, Shape.OTHER)
    linear_slots = (1,)
    stands_last = True

    @property
    def is_sum(self) -> bool:
        """Whether it is a sum, and not an integral."""
        return self.args[0].name.startswith(r"\sum")

    @classmethod
    def normal_form(cls, space: "VectorCalculus", *args: sp.Expr) -> sp.Expr:
        return sp.S.Zero if args[1] == 0 else cls(*args)

    def written_out(self, space: "VectorCalculus") -> sp.Expr:
        body = explicit(summand(self), space)
        if (apart := excluded(self)) is not None:
            return _sum_over_others(body, apart, *self.args[3])
        if self.args[3:] == tuple(sp.Tuple(x) for x in space.coordinates):  # Over the domain.
            body *= space.weight
        return unevaluated(sp.Sum if self.is_sum else sp.Integral, body, *self.args[3:])

    def change(self, change_of: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
        if (body := change_of(summand(self))) == 0:
            return sp.S.Zero
        if excluded(self) is not None:
            body = sp.Piecewise((body, self.args[1].args[0].cond), (0, True), evaluate=False)
        return self.with_operand(1, body)

    def latex(self, tex: Typesetter) -> str:
        return f"{self.args[0].name} {tex.summand(summand(self))}{self.args[2].name}"


def total(before: str, body: sp.Expr, after: str, *limits: Sequence[sp.Expr]) -> sp.Expr:
    """A sum if `before` starts with \\sum, and otherwise an integral, over SymPy's `limits`."""
    if body == 0:
        return sp.S.Zero
    return Total(Str(before), body, Str(after), *(sp.Tuple(*limit) for limit in limits))


def excluded(node: Total) -> sp.Expr | None:
    """The i of a sum over j ≠ i, whose body is Piecewise((summand, j ≠ i), (0, True))."""
    body = node.args[1]
    if isinstance(body, sp.Piecewise) and isinstance(body.args[0].cond, sp.Ne) and node.args[3:]:
        return next(x for x in body.args[0].cond.args if x != node.args[3][0])
    return None


def summand(node: Total) -> sp.Expr:
    """What is summed or integrated."""
    return node.args[1] if excluded(node) is None else node.args[1].args[0].expr


def _sum_over_others(body: sp.Expr, i: sp.Expr, j: sp.Symbol, _: int, count: sp.Expr) -> sp.Expr:
    """Σ over j ≠ i with no condition in it, since SymPy moves a condition out of nested sums."""
    if (own := regular_value(body, {j: i})) is not None:
        return unevaluated(sp.Sum, body, sp.Tuple(j, 1, count)) - own
    onward = substitute(body, {j: sp.Mod(i + j - 1, count) + 1})
    return unevaluated(sp.Sum, onward, sp.Tuple(j, 1, count - 1))
