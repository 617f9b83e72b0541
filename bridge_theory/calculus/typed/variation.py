"""The calculus of variations for complex, vector and nematic fields.

As for real fields, a variation runs backwards through an expression. The multiplier M of a node A
is such that the integral changes by ∫ Re(M̄ : δA), so for a complex field it is Wirtinger's
2 δ/δψ̄. Every result is the value whose components are the derivatives by the field's components.
"""

from collections.abc import Callable, Collection, Sequence
from functools import cache
from itertools import product

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import (
    Operator,
    derivative,
    operands,
    rebuild,
    size,
    substitute,
)
from bridge_theory.calculus.tidy import MAX_TERMS, common_factor, spread, tidy
from bridge_theory.calculus.typed import complexes, nodes
from bridge_theory.calculus.typed.algebra import TypedAlgebra, directed, termwise
from bridge_theory.calculus.typed.building import assembled
from bridge_theory.calculus.typed.complexes import conjugate, real_part
from bridge_theory.calculus.typed.derived import (
    Labelled,
    NoTypedFormError,
    SlopeProduct,
    is_leaf,
    visible,
)
from bridge_theory.calculus.typed.lowering import lowered
from bridge_theory.calculus.typed.nodes import FieldType, FieldValue, is_complex, rank

_Moved = dict[int, sp.Expr]  # The multiplier of each operand, by its slot.
_PRODUCTS = (nodes.Contraction, nodes.Inner, nodes.Outer, nodes.Cross)


