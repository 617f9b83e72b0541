"""The typed nodes that only a derivation makes, and their meaning in those that a model has."""

from collections.abc import Callable, Iterator
from functools import cache

import sympy as sp
from sympy.core.symbol import Str

from bridge_theory.calculus.derivatives import Operator, as_call, operands
from bridge_theory.calculus.typed import nodes
from bridge_theory.calculus.typed.building import rebuilt
from bridge_theory.calculus.typed.nodes import FieldValue, Typed


class NoTypedFormError(Exception):
    """A result can only be written in components. The message is a clause that says why."""


class RealPart(sp.re):
    """Re z. Unlike SymPy's own, it never multiplies a product out."""

    @classmethod
    def eval(cls, arg: sp.Expr) -> None:
        return None


class ImaginaryPart(sp.im):
    """Im z, likewise."""

    @classmethod
    def eval(cls, arg: sp.Expr) -> None:
        return None


class Labelled(Typed):
    """A value of any type that is typeset as a label, from its LaTeX and the value."""

    @property
    def label(self) -> str:
        """The LaTeX that stands for the value."""
        return self.args[0].name

    @property
    def value(self) -> sp.Expr:
        """What the label stands for."""
        return self.args[1]

    def result_rank(self, *ranks: int) -> int:
        return ranks[1]

    def expansion(self) -> sp.Expr:
        return self.value


class SlopeProduct(Typed):
    """(∇A):B, the vector with the entries (∂ᵢA):B, from A, B and the coordinates."""

    def result_rank(self, *ranks: int) -> int:
        return 1

    def expansion(self) -> sp.Expr:
        first, second, *axes = self.args
        return nodes.Stack(*(nodes.Inner(nodes.PartialDerivative(first, x), second) for x in axes))


def labelled(label: str, value: sp.Expr) -> sp.Expr:
    """`value` under a LaTeX label. Zero needs none."""
    return sp.S.Zero if value == 0 else Labelled(Str(label), value)


def is_leaf(expr: sp.Basic) -> bool:
    """Whether it is a number, a symbol, a field, or already written in the real operators."""
    if call := as_call(expr):
        return all(x.is_Symbol for x in call.arguments)
    return not expr.args or isinstance(expr, Operator | FieldValue)


def visible(expr: sp.Basic) -> Iterator[sp.Basic]:
    """The nodes that are printed: all but those under a label or inside a field."""
    yield expr
    if not (is_leaf(expr) or isinstance(expr, Labelled)):
        for operand in operands(expr):
            yield from visible(operand)


def rewritten(expr: sp.Expr, rule: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """`expr` with a `rule` applied from the leaves upwards. A field's components are left alone."""

    @cache
    def visit(node: sp.Expr) -> sp.Expr:
        return rule(node if is_leaf(node) else rebuilt(node, list(map(visit, operands(node)))))

    return visit(expr)
