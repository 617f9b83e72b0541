"""Coordinate-free differential operators, and their expansion into partial derivatives.

The operators stay unevaluated, so that equations keep the shape in which people write them.
A vector is a `Grad`, a `Vector`, or a sum of scalar multiples of them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp
from sympy.core.symbol import Str

from bridge_theory.calculus.derivatives import (
    Operator,
    bounded,
    derivative,
    operands,
    rebuild,
    regular_value,
    substitute,
    unevaluated,
)


class Grad(Operator):
    """∇f of a scalar."""


class Div(Operator):
    """∇·v of a vector."""


class Laplacian(Operator):
    """Δf of a scalar."""


class Dot(Operator):
    """a·b of two vectors."""


class Partial(Operator):
    """∂f/∂x of a scalar f along one coordinate x."""


class Vector(Operator):
    """A vector given by its components."""


class DomainIntegral(Operator):
    """∫ f over the domain, for a scalar f."""


class Convolve(Operator):
    """(K ∗ f)(x) = ∫ K(x − x′) f(x′) dx′ over the domain. The coordinates in K stand for x − x′.

    Along a periodic axis that is the displacement to the nearest image.
    """


class WallIntegral(Operator):
    """∮ K(x − x′) f(x′) over one wall, from K, f, the coordinate across it and its value there."""


class Variation(Operator):
    """δf, of a scalar or a vector. It is only displayed."""


class Named(Operator):
    """A scalar or a vector that is typeset as a label, such as μ for δE/δφ."""

    @property
    def label(self) -> str:
        """The LaTeX that stands for the value."""
        return self.args[0].name

    @property
    def value(self) -> sp.Expr:
        """What the label stands for."""
        return self.args[1]


class Total(Operator):
    """A sum or an integral: the LaTeX before the body, the body, the LaTeX after, the limits."""


class Axis(NamedTuple):
    """The ends of the domain along one coordinate."""

    low: sp.Expr
    high: sp.Expr
    periodic: bool = False

    @classmethod
    def unstated(cls, coordinate: sp.Symbol, periodic: bool = False) -> "Axis":
        """An axis whose ends are the symbols x_low and x_high."""
        low, high = (sp.Symbol(f"{coordinate.name}_{end}", real=True) for end in ("low", "high"))
        return cls(low, high, periodic)


def named(label: str, value: sp.Expr) -> sp.Expr:
    """`value` under a LaTeX label. Zero needs none."""
    return sp.S.Zero if value == 0 else Named(Str(label), value)


def wall_integral(kernel: sp.Expr, body: sp.Expr, x: sp.Symbol, position: sp.Expr) -> sp.Expr:
    """A `WallIntegral` with its numerical factor outside. In one dimension it is a value."""
    number, rest = body.as_coeff_Mul()
    return sp.S.Zero if 0 in (kernel, body) else number * WallIntegral(kernel, rest, x, position)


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


def is_vector(expr: sp.Expr) -> bool:
    """Whether `expr` has a direction."""
    if isinstance(expr, Named):
        return is_vector(expr.value)
    if isinstance(expr, Variation):
        return is_vector(expr.args[0])
    if isinstance(expr, Grad | Vector):
        return True
    return isinstance(expr, sp.Add | sp.Mul) and any(is_vector(arg) for arg in expr.args)


def components(
    expr: sp.Expr, coordinates: Sequence[sp.Symbol], box: Sequence[Axis] = ()
) -> tuple[sp.Expr, ...]:
    """The Cartesian components of a vector (or of zero), as plain SymPy expressions."""
    if isinstance(expr, Named):
        return components(expr.value, coordinates, box)
    if isinstance(expr, Grad):
        inner = explicit(expr.args[0], coordinates, box)
        return tuple(derivative(inner, x) for x in coordinates)
    if isinstance(expr, Vector):
        return tuple(explicit(arg, coordinates, box) for arg in expr.args)
    if isinstance(expr, sp.Add):
        terms = [components(arg, coordinates, box) for arg in expr.args]
        return tuple(sp.Add(*column) for column in zip(*terms, strict=True))
    if expr == 0:
        return (sp.S.Zero,) * len(coordinates)
    (vector,) = (arg for arg in expr.args if is_vector(arg))
    factor = explicit(sp.Mul(*(arg for arg in expr.args if arg is not vector)), coordinates, box)
    return tuple(factor * part for part in components(vector, coordinates, box))


def explicit(expr: sp.Expr, coordinates: Sequence[sp.Symbol], box: Sequence[Axis] = ()) -> sp.Expr:
    """A scalar with every operator written out as SymPy partial derivatives."""
    if not expr.has(Operator):
        return expr
    if isinstance(expr, Named):
        return explicit(expr.value, coordinates, box)
    if isinstance(expr, Total) and (apart := excluded(expr)) is not None:
        return _sum_over_others(explicit(summand(expr), coordinates, box), apart, *expr.args[3])
    if isinstance(expr, Total):
        kind = sp.Sum if expr.args[0].name.startswith(r"\sum") else sp.Integral
        return unevaluated(kind, explicit(expr.args[1], coordinates, box), *expr.args[3:])
    if isinstance(expr, DomainIntegral | Convolve | WallIntegral):
        return _integral(expr, coordinates, box or [Axis.unstated(x) for x in coordinates])
    if isinstance(expr, Laplacian):
        return explicit(Div(Grad(expr.args[0])), coordinates, box)
    if isinstance(expr, Div):
        parts = components(expr.args[0], coordinates, box)
        return sp.Add(*(derivative(part, x) for part, x in zip(parts, coordinates, strict=True)))
    if isinstance(expr, Dot):
        left, right = (components(arg, coordinates, box) for arg in expr.args)
        return sp.Add(*(a * b for a, b in zip(left, right, strict=True)))
    if isinstance(expr, Partial):
        return derivative(explicit(expr.args[0], coordinates, box), expr.args[1])
    return bounded(rebuild(expr, [explicit(arg, coordinates, box) for arg in operands(expr)]))


def _sum_over_others(body: sp.Expr, i: sp.Expr, j: sp.Symbol, _: int, count: sp.Expr) -> sp.Expr:
    """Σ over j ≠ i with no condition in it, since SymPy moves a condition out of nested sums."""
    if (own := regular_value(body, {j: i})) is not None:
        return unevaluated(sp.Sum, body, sp.Tuple(j, 1, count)) - own
    onward = substitute(body, {j: sp.Mod(i + j - 1, count) + 1})
    return unevaluated(sp.Sum, onward, sp.Tuple(j, 1, count - 1))


def _integral(expr: Operator, coordinates: Sequence[sp.Symbol], box: Sequence[Axis]) -> sp.Expr:
    """A definite integral over new variables, so that SymPy differentiates it rightly."""
    *kernel, body = (explicit(arg, coordinates, box) for arg in expr.args[:2])
    taken = {x.name for x in sp.Tuple(*kernel, body, *coordinates).atoms(sp.Symbol)}
    places, displacements, limits = {}, {}, []
    for x, (low, high, periodic) in zip(coordinates, box, strict=True):
        if expr.args[2:3] == (x,):
            places[x], displacements[x] = expr.args[3], x - expr.args[3]
            continue
        name = f"{x.name}_prime"
        while name in taken:
            name += "_"
        other = sp.Symbol(name, real=True)
        places[x], displacements[x] = other, x - other
        if periodic and kernel not in ([], [1]):
            places[x], displacements[x] = x - other, other
            low, high = (low - high) / 2, (high - low) / 2
        limits.append(sp.Tuple(other, low, high))
    factors = [substitute(part, displacements) for part in kernel]
    integrand = sp.Mul(*factors, substitute(body, places))
    return unevaluated(sp.Integral, integrand, *limits) if limits else integrand
