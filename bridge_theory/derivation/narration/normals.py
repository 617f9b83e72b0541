"""The notation on a wall: with its outward normal, or on a line with plain derivatives."""

from collections.abc import Callable

import sympy as sp

from bridge_theory.calculus.derivatives import Operator, as_call, operands, rebuild
from bridge_theory.calculus.operators import (
    Div,
    Dot,
    Grad,
    Laplacian,
    Partial,
    Variation,
    Vector,
    is_vector,
    named,
    total,
)
from bridge_theory.calculus.tidy import common_factor
from bridge_theory.calculus.variation import ByParts
from bridge_theory.derivation.vocabulary import placeholder
from bridge_theory.derivation.walls import Side, WeakForm
from bridge_theory.latex.notation import OMEGA, subscripted
from bridge_theory.latex.text import Row
from bridge_theory.models.symbols import TIME


class Ends:
    """The two ends of a line, which have no normal and no integral over them."""

    def __init__(self, weak: WeakForm) -> None:
        self.weak, self.space, self.physics = weak, weak.space, weak.physics
        self.tex, self.domain = weak.physics.tex, weak.physics.own(OMEGA)

    def introduction(self) -> str:
        """A sentence that defines this notation."""
        return ""

    def along_the_walls(self, terms: sp.Basic) -> str:
        """A sentence on the derivatives along the walls in `terms`."""
        return ""

    def total(self, density: str) -> str:
        """The LaTeX of a density's total over the walls."""
        weight = f"{self.tex(self.space.weight)} " if self.space.geometry.is_round else ""
        return rf"\sum_{{\mathrm{{walls}}}} {weight}{density}"

    def outward(self, expr: sp.Expr, side: Side) -> sp.Expr:
        """An expression on a wall, in this notation."""
        return expr

    def inward(self, expr: sp.Expr, side: Side) -> sp.Expr:
        """What a reader takes an expression in this notation to mean, for the checks."""
        return self.space.along(expr, side.face.axis) if is_vector(expr) else expr

    def prescribed(self, field: sp.Expr, order: int, value: sp.Expr, side: Side) -> Row:
        """The condition that a derivative along the outward normal has a `value`."""
        return side.face.across(field, order), side.face.sign**order * value

    def crossing(self, flux: sp.Expr) -> sp.Expr:
        """The part of a vector that crosses a wall, up to its sign."""
        return flux

    def trace(self, unknown: sp.Expr, order: int, side: Side) -> sp.Expr:
        """A derivative of δ`unknown` along the coordinate across the wall."""
        return _repeated(Variation(unknown), side.face.x, order)

    def step(self, step: ByParts, varied: Callable[[sp.Expr], sp.Expr]) -> Row:
        """One integration by parts, with its term on the walls."""
        node, space = step.operator, self.space
        factors = sp.Mul.make_args(step.multiplier)
        weight = sp.Mul(*(part for factor in factors for part in common_factor(factor)))
        weight = -weight if weight.could_extract_minus_sign() else weight
        inner, moved = varied(node.args[0]), space.adjoint(node, weight)
        outer = node.func(inner, *node.args[1:])
        left = space.dot(weight, outer) if isinstance(node, Grad) else weight * outer
        right = space.dot(moved, inner) if isinstance(node, Div) else moved * inner
        on_walls = self._on_walls(node, weight, inner) if self.weak.sides else 0
        over = rf"\int_{{{self.domain}}}"
        return _signed(over, left), _signed(over, right) + on_walls

    def _on_walls(self, node: sp.Expr, weight: sp.Expr, inner: sp.Expr) -> sp.Expr:
        (x,), ((low, high, _),) = self.space.coordinates, self.space.box
        term = weight * inner
        if isinstance(node, Laplacian):
            term = weight * Partial(inner, x) - Partial(weight, x) * inner
        term *= self.space.weight
        return placeholder(
            rf"\bigl[{self.tex(term)}\bigr]_{{{self.tex(low)}}}^{{{self.tex(high)}}}"
        )


