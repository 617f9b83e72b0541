"""The calculus of variations in coordinate-free form.

A variation runs backwards through an expression, as reverse-mode differentiation does, and moves
each operator onto the multiplier by parts. So the result is again written with ∇, ∇· and Δ.
`vary` gives the part in the interior, and `by_parts` the steps that leave boundary terms.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import (
    Operator,
    as_call,
    bounded,
    derivative,
    operands,
    rebuild,
    substitute,
)
from bridge_theory.calculus.operators import (
    Axis,
    Convolve,
    Div,
    DomainIntegral,
    Dot,
    Grad,
    Laplacian,
    Named,
    Partial,
    Vector,
    WallIntegral,
    components,
    explicit,
    is_vector,
)
from bridge_theory.calculus.tidy import collected, even_signs, expanded, spread


class ByParts(NamedTuple):
    """An integration by parts of ∫ multiplier · δ(operator)."""

    operator: sp.Expr
    multiplier: sp.Expr


@dataclass(frozen=True)
class VectorCalculus:
    """The operators on given coordinates. Each takes constants out and drops what vanishes."""

    coordinates: tuple[sp.Symbol, ...]
    box: tuple[Axis, ...] = ()

    def grad(self, scalar: sp.Expr) -> sp.Expr:
        """∇f."""
        return self._linear(Grad, scalar)

    def laplacian(self, scalar: sp.Expr) -> sp.Expr:
        """Δf."""
        return self._linear(Laplacian, scalar)

    def partial(self, scalar: sp.Expr, axis: sp.Symbol) -> sp.Expr:
        """∂f/∂axis. A formula in the coordinates alone is differentiated outright."""
        if not scalar.has(Operator, AppliedUndef):
            return derivative(scalar, axis)
        if axis not in self.coordinates:
            return VectorCalculus((axis,)).partial(scalar, axis)
        return self._linear(lambda inner: self._ordered(inner, axis), scalar)

    def div(self, vector: sp.Expr) -> sp.Expr:
        """∇·v."""
        terms = []
        for term in sp.Add.make_args(vector):
            constant, rest = self._split(term)
            if isinstance(rest, Grad):
                terms.append(spread(constant, self.laplacian(rest.args[0])))
            elif isinstance(rest, Vector):
                terms.append(constant * sp.Add(*map(self.partial, rest.args, self.coordinates)))
            elif rest.is_Add:
                terms.append(spread(constant, self.div(rest)))
            elif rest != 1:
                terms.append(constant * Div(rest))
        return sp.Add(*terms)

    def dot(self, first: sp.Expr, second: sp.Expr) -> sp.Expr:
        """a·b."""
        if first == 0 or second == 0:
            return sp.S.Zero
        (a, left), (b, right) = scalar_and_direction(first), scalar_and_direction(second)
        if isinstance(left, Vector) or isinstance(right, Vector):
            axes = range(len(self.coordinates))
            return a * b * sp.Add(*(self.along(left, k) * self.along(right, k) for k in axes))
        return a * b * Dot(*sorted((left, right), key=sp.default_sort_key))

    def integral(self, scalar: sp.Expr) -> sp.Expr:
        """∫ f over the domain."""
        constant, rest = self._split(scalar)
        return sp.S.Zero if scalar == 0 else constant * DomainIntegral(rest)

    def convolve(self, kernel: sp.Expr, scalar: sp.Expr) -> sp.Expr:
        """K ∗ f."""
        constant, rest = self._split(scalar)
        return sp.S.Zero if 0 in (kernel, scalar) else constant * Convolve(kernel, rest)

    def reflected(self, kernel: sp.Expr) -> sp.Expr:
        """K(−x), the kernel of the adjoint. An even or odd kernel gives K or −K."""
        mirror = substitute(kernel, {x: -x for x in self.coordinates})
        for same in (kernel, -kernel):
            if _comparable(mirror) == _comparable(same):
                return same
        return mirror

    def varies(self, expr: sp.Basic) -> bool:
        """Whether `expr` depends on the place."""
        if isinstance(expr, WallIntegral):
            return self.varies(expr.args[0])
        if not expr.has(DomainIntegral, WallIntegral):
            return expr.has(*self.coordinates)
        return not isinstance(expr, DomainIntegral) and any(map(self.varies, operands(expr)))

    def along(self, vector: sp.Expr, axis: int) -> sp.Expr:
        """One Cartesian component of a vector."""
        if vector == 0:
            return sp.S.Zero
        if isinstance(vector, Named):
            return self.along(vector.value, axis)
        if isinstance(vector, Grad):
            return self.partial(vector.args[0], self.coordinates[axis])
        if isinstance(vector, Vector):
            return vector.args[axis]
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
        rules: dict[type, Callable[..., sp.Expr]] = {
            Grad: self.grad,
            Div: self.div,
            Laplacian: self.laplacian,
            Dot: self.dot,
            Partial: self.partial,
            DomainIntegral: self.integral,
            Convolve: self.convolve,
        }
        if isinstance(expr, Vector) and not any(arg != 0 for arg in args):
            return sp.S.Zero
        result = rules[type(expr)](*args) if type(expr) in rules else rebuild(expr, args)
        return self._folded(result)

    def explicit(self, expr: sp.Expr) -> sp.Expr:
        """Plain SymPy: a scalar, or the tuple of a vector's components."""
        if is_vector(expr):
            return sp.Tuple(*components(expr, self.coordinates, self.box))
        return explicit(expr, self.coordinates, self.box)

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

    def adjoint(self, operator: sp.Expr, multiplier: sp.Expr) -> sp.Expr:
        """What multiplies the operand, once a differential `operator` has been moved off it."""
        if isinstance(operator, Partial):
            return -self.partial(multiplier, operator.args[1])
        if isinstance(operator, Laplacian):
            return self.laplacian(multiplier)
        return -(self.grad if isinstance(operator, Div) else self.div)(multiplier)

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

    def _ordered(self, scalar: sp.Expr, axis: sp.Symbol) -> sp.Expr:
        """∂scalar/∂axis, with mixed derivatives in the order of the coordinates."""
        if isinstance(scalar, Partial) and scalar.args[1] in self.coordinates:
            inner, other = scalar.args
            if self.coordinates.index(other) < self.coordinates.index(axis):
                return Partial(self._ordered(inner, axis), other)
        return Partial(scalar, axis)

    def _split(self, term: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """The factor of `term` that is constant in space, and the rest."""
        factors = sp.Mul.make_args(term)
        varying, constant = sp.sift(factors, lambda x: self.varies(x) or is_vector(x), binary=True)
        return sp.Mul(*constant), sp.Mul(*varying)

    def _linear(self, operator: Callable[[sp.Expr], sp.Expr], scalar: sp.Expr) -> sp.Expr:
        """Apply `operator` term by term if that leaves no brackets, and to the whole otherwise."""
        terms = [self._split(term) for term in sp.Add.make_args(scalar)]
        terms = [(constant, rest) for constant, rest in terms if rest != 1]
        if len(terms) == 1 and terms[0][1].is_Add:
            return terms[0][0] * self._linear(operator, terms[0][1])
        if len(terms) == 1 or all(isinstance(x, Operator) or as_call(x) for _, x in terms):
            return sp.Add(*(constant * operator(rest) for constant, rest in terms))
        return operator(sp.Add(*(constant * rest for constant, rest in terms)))

    def _folded(self, expr: sp.Expr) -> sp.Expr:
        """Recognise Δf and |∇f|² in a sum that was written out by components."""
        if not expr.is_Add or len(self.coordinates) < 2:
            return expr
        for f in sorted({node.args[0] for node in expr.atoms(Partial)}, key=sp.default_sort_key):
            for whole, parts in (
                (Laplacian(f), [Partial(Partial(f, x), x) for x in self.coordinates]),
                (Dot(Grad(f), Grad(f)), [Partial(f, x) ** 2 for x in self.coordinates]),
            ):
                for term in sp.Add.make_args(expr):
                    factor = term / parts[0] if parts[0] in sp.Mul.make_args(term) else 0
                    if factor != 0 and all(factor * part in expr.args for part in parts):
                        expr += factor * whole - spread(factor, sp.Add(*parts))
        return expr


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
                yield from self.leaf(leaf, bounded(multiplier * slope))

    def leaves(self, expr: sp.Basic) -> Iterator[sp.Expr]:
        if expr == self.field or isinstance(expr, Operator):
            if expr not in self.fixed and expr.has(self.field):
                yield expr
        else:
            for operand in operands(expr):
                yield from self.leaves(operand)

    def leaf(self, node: sp.Expr, multiplier: sp.Expr) -> Iterator[sp.Expr]:
        space = self.space
        if node == self.field:
            yield multiplier
        elif isinstance(node, Named):
            yield from self.scalar(node.value, multiplier)
        elif isinstance(node, Laplacian | Partial | Div):
            yield from self.moved(node, multiplier)
        elif isinstance(node, DomainIntegral):
            yield from self.scalar(node.args[0], space.integral(multiplier))
        elif isinstance(node, Convolve):
            kernel, mirror = node.args[0], space.reflected(node.args[0])
            sign = -1 if mirror == -kernel else 1
            yield from self.scalar(node.args[1], sign * space.convolve(sign * mirror, multiplier))
        elif node.args[0] == node.args[1]:
            yield from self.vector(node.args[0], 2 * multiplier * node.args[0])
        else:
            yield from self.vector(node.args[0], multiplier * node.args[1])
            yield from self.vector(node.args[1], multiplier * node.args[0])

    def moved(self, node: sp.Expr, multiplier: sp.Expr) -> Iterator[sp.Expr]:
        self.steps.append(ByParts(node, self.name(multiplier)))
        moved = self.space.adjoint(*self.steps[-1])
        yield from (self.vector if isinstance(node, Div) else self.scalar)(node.args[0], moved)

    def vector(self, node: sp.Expr, multiplier: sp.Expr) -> Iterator[sp.Expr]:
        if multiplier == 0 or node in self.fixed or not node.has(self.field):
            return
        if node == self.field:
            yield multiplier
        elif isinstance(node, Named):
            yield from self.vector(node.value, multiplier)
        elif isinstance(node, Grad):
            yield from self.moved(node, multiplier)
        elif isinstance(node, Vector):
            for axis, component in enumerate(node.args):
                yield from self.scalar(component, self.space.along(multiplier, axis))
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


def _comparable(kernel: sp.Expr) -> sp.Expr:
    """One spelling for a kernel and its reflection, where they are equal."""
    kernel = kernel.replace(sp.Abs, sp.Abs).replace(
        lambda node: node.is_Relational, lambda node: node.canonical
    )
    return even_signs(kernel)


def _gathered(expr: sp.Expr) -> set[frozenset[sp.Expr]]:
    """The distinct products of operators among the terms of `expr`."""
    return {
        frozenset(factor for factor in sp.Mul.make_args(term) if factor.has(Operator))
        for term in sp.Add.make_args(expr)
        if term.has(Operator)
    }


def scalar_and_direction(vector: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """A vector as a scalar factor and what it multiplies."""
    directed, scalars = sp.sift(sp.Mul.make_args(vector), is_vector, binary=True)
    return sp.Mul(*scalars), directed[0]
