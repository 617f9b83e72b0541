"""The calculus of variations in coordinate-free form.

A variation runs backwards through an expression, as reverse-mode differentiation does, and moves
each operator onto the multiplier by parts. So the result is again written with ∇, ∇· and Δ.
`vary` gives the part in the interior, and `by_parts` the steps that leave boundary terms.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import sympy as sp

from bridge_theory.calculus.derivatives import (
    Operator,
    as_call,
    bounded,
    derivative,
    operands,
    rebuild,
)
from bridge_theory.calculus.folding import folded
from bridge_theory.calculus.geometry import Geometry
from bridge_theory.calculus.operators import (
    Axis,
    Convolve,
    Differential,
    Div,
    DomainIntegral,
    Dot,
    Grad,
    Laplacian,
    Named,
    Nonlocal,
    Partial,
    Shape,
    Vector,
    is_vector,
)
from bridge_theory.calculus.operators.convolution import reflected
from bridge_theory.calculus.operators.labels import labelled
from bridge_theory.calculus.operators.lowering import components, explicit, scalar_and_direction
from bridge_theory.calculus.tidy import collected, expanded, spread


class ByParts(NamedTuple):
    """An integration by parts of ∫ multiplier · δ(operator)."""

    operator: sp.Expr
    multiplier: sp.Expr


@dataclass(frozen=True)
class VectorCalculus:
    """The operators on given coordinates. Each takes constants out and drops what vanishes.

    The `geometry` reaches an operator through this object alone. A model's is `model.space`.
    """

    coordinates: tuple[sp.Symbol, ...]
    box: tuple[Axis, ...] = ()
    geometry: Geometry = Geometry.CARTESIAN

    @property
    def weight(self) -> sp.Expr:
        """The factor before the coordinates' differentials in the element of volume."""
        return self.geometry.weight(self.coordinates[0]) if self.geometry.is_round else sp.S.One

    @property
    def curvature(self) -> sp.Expr:
        """a/r, the divergence of the radial unit vector. It is zero in a box."""
        return self.geometry.angles / self.coordinates[0] if self.geometry.is_round else sp.S.Zero

    @property
    def reaches_axis(self) -> bool:
        """Whether the box is round, and its radius starts at zero."""
        return self.geometry.is_round and bool(self.box and sp.S(self.box[0].low).is_zero)

    def is_radius(self, x: sp.Expr) -> bool:
        """Whether `x` is the radius of a round geometry."""
        return self.geometry.is_round and x == self.coordinates[0]

    def directed(self, scalar: sp.Expr, axis: sp.Symbol) -> sp.Expr:
        """The vector whose only component is `scalar`, along `axis`."""
        return Vector(*(scalar if x == axis else 0 for x in self.coordinates))

    def grad(self, scalar: sp.Expr) -> sp.Expr:
        """∇f."""
        return Grad.normal_form(self, scalar)

    def laplacian(self, scalar: sp.Expr) -> sp.Expr:
        """Δf."""
        return Laplacian.normal_form(self, scalar)

    def partial(self, scalar: sp.Expr, axis: sp.Symbol) -> sp.Expr:
        """∂f/∂axis. A formula in the coordinates alone is differentiated outright."""
        return Partial.normal_form(self, scalar, axis)

    def div(self, vector: sp.Expr) -> sp.Expr:
        """∇·v."""
        return Div.normal_form(self, vector)

    def div_along(self, scalar: sp.Expr, axis: sp.Symbol) -> sp.Expr:
        """What one component adds to a divergence: ∂f/∂axis, or ∂ᵣ(rᵃ f)/rᵃ along a radius."""
        return Div.radial(self, scalar) if self.is_radius(axis) else self.partial(scalar, axis)

    def dot(self, first: sp.Expr, second: sp.Expr) -> sp.Expr:
        """a·b."""
        return Dot.normal_form(self, first, second)

    def integral(self, scalar: sp.Expr) -> sp.Expr:
        """∫ f over the domain."""
        return DomainIntegral.normal_form(self, scalar)

    def convolve(self, kernel: sp.Expr, scalar: sp.Expr) -> sp.Expr:
        """K ∗ f."""
        return Convolve.normal_form(self, kernel, scalar)

    def reflected(self, kernel: sp.Expr) -> sp.Expr:
        """K(−x), the kernel of the adjoint. An even or odd kernel gives K or −K."""
        return reflected(kernel, self.coordinates)

    def varies(self, expr: sp.Basic) -> bool:
        """Whether `expr` depends on the place."""
        if not expr.has(Nonlocal, Div):
            return expr.has(*self.coordinates)
        if isinstance(expr, Operator):
            return expr.varies(self)
        return any(map(self.varies, operands(expr)))

    def split(self, term: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """The factor of `term` that is constant in space, and the rest."""
        factors = sp.Mul.make_args(term)
        varying, constant = sp.sift(factors, lambda x: self.varies(x) or is_vector(x), binary=True)
        return sp.Mul(*constant), sp.Mul(*varying)

    def along(self, vector: sp.Expr, axis: int) -> sp.Expr:
        """One component of a vector."""
        if vector == 0:
            return sp.S.Zero
        if isinstance(vector, Operator):
            return vector.along(self, axis)
        if vector.is_Add:
            return sp.Add(*(self.along(term, axis) for term in vector.args))
        factor, direction = scalar_and_direction(vector)
        return factor * self.along(direction, axis)

    def compact(self, expr: sp.Expr, keep: Callable[[Named], bool] = lambda _: False) -> sp.Expr:
        """`expr` with its operators in normal form, and labels written out unless kept."""
        if isinstance(expr, Named):
            return expr if keep(expr) else self.compact(expr.value, keep)
        if not expr.has(Operator):
            return expr
        args = [self.compact(arg, keep) for arg in operands(expr)]
        if isinstance(expr, Operator):
            return folded(self, expr.normal_form(self, *args))
        return folded(self, rebuild(expr, args))

    def explicit(self, expr: sp.Expr) -> sp.Expr:
        """Plain SymPy: a scalar, or the tuple of a vector's components."""
        return sp.Tuple(*self.components(expr)) if is_vector(expr) else explicit(expr, self)

    def components(self, vector: sp.Expr) -> tuple[sp.Expr, ...]:
        """The components of a vector, or of zero, in plain SymPy."""
        return components(vector, self)

    def vary(self, density: sp.Expr, field: sp.Expr, fixed: Collection[sp.Expr] = ()) -> sp.Expr:
        """δ/δfield of ∫ density, holding the labelled quantities in `fixed` constant."""
        terms = _Variation(self, field, fixed, []).scalar(density, sp.S.One)
        found = bounded(sp.Add(*terms))
        if found.has(sp.atan2):  # Its slopes are over (∂ₓφ)² + (∂ᵧφ)², which may cancel.
            found = self.compact(found, keep=lambda _: True)
        for term in sp.Add.make_args(found):
            trial = found - term + self._opened(term)
            if trial != found and len(_gathered(trial)) < len(_gathered(found)):
                found = trial
        return collected(found, lambda factor: factor.has(Operator))

    def change(
        self,
        expr: sp.Expr,
        changes: Mapping[sp.Expr, sp.Expr],
        fixed: Collection[sp.Expr] = (),
        mark: str = "",
    ) -> sp.Expr:
        """The first-order change of `expr`, through its operators, with the `fixed` labels held.

        With a `mark`, such as δ, the change of a label has a label of its own.
        """

        @cache
        def visit(node: sp.Expr) -> sp.Expr:
            if node in fixed or not node.has(*changes):
                return sp.S.Zero
            if isinstance(node, Named):
                value = self.compact(visit(node.value), keep=lambda _: True)
                return labelled(mark + node.label, value) if mark else value
            if isinstance(node, Operator):
                return node.change(visit)
            inner = [x for x in dict.fromkeys(leaves(node)) if isinstance(x, Operator)]
            terms = [(x, change) for x, change in changes.items() if node.has(x)]
            terms += [(x, change) for x in inner if (change := visit(x)) != 0]
            return sp.Add(*(spread(change, derivative(node, x)) for x, change in terms))

        return self.compact(visit(expr), keep=lambda _: True)

    def adjoint(self, operator: sp.Expr, multiplier: sp.Expr) -> sp.Expr:
        """What multiplies the operand, once a linear `operator` has been moved off it."""
        (moved,) = operator.adjoints(self, multiplier).values()
        return moved

    def by_parts(
        self, density: sp.Expr, field: sp.Expr, name: Callable[[sp.Expr], sp.Expr] = lambda x: x
    ) -> tuple[list[ByParts], sp.Expr]:
        """Each integration by parts of `vary`, and the result. `name` may label a multiplier."""
        variation = _Variation(self, field, (), [], name)
        terms = sp.Add(*variation.scalar(density, sp.S.One))
        return variation.steps, collected(terms, lambda factor: factor.has(Operator))

    def merged(self, vector: sp.Expr) -> sp.Expr:
        """`vector` with its terms that are given by components as one."""
        listed, others = sp.sift(
            sp.Add.make_args(vector),
            lambda x: x != 0 and isinstance(scalar_and_direction(x)[1], Vector),
            binary=True,
        )
        parts = (self.along(sp.Add(*listed), axis) for axis in range(len(self.coordinates)))
        return sp.Add(*others, Vector(*parts)) if len(listed) > 1 else vector

    def _opened(self, term: sp.Expr) -> sp.Expr:
        """`term` with its short brackets multiplied out, and the product rule used on ∂(a b)."""
        factors = list(sp.Mul.make_args(term))
        for index, factor in enumerate(factors):
            if isinstance(factor, Partial) and factor.args[0].is_Mul:
                product, axis = factor.args
                factors[index] = sp.Add(
                    *(product / x * self.partial(x, axis) for x in product.args)
                )
        plain, operators = sp.sift(factors, lambda x: not x.has(Operator), binary=True)
        flat = expanded(sp.Mul(*operators), 8)
        return term if flat is None else spread(sp.Mul(*plain), flat)


@dataclass(frozen=True)
class _Variation:
    """Yields the terms of δ/δfield ∫ multiplier · expr, at a fixed multiplier."""

    space: VectorCalculus
    field: sp.Expr
    fixed: Collection[sp.Expr]
    steps: list[ByParts]
    name: Callable[[sp.Expr], sp.Expr] = lambda x: x

    def scalar(self, expr: sp.Expr, multiplier: sp.Expr) -> Iterator[sp.Expr]:
        if multiplier == 0:
            return
        for leaf in dict.fromkeys(self.leaves(expr)):
            slope = collected(derivative(expr, leaf), lambda factor: factor.has(Operator))
            if leaf == self.field and not multiplier.is_Add:
                yield spread(multiplier, slope) if slope.has(Operator) else multiplier * slope
            else:
                yield from self.leaf(leaf, bounded(multiplier * slope), Shape.SCALAR)

    def leaves(self, expr: sp.Basic) -> Iterator[sp.Expr]:
        if expr == self.field or isinstance(expr, Operator):
            if expr not in self.fixed and expr.has(self.field):
                yield expr
        else:
            for operand in operands(expr):
                yield from self.leaves(operand)

    def leaf(self, node: sp.Expr, multiplier: sp.Expr, shape: Shape) -> Iterator[sp.Expr]:
        """The field itself or an operator, standing where a value of this `shape` belongs."""
        if node == self.field:
            yield multiplier
            return
        if isinstance(node, Differential):
            multiplier = self.name(multiplier)
            self.steps.append(ByParts(node, multiplier))
        for slot, moved in node.adjoints(self.space, multiplier).items():
            inner = shape if node.shape_of(slot) is Shape.EITHER else node.shape_of(slot)
            visit = self.vector if inner is Shape.VECTOR else self.scalar
            yield from visit(node.args[slot], moved)

    def vector(self, node: sp.Expr, multiplier: sp.Expr) -> Iterator[sp.Expr]:
        if multiplier == 0 or node in self.fixed or not node.has(self.field):
            return
        if node == self.field or isinstance(node, Operator):
            yield from self.leaf(node, multiplier, Shape.VECTOR)
        elif node.is_Add:
            for term in node.args:
                yield from self.vector(term, multiplier)
        else:
            factor, direction = scalar_and_direction(node)
            yield from self.scalar(factor, self.space.dot(multiplier, direction))
            yield from self.vector(direction, factor * multiplier)


def leaves(expr: sp.Basic) -> Iterator[sp.Expr]:
    """The outermost operators of `expr`, and its functions of plain symbols, such as fields."""
    if isinstance(expr, Operator) or (as_call(expr) and all(x.is_Symbol for x in operands(expr))):
        yield expr
    else:
        for operand in operands(expr):
            yield from leaves(operand)


def _gathered(expr: sp.Expr) -> set[frozenset[sp.Expr]]:
    """The distinct products of operators among the terms of `expr`."""
    return {
        frozenset(factor for factor in sp.Mul.make_args(term) if factor.has(Operator))
        for term in sp.Add.make_args(expr)
        if term.has(Operator)
    }
