"""Vectors given by their components, and the scalar product."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import sympy as sp

from bridge_theory.calculus.interface import Operator, Shape, Typesetter
from bridge_theory.calculus.operators.lowering import components, explicit, scalar_and_direction

if TYPE_CHECKING:
    from bridge_theory.calculus.variation import VectorCalculus


class Vector(Operator):
    """A vector given by its components. It is linear in all of them together, not in each."""

    result_shape = Shape.VECTOR

    @classmethod
    def arity(cls, dimension: int) -> int:
        return dimension

    @classmethod
    def normal_form(cls, space: "VectorCalculus", *args: sp.Expr) -> sp.Expr:
        return cls(*args) if any(arg != 0 for arg in args) else sp.S.Zero

    def components(self, space: "VectorCalculus") -> tuple[sp.Expr, ...]:
        return tuple(explicit(arg, space) for arg in self.args)

    def along(self, space: "VectorCalculus", axis: int) -> sp.Expr:
        return self.args[axis]

    def change(self, change_of: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
        return Vector(*map(change_of, self.args))

    def adjoints(self, space: "VectorCalculus", multiplier: sp.Expr) -> dict[int, sp.Expr]:
        return {axis: space.along(multiplier, axis) for axis in range(len(self.args))}

    def on_a_line(self, x: sp.Symbol) -> sp.Expr:
        return self.args[0] if len(self.args) == 1 else self

    def latex(self, tex: Typesetter) -> str:
        if len(self.args) == 1:
            return tex.operand(self.args[0])
        return tex.applied("", self.args) + r"^{\mathsf{T}}"  # Or ρ (a, b) reads as a call.


class Dot(Operator):
    """a·b of two vectors."""

    keyword = "dot"
    operand_shapes = (Shape.VECTOR, Shape.VECTOR)
    linear_slots = (0, 1)
    is_loose = True
    has_dot = True

    @property
    def is_square(self) -> bool:
        """Whether it is a·a."""
        return self.args[0] == self.args[1]

    @classmethod
    def normal_form(cls, space: "VectorCalculus", *args: sp.Expr) -> sp.Expr:
        if 0 in args:
            return sp.S.Zero
        (a, left), (b, right) = map(scalar_and_direction, args)
        if isinstance(left, Vector) or isinstance(right, Vector):
            axes = range(len(space.coordinates))
            return a * b * sp.Add(*(space.along(left, k) * space.along(right, k) for k in axes))
        return a * b * cls(*sorted((left, right), key=sp.default_sort_key))

    def written_out(self, space: "VectorCalculus") -> sp.Expr:
        left, right = (components(arg, space) for arg in self.args)
        return sp.Add(*(a * b for a, b in zip(left, right, strict=True)))

    def adjoints(self, space: "VectorCalculus", multiplier: sp.Expr) -> dict[int, sp.Expr]:
        if self.is_square:
            return {0: 2 * multiplier * self.args[0]}
        return {0: multiplier * self.args[1], 1: multiplier * self.args[0]}

    def on_a_line(self, x: sp.Symbol) -> sp.Expr:
        return sp.Mul(*self.args)

    def latex(self, tex: Typesetter) -> str:
        if self.is_square:
            return tex.power(self, sp.S.One)
        return r" \cdot ".join(sorted(map(tex.operand, self.args), key=_side_order))


def _side_order(side: str) -> tuple[bool, bool, bool, str]:
    """The normal stands first, then the costate, and a variation last."""
    return not side.startswith(r"\mathbf{n}"), r"\delta " in side, r"\Lambda" not in side, side
