"""Operators that only change how a value is typeset: a label for it, and the sign δ."""

from typing import TYPE_CHECKING

import sympy as sp
from sympy.core.symbol import Str

from bridge_theory.calculus.derivatives import as_call, size
from bridge_theory.calculus.interface import Operator, Shape, Typesetter
from bridge_theory.calculus.operators.lowering import components, explicit

if TYPE_CHECKING:
    from bridge_theory.calculus.variation import VectorCalculus

_AS_SHORT_AS_A_LABEL = 4  # Nodes, as in φ(t, x, y).


class Named(Operator):
    """A scalar or a vector that is typeset as a label, such as μ for δE/δφ."""

    operand_shapes = (Shape.OTHER, Shape.EITHER)
    result_shape = Shape.EITHER
    linear_slots = (1,)

    @property
    def label(self) -> str:
        """The LaTeX that stands for the value."""
        return self.args[0].name

    @property
    def value(self) -> sp.Expr:
        """What the label stands for."""
        return self.args[1]

    def written_out(self, space: "VectorCalculus") -> sp.Expr:
        return explicit(self.value, space)

    def components(self, space: "VectorCalculus") -> tuple[sp.Expr, ...]:
        return components(self.value, space)

    def along(self, space: "VectorCalculus", axis: int) -> sp.Expr:
        return space.along(self.value, axis)

    def adjoints(self, space: "VectorCalculus", multiplier: sp.Expr) -> dict[int, sp.Expr]:
        return {1: multiplier}

    def latex(self, tex: Typesetter) -> str:
        return self.label


class Variation(Operator):
    """δf, of a scalar or a vector. It is only displayed."""

    operand_shapes = (Shape.EITHER,)
    result_shape = Shape.EITHER
    linear_slots = (0,)
    stands_last = True

    def latex(self, tex: Typesetter) -> str:
        inner, text = self.args[0], tex(self.args[0])
        simple = isinstance(inner, Named) or (as_call(inner) and "(" not in text)
        return rf"\delta {text if simple else tex.enclosed(text)}"


def named(label: str, value: sp.Expr) -> sp.Expr:
    """`value` under a LaTeX label. Zero needs none."""
    return sp.S.Zero if value == 0 else Named(Str(label), value)


def labelled(label: str, value: sp.Expr) -> sp.Expr:
    """`value` under a label, unless it is as short as one or the label is empty."""
    return named(label, value) if label and size(value) > _AS_SHORT_AS_A_LABEL else value
