"""The gradient, the divergence, the Laplacian and a partial derivative.

Each one's adjoint and wall terms are the two parts of an integration by parts. Under the measure
rᵃ dr of a round geometry, ∇·v = ∂ᵣ(rᵃ vᵣ)/rᵃ + ∂v_z/∂z. The gradient, the divergence and the
Laplacian then keep their adjoints, and that of ∂ᵣ is minus the first of those two terms.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import as_call, derivative
from bridge_theory.calculus.interface import Operator, Shape, Typesetter, WallTerms, Wave
from bridge_theory.calculus.operators.lowering import components, explicit
from bridge_theory.calculus.operators.vectors import Vector
from bridge_theory.calculus.tidy import exponent_of, spread

if TYPE_CHECKING:
    from bridge_theory.calculus.variation import VectorCalculus


class Differential(Operator):
    """A linear differential operator on its first argument."""

    linear_slots = (0,)
    differential_order = 1

    @classmethod
    def normal_form(cls, space: "VectorCalculus", *args: sp.Expr) -> sp.Expr:
        return _term_by_term(space, cls, *args)

    def flux(self, space: "VectorCalculus") -> sp.Expr:
        """The vector whose divergence a scalar result is. For ∂ᵣf that is only so up to a f/r."""
        raise self._lacks("flux")

    def on_a_line(self, x: sp.Symbol) -> sp.Expr:
        """A number, and the minus sign that all the terms of a bracket share, go in front."""
        number, rest = self.args[0].as_coeff_Mul()
        if rest == 1:
            return sp.S.Zero
        factors = list(sp.Mul.make_args(rest))
        for index, factor in enumerate(factors):
            if factor.is_Add and all(term.could_extract_minus_sign() for term in factor.args):
                number, factors[index] = -number, -factor
        rest = sp.Mul(*factors)
        for _ in range(self.differential_order):
            rest = Partial(rest, x)
        return number * rest

    def sign(self, tex: Typesetter) -> str:
        """The LaTeX that stands before the operand."""
        raise self._lacks("LaTeX")

    def latex(self, tex: Typesetter) -> str:
        inner, count = self.args[0], 1
        while type(inner) is type(self) and inner.args[1:] == self.args[1:]:
            inner, count = inner.args[0], count + 1
        sign = self.sign(tex) if count == 1 else f"{self.sign(tex)}^{{{count}}}"
        return f"{sign} {tex.operand(inner)}"


# SymPy's printers go by the names of classes, and would take this one for a differential form.
Differential.__name__ = "DifferentialOperator"


class Grad(Differential):
    """∇f of a scalar."""

    keyword = "grad"
    result_shape = Shape.VECTOR

    def components(self, space: "VectorCalculus") -> tuple[sp.Expr, ...]:
        inner = explicit(self.args[0], space)
        return tuple(derivative(inner, x) for x in space.coordinates)

    def along(self, space: "VectorCalculus", axis: int) -> sp.Expr:
        return space.partial(self.args[0], space.coordinates[axis])

    def adjoints(self, space: "VectorCalculus", multiplier: sp.Expr) -> dict[int, sp.Expr]:
        return {0: -space.div(multiplier)}

    def wall_terms(self, space: "VectorCalculus", multiplier: sp.Expr, axis: int) -> WallTerms:
        return [(space.along(multiplier, axis), self.args[0])]

    def fourier_symbol(self, wave: Wave) -> sp.Expr:
        return sp.Tuple(*(sp.I * k for k in wave.k.values()))

    def sign(self, tex: Typesetter) -> str:
        return r"\nabla"

    def latex(self, tex: Typesetter) -> str:
        if isinstance(self.args[0], Div):
            return self.sign(tex) + tex.enclosed(tex(self.args[0]))
        return super().latex(tex)


class Div(Differential):
    """∇·v of a vector."""

    keyword = "div"
    operand_shapes = (Shape.VECTOR,)
    has_dot = True

    @classmethod
    def normal_form(cls, space: "VectorCalculus", *args: sp.Expr) -> sp.Expr:
        terms = []
        for term in sp.Add.make_args(*args):
            constant, rest = space.split(term)
            if isinstance(rest, Grad):
                terms.append(spread(constant, space.laplacian(rest.args[0])))
            elif isinstance(rest, Vector):
                parts = map(space.div_along, rest.args, space.coordinates)
                terms.append(constant * sp.Add(*parts))
            elif rest.is_Add:
                terms.append(spread(constant, space.div(rest)))
            elif rest != 1:
                terms.append(constant * cls(rest))
        return sp.Add(*terms)

    @classmethod
    def radial(cls, space: "VectorCalculus", scalar: sp.Expr) -> sp.Expr:
        """The normal form of ∂ᵣ(rᵃ f)/rᵃ: the divergence of a vector with f as its radial part."""
        r, power = space.coordinates[0], space.geometry.angles
        terms = []
        for term in sp.Add.make_args(scalar):
            constant, rest = space.split(term)
            if rest == 1 or not rest.has(Operator, AppliedUndef):
                terms.append(constant * (derivative(rest, r) + power * rest / r))
            elif exponent_of(r, rest) == -power:
                terms.append(constant * space.partial(r**power * rest, r) / r**power)
            elif space.coordinates == (r,) and isinstance(rest, Partial) and rest.args[1] == r:
                terms.append(constant * Laplacian(rest.args[0]))
            else:
                terms.append(constant * cls(space.directed(rest, r)))
        return sp.Add(*terms)

    def varies(self, space: "VectorCalculus") -> bool:
        """Even a uniform radial flow spreads out, as 1/r."""
        return space.geometry.is_round or super().varies(space)

    def written_out(self, space: "VectorCalculus") -> sp.Expr:
        parts = components(self.args[0], space)
        slopes = (derivative(part, x) for part, x in zip(parts, space.coordinates, strict=True))
        return sp.Add(*slopes, spread(space.curvature, parts[0]))

    def flux(self, space: "VectorCalculus") -> sp.Expr:
        return self.args[0]

    def adjoints(self, space: "VectorCalculus", multiplier: sp.Expr) -> dict[int, sp.Expr]:
        return {0: -space.grad(multiplier)}

    def wall_terms(self, space: "VectorCalculus", multiplier: sp.Expr, axis: int) -> WallTerms:
        return [(multiplier, space.along(self.args[0], axis))]

    def fourier_symbol(self, wave: Wave) -> sp.Expr:
        return sp.Tuple(*(sp.I * k for k in wave.k.values()))

    def sign(self, tex: Typesetter) -> str:
        return r"\nabla\cdot"


class Laplacian(Differential):
    """Δf of a scalar."""

    keyword = "laplacian"
    differential_order = 2

    def written_out(self, space: "VectorCalculus") -> sp.Expr:
        return Div(Grad(self.args[0])).written_out(space)

    def flux(self, space: "VectorCalculus") -> sp.Expr:
        return Grad(self.args[0])

    def adjoints(self, space: "VectorCalculus", multiplier: sp.Expr) -> dict[int, sp.Expr]:
        return {0: space.laplacian(multiplier)}

    def wall_terms(self, space: "VectorCalculus", multiplier: sp.Expr, axis: int) -> WallTerms:
        inner, x = self.args[0], space.coordinates[axis]
        return [(multiplier, space.partial(inner, x)), (-space.partial(multiplier, x), inner)]

    def fourier_symbol(self, wave: Wave) -> sp.Expr:
        return -sp.Add(*(k**2 for k in wave.k.values()))

    def sign(self, tex: Typesetter) -> str:
        return r"\Delta"


class Partial(Differential):
    """∂f/∂x of a scalar f along one coordinate x."""

    keyword = "diff"
    operand_shapes = (Shape.SCALAR, Shape.COORDINATE)

    @classmethod
    def normal_form(cls, space: "VectorCalculus", *args: sp.Expr) -> sp.Expr:
        """A formula in the coordinates alone is differentiated outright."""
        scalar, x = args
        if not scalar.has(Operator, AppliedUndef):
            return derivative(scalar, x)
        if x not in space.coordinates:
            space = type(space)((x,))
        return _term_by_term(space, lambda inner: _ordered(inner, x, space.coordinates), scalar)

    def order_along(self, x: sp.Symbol) -> int:
        return int(self.args[1] == x)

    def written_out(self, space: "VectorCalculus") -> sp.Expr:
        return derivative(explicit(self.args[0], space), self.args[1])

    def flux(self, space: "VectorCalculus") -> sp.Expr:
        """In a box, the two axes of a mixed derivative share it evenly."""
        operand, x = self.args
        parts = {x: operand}
        if isinstance(operand, Partial) and operand.args[1] != x and not space.geometry.is_round:
            inner, other = operand.args
            parts = {x: operand / 2, other: Partial(inner, x) / 2}
        return Vector(*(parts.get(each, 0) for each in space.coordinates))

    def adjoints(self, space: "VectorCalculus", multiplier: sp.Expr) -> dict[int, sp.Expr]:
        return {0: -space.div_along(multiplier, self.args[1])}

    def wall_terms(self, space: "VectorCalculus", multiplier: sp.Expr, axis: int) -> WallTerms:
        return [(multiplier, self.args[0])] if self.args[1] == space.coordinates[axis] else []

    def fourier_symbol(self, wave: Wave) -> sp.Expr:
        return sp.I * wave.k[self.args[1]]

    def on_a_line(self, x: sp.Symbol) -> sp.Expr:
        return self

    def sign(self, tex: Typesetter) -> str:
        return rf"\partial_{{{tex(self.args[1])}}}"


def _term_by_term(
    space: "VectorCalculus", operator: Callable[[sp.Expr], sp.Expr], scalar: sp.Expr
) -> sp.Expr:
    """Apply `operator` term by term if that leaves no brackets, and to the whole otherwise."""
    terms = [space.split(term) for term in sp.Add.make_args(scalar)]
    terms = [(constant, rest) for constant, rest in terms if rest != 1]
    if len(terms) == 1 and terms[0][1].is_Add:
        return terms[0][0] * _term_by_term(space, operator, terms[0][1])
    if len(terms) == 1 or all(isinstance(x, Operator) or as_call(x) for _, x in terms):
        return sp.Add(*(constant * operator(rest) for constant, rest in terms))
    return operator(sp.Add(*(constant * rest for constant, rest in terms)))


def _ordered(scalar: sp.Expr, x: sp.Symbol, coordinates: Sequence[sp.Symbol]) -> sp.Expr:
    """∂scalar/∂x, with mixed derivatives in the order of the coordinates."""
    if isinstance(scalar, Partial) and scalar.args[1] in coordinates:
        inner, other = scalar.args
        if coordinates.index(other) < coordinates.index(x):
            return Partial(_ordered(inner, x, coordinates), other)
    return Partial(scalar, x)