class Normals(Ends):
    """The walls of a box, with the outward normal n. In a plane, τ runs along the wall."""

    def __init__(self, weak: WeakForm) -> None:
        super().__init__(weak)
        notation = self.physics.notation
        self.letter = notation.letter("normal", "n") if weak.sides else "n"
        self.normal = named(rf"\mathbf{{{self.letter}}}", Vector(sp.Dummy()))
        self.across, self.along = (sp.Symbol(f"{x} a wall", real=True) for x in ("across", "along"))
        notation.glyphs[self.across.name] = self.letter
        notation.glyphs[self.along.name] = notation.letter("along a wall", r"\tau", "s")

    def introduction(self) -> str:
        """It names the normal."""
        return f"The walls have the outward normal ${self.tex(self.normal)}$."

    def along_the_walls(self, terms: sp.Basic) -> str:
        """It names the coordinate along a wall, if that is used."""
        if not terms.has(self.along):
            return ""
        return f"Integrate by parts along each wall, whose coordinate is ${self.tex(self.along)}$."

    def total(self, density: str) -> str:
        """The integral round the domain."""
        return rf"\oint_{{\partial {self.domain}}} {density}"

    def outward(self, expr: sp.Expr, side: Side) -> sp.Expr:
        """With derivatives along the outward normal, and in the plane along the wall."""
        space, face = self.space, side.face
        for control in self.physics.fluxes:
            if control != 0 and expr == space.along(control, face.axis):
                return face.sign * Dot(self.normal, control)
        if isinstance(expr, Partial):
            sign, inner = self.outward(expr.args[0], side).as_coeff_Mul()
            if expr.args[1] == face.x:
                return sign * face.sign * Partial(inner, self.across)
            in_plane = len(space.coordinates) == 2 and expr.args[1] != TIME
            return sign * self._tangent(inner, self.along if in_plane else expr.args[1])
        if isinstance(expr, Operator | sp.atan2) or as_call(expr):
            return expr
        return rebuild(expr, [self.outward(arg, side) for arg in operands(expr)])

    def inward(self, expr: sp.Expr, side: Side) -> sp.Expr:
        """The normal points along the coordinate on the high wall, and against it on the low."""
        face = side.face
        if not expr.has(self.normal, self.across, self.along):
            return expr
        if isinstance(expr, Dot) and expr.args[0] == self.normal:
            return face.sign * self.space.along(expr.args[1], face.axis)
        if isinstance(expr, Partial) and expr.args[1] == self.across:
            return face.sign * Partial(self.inward(expr.args[0], side), face.x)
        if expr == self.along:
            return self.space.coordinates[1 - face.axis]
        return rebuild(expr, [self.inward(arg, side) for arg in operands(expr)])

    def prescribed(self, field: sp.Expr, order: int, value: sp.Expr, side: Side) -> Row:
        """As it is stated."""
        return _repeated(field, self.across, order), value

    def crossing(self, flux: sp.Expr) -> sp.Expr:
        """n·J."""
        return Dot(self.normal, flux)

    def trace(self, unknown: sp.Expr, order: int, side: Side) -> sp.Expr:
        """In terms of the derivative along the normal."""
        sign, inner = self.outward(unknown, side).as_coeff_Mul()
        return sign * side.face.sign**order * _repeated(Variation(inner), self.across, order)

    def _on_walls(self, node: sp.Expr, weight: sp.Expr, inner: sp.Expr) -> sp.Expr:
        if isinstance(node, Laplacian):
            term = weight * Partial(inner, self.across) - Partial(weight, self.across) * inner
        elif isinstance(node, Div):
            term = weight * Dot(self.normal, inner)
        elif isinstance(node, Grad):
            term = self.space.dot(self.normal, weight) * inner
        elif self.space.box[self.space.coordinates.index(node.args[1])].periodic:
            return sp.S.Zero
        else:
            term = placeholder(subscripted(self.letter, self.tex(node.args[1]))) * weight * inner
        return _signed(self.total("").strip(), term)

    def _tangent(self, expr: sp.Expr, along: sp.Symbol) -> sp.Expr:
        """A derivative under any across the wall, so that every wall has them in one order."""
        if isinstance(expr, Partial) and expr.args[1] == self.across:
            return Partial(self._tangent(expr.args[0], along), self.across)
        return Partial(expr, along)


def _repeated(expr: sp.Expr, x: sp.Symbol, order: int) -> sp.Expr:
    for _ in range(order):
        expr = Partial(expr, x)
    return expr


def _signed(sign: str, body: sp.Expr) -> sp.Expr:
    number, rest = body.as_coeff_Mul()
    return number * total(sign, rest, "")