class TypedCalculus(TypedAlgebra):
    """Variations, derivatives by a parameter, and the tidying of both."""

    def pair(self, first: sp.Expr, second: sp.Expr, kind: FieldType) -> sp.Expr:
        """The sum of the products of their real components. A nematic has each entry twice."""
        share = sp.S.Half if kind is FieldType.NEMATIC else sp.S.One
        return share * real_part(self.inner(conjugate(first), second))

    def vary(
        self,
        density: sp.Expr,
        field: sp.Expr,
        kind: FieldType,
        fixed: Collection[sp.Expr] = (),
        name: Callable[[Labelled, sp.Expr], sp.Expr] = lambda _, multiplier: multiplier,
    ) -> sp.Expr:
        """δ/δfield of ∫ density, in the product `pair`.

        The `fixed` labels are held. `name` may give the multiplier of a label a label of its own.
        """
        parts = field.components if isinstance(field, FieldValue) else ()
        multipliers, whole = {density: [sp.S.One]}, sp.S.Zero
        by_component = dict.fromkeys(parts, sp.S.Zero)
        while multipliers:  # A node's operands are smaller, so it has all its multipliers by now.
            node = max(multipliers, key=_order)
            multiplier = sp.Add(*multipliers.pop(node))
            if not is_complex(node):
                multiplier = real_part(multiplier)
            if multiplier == 0 or node in fixed or not node.has(field, *parts):
                continue
            if isinstance(node, Labelled) and node != field:
                if multiplier.is_Add and rank(node) == 2 and self.is_nematic(node):
                    multiplier = self.symmetric_traceless(self.tidied(multiplier))
                multiplier = name(node, multiplier)
            if node == field:
                whole = multiplier
            elif node in parts:
                by_component[node] = self.tidied(multiplier)
            else:
                for slot, moved in self._adjoints(node, multiplier, (field, *parts)).items():
                    multipliers.setdefault(operands(node)[slot], []).append(moved)
        if kind is FieldType.COMPLEX:
            forms = (complexes.without_real_parts(whole), whole)
            whole = min(
                (self.tidied(self.multiplied_out(x, is_complex)) for x in forms),
                key=lambda x: _terms(self.multiplied_out(x)),
            )
        if kind is FieldType.NEMATIC:
            whole = spread(2, whole)
            whole = self.symmetric_traceless(self.tidied(whole)) if rank(whole) == 2 else whole
        return self.tidied(whole + (assembled(kind, list(by_component.values())) if parts else 0))

    def slope(self, expr: sp.Expr, parameter: sp.Symbol) -> sp.Expr:
        """∂expr/∂parameter."""
        if not expr.has(parameter):
            return sp.S.Zero
        if isinstance(expr, Operator):
            return self.space.change(expr, {parameter: sp.S.One})
        if is_leaf(expr):
            return derivative(expr, parameter)
        if isinstance(expr, sp.Piecewise):
            return sp.Piecewise(*((self.slope(x, parameter), where) for x, where in expr.args))
        args = operands(expr)
        slopes = [self.slope(x, parameter) for x in args]
        if expr.is_Add or isinstance(expr, nodes.Stack):
            return self.applied(expr.func(*slopes))
        if isinstance(expr, Labelled):
            return slopes[1]
        if isinstance(expr, nodes.SquaredNorm):
            return 2 * real_part(self.inner(conjugate(args[0]), slopes[0]))
        changed = [(slot, x) for slot, x in enumerate(slopes) if x != 0]
        if expr.is_Mul or isinstance(expr, nodes.Typed | sp.re | sp.im | sp.conjugate):
            terms = (rebuild(expr, [*args[:k], x, *args[k + 1 :]]) for k, x in changed)
            return sp.Add(*map(self.applied, terms))
        return sp.Add(*(_outer_slope(expr, slot) * x for slot, x in changed))

    def tidied(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with its like terms gathered, and multiplied out if that lets some cancel."""
        kept = _gathered(sp.Add(*map(_with_constants_spread, sp.Add.make_args(expr))))
        flat = _gathered(self.multiplied_out(expr))
        return flat if count_fields(flat) < count_fields(kept) else kept

    def multiplied_out(
        self, expr: sp.Expr, is_opened: Callable[[sp.Expr], bool] = lambda _: True
    ) -> sp.Expr:
        """Products taken term by term, over each bracket that holds a field and `is_opened`."""
        if not _holds_a_field(expr) or not (expr.is_Add or expr.is_Mul or expr.func in _PRODUCTS):
            return expr
        args = [self.multiplied_out(x, is_opened) for x in expr.args]
        if expr.is_Add:
            return sp.Add(*args)
        choices = [sp.Add.make_args(x) if _holds_a_field(x) and is_opened(x) else [x] for x in args]
        if sp.prod(map(len, choices)) > MAX_TERMS:
            return expr
        return sp.Add(*(self.rules[expr.func](*choice) for choice in product(*choices)))

    def _adjoints(self, node: sp.Expr, m: sp.Expr, varied: Sequence[sp.Expr]) -> _Moved:
        """What multiplies the variation of each operand that holds any of `varied`."""
        if isinstance(node, Operator):
            raise NoTypedFormError("a term is known only in components")
        slots = [k for k, x in enumerate(operands(node)) if x.has(*varied)]
        if isinstance(node, sp.Piecewise):
            return self._branches(node, m, slots)
        if isinstance(node, nodes.Typed) and node.differential_order:
            m = self.tidied(m)
        return {slot: self._adjoint(node, slot, m) for slot in slots}

    def _branches(self, node: sp.Piecewise, m: sp.Expr, slots: Sequence[int]) -> _Moved:
        """Each branch has the multiplier where it is taken."""
        tests, moved = [where for _, where in node.args], {}
        for slot in slots:
            where = sp.And(tests[slot], *map(sp.Not, tests[:slot]))
            moved[slot] = m * sp.Piecewise((1, where), (0, True))
        return moved

    def _adjoint(self, node: sp.Expr, slot: int, m: sp.Expr) -> sp.Expr:
        args = operands(node)
        match node:
            case sp.Add() | Labelled() | sp.re():
                return m
            case sp.Tuple():  # A branch and its condition, whose own change is not counted.
                return m if slot == 0 else sp.S.Zero
            case sp.Mul():
                rest = conjugate(sp.Mul(*args[:slot], *args[slot + 1 :]))
                return self.inner(rest, m) if rank(rest) else complexes.product([rest, m])
            case sp.conjugate():
                return conjugate(m)
            case sp.im():
                return sp.I * m
            case sp.arg():
                return sp.I * m * args[0] / complexes.squared_norm(args[0])
            case nodes.SquaredNorm():
                return 2 * m * args[0]
            case nodes.Inner():
                return complexes.product([m, conjugate(args[1 - slot])])
            case nodes.Contraction():
                return self._across_a_dot(slot, conjugate(args[1 - slot]), m, rank(args[slot]))
            case nodes.Outer():
                other = conjugate(args[1 - slot])
                return self._contracted(*((m, other) if slot == 0 else (other, m)), rank(other))
            case nodes.Cross():
                other = conjugate(args[1 - slot])
                return self.cross(other, m) if slot == 0 else self.cross(m, other)
            case nodes.Typed():
                return self._linear_adjoint(node, slot, m)
        return complexes.product([conjugate(_outer_slope(node, slot)), m])

    def _linear_adjoint(self, node: nodes.Typed, slot: int, m: sp.Expr) -> sp.Expr:
        match node:
            case nodes.Gradient():
                return -self._divergence(m)
            case nodes.Divergence():
                return -self.grad(m)
            case nodes.PartialDerivative():
                bending = self.space.curvature if self.space.is_radius(node.args[1]) else 0
                return -self.differential(type(node), m, node.args[1]) - bending * m
            case nodes.TraceOf():
                return m * nodes.IdentityTensor()
            case nodes.Stack():
                if rank(node) == 1:
                    return self.component(m, slot)
                axes = range(len(node.args))
                return self.applied(nodes.Stack(*(self.component(m, slot, k) for k in axes)))
            case nodes.Component():
                return m * self._unit(node.args[1:])
            case nodes.Convolution():
                return self._convolved_back(node.args[0], m)
            case SlopeProduct() | FieldValue():
                raise NoTypedFormError("it needs a product of tensors that has no usual sign")
        return self.rules[type(node)](m)  # The rest are their own adjoints.

    def _across_a_dot(self, slot: int, other: sp.Expr, m: sp.Expr, own_rank: int) -> sp.Expr:
        """The multiplier of one operand of A·B."""
        if rank(other) == 1:
            return self.outer(m, other) if slot == 0 else self.outer(other, m)
        if own_rank == 1:
            return self._contracted(*((other, m) if slot == 0 else (m, other)), rank(m))
        if rank(other) > 2:
            raise NoTypedFormError("it needs a product of tensors that has no usual sign")
        turned = self.transpose(other)
        return self.dot(m, turned) if slot == 0 else self.dot(turned, m)

    def _contracted(self, first: sp.Expr, second: sp.Expr, count: int) -> sp.Expr:
        """The sum over the last `count` indices of the first, and the first of the second."""
        if count == 1:
            return self.dot(first, second)

        def twice(direction: sp.Expr) -> sp.Expr:
            if isinstance(direction, nodes.Gradient) and rank(direction) == 3:
                return self.slope_product(direction.args[0], second)
            if isinstance(direction, nodes.Outer) and rank(direction.args[1]) == 2:
                return direction.args[0] * self.inner(direction.args[1], second)
            raise NoTypedFormError("it needs a product of tensors that has no usual sign")

        return termwise(twice, first)

    def _divergence(self, m: sp.Expr) -> sp.Expr:
        """∇·M, with ∇·(a ⊗ B) opened as (a·∇)B + (∇·a) B, and ∇·∇A apart as ΔA."""
        apart, together = [], []
        for term in sp.Add.make_args(m):
            factor, direction = directed(term)
            is_constant = not self.varies(factor)
            if isinstance(direction, nodes.Outer) and rank(direction.args[0]) == 1 and is_constant:
                a, b = direction.args
                apart += [factor * self.dot(a, self.grad(b)), factor * self.div(a) * b]
            elif not self.div(term).has(nodes.Divergence(self.split(term)[1])):
                apart.append(self.div(term))
            else:
                together.append(term)
        return sp.Add(*apart, self.div(sp.Add(*together)))

    def _unit(self, index: Sequence[sp.Expr]) -> sp.Expr:
        """The vector or tensor whose only entry is a 1 at this `index`."""
        if not index:
            return sp.S.One
        axes = range(len(self.space.coordinates))
        return nodes.Stack(*(self._unit(index[1:]) if k == index[0] else 0 for k in axes))

    def _convolved_back(self, kernel: sp.Expr, m: sp.Expr) -> sp.Expr:
        """The convolution with K̄(−x). That of a vector kernel is taken entry by entry."""
        space = self.space
        if rank(kernel) > 1:
            raise NoTypedFormError("a kernel is a tensor")
        if not kernel.has(nodes.Typed):
            return self.convolve(space.reflected(conjugate(kernel)), m)
        re, im = lowered(kernel, space)
        terms = []
        for index in product(range(len(space.coordinates)), repeat=rank(kernel)):
            entry = space.explicit(re(*index)) - sp.I * space.explicit(im(*index))
            part = self.component(m, *index) if index else m
            terms.append(self.convolve(space.reflected(entry), part))
        return sp.Add(*terms)


@cache
def _order(node: sp.Expr) -> tuple[object, ...]:
    return size(node), sp.default_sort_key(node)


def _outer_slope(node: sp.Expr, slot: int) -> sp.Expr:
    """The derivative of a power or a function by one operand, in which it is holomorphic."""
    args = operands(node)
    stand_ins = [x if x.is_number else sp.Dummy(real=True) for x in args]
    slope = derivative(rebuild(node, stand_ins), stand_ins[slot])
    return substitute(slope, dict(zip(stand_ins, args, strict=True)))


def _holds_a_field(expr: sp.Expr) -> bool:
    return expr.has(AppliedUndef, Labelled) or rank(expr) > 0


def _with_constants_spread(term: sp.Expr) -> sp.Expr:
    """A constant times one bracket, term by term."""
    rest, constant = sp.sift(sp.Mul.make_args(term), _holds_a_field, binary=True)
    if len(rest) != 1 or not rest[0].is_Add:
        return term
    return sp.Add(*(_with_constants_spread(sp.Mul(*constant, x)) for x in rest[0].args))


def _terms(expr: sp.Expr) -> int:
    return len(sp.Add.make_args(expr))


def count_fields(expr: sp.Expr) -> int:
    """How often a field or a label is printed in `expr`."""
    return sum(isinstance(x, FieldValue | Labelled | AppliedUndef) for x in visible(expr))


def _gathered(expr: sp.Expr) -> sp.Expr:
    """`expr` with one coefficient for each product of fields, and no constant inside a bracket."""
    groups: dict[sp.Expr, list[sp.Expr]] = {}
    for term in sp.Add.make_args(expr):
        factors = sp.Mul.make_args(term)
        if len(factors) > 1:
            factors = [y for x in factors for part in _factored(x) for y in sp.Mul.make_args(part)]
        rest, constant = sp.sift(factors, _holds_a_field, binary=True)
        groups.setdefault(complexes.product(rest), []).append(sp.Mul(*constant))
    return sp.Add(*(sp.Mul(tidy(sp.Add(*constants)), rest) for rest, constants in groups.items()))


def _factored(factor: sp.Expr) -> tuple[sp.Expr, ...]:
    """A bracket apart from what its terms share, unless that is only one term's denominator."""
    shared, rest = common_factor(factor)
    numbers = [term.as_coeff_Mul()[0] for term in sp.Add.make_args(factor)]
    is_uneven = len({number.is_Integer for number in numbers}) > 1
    return (factor,) if is_uneven else (shared, rest)
