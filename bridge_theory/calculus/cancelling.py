"""Open ∇ and ∇· by the chain and product rules, where that lets terms cancel."""

from collections.abc import Collection

import sympy as sp

from bridge_theory.calculus.derivatives import Operator, derivative, operands, rebuild, size
from bridge_theory.calculus.operators import Div, Dot, Grad, Laplacian
from bridge_theory.calculus.tidy import collected, expanded
from bridge_theory.calculus.variation import VectorCalculus, leaves, scalar_and_direction

_LARGEST = 600  # Nodes. Nothing longer is likely to shrink.


def cancelled(expr: sp.Expr, space: VectorCalculus, fields: Collection[sp.Expr]) -> sp.Expr | None:
    """A form of `expr`, without labels, that is shorter because ρ ∇log ρ and the like cancel."""
    plain = space.compact(expr)
    if size(plain) > _LARGEST:
        return None
    forms = (_Opening(space, fields, divergences).of(plain) for divergences in (False, True))
    best = min((collected(form, lambda x: x.has(Operator)) for form in forms), key=size)
    shorter = size(best) < size(plain) and _count(best, fields) < _count(plain, fields)
    regular = size(best) < 1.3 * size(plain) and _singular(plain, fields) > _singular(best, fields)
    return best if shorter or regular else None


class _Opening:
    """Expands gradients, dot products and, on request, divergences."""

    def __init__(
        self, space: VectorCalculus, fields: Collection[sp.Expr], divergences: bool
    ) -> None:
        self.space, self.fields, self.divergences = space, fields, divergences

    def of(self, node: sp.Expr) -> sp.Expr:
        if not node.has(Operator):
            return node
        args = [self.of(arg) for arg in operands(node)]
        if isinstance(node, Grad):
            return self.gradient(args[0])
        if isinstance(node, Dot):
            left, right = map(sp.Add.make_args, args)
            return sp.Add(*(self.space.dot(a, b) for a in left for b in right))
        if isinstance(node, Div | Laplacian):
            flux = args[0] if isinstance(node, Div) else self.gradient(args[0])
            return sp.Add(*map(self.divergence, sp.Add.make_args(flux)))
        return _flat(rebuild(node, args))

    def gradient(self, scalar: sp.Expr) -> sp.Expr:
        """The chain rule. What holds no field stays whole, so that ∇V is kept."""
        moving, given = sp.sift(
            sp.Add.make_args(scalar), lambda x: x.has(*self.fields), binary=True
        )
        terms = [self.space.grad(sp.Add(*given))]
        for term in moving:
            inner = [x for x in dict.fromkeys(leaves(term)) if self.space.varies(x)]
            if term.xreplace(dict.fromkeys(inner, sp.Dummy())).has(*self.space.coordinates):
                terms.append(self.space.grad(term))
            else:
                terms += [derivative(term, x) * self.space.grad(x) for x in inner]
        return _flat(sp.Add(*terms))

    def divergence(self, flux: sp.Expr) -> sp.Expr:
        if not self.divergences or flux == 0:
            return self.space.div(flux)
        factor, direction = scalar_and_direction(flux)
        slopes = sp.Add.make_args(self.gradient(factor))
        along = (self.space.dot(slope, direction) for slope in slopes)
        return _flat(factor * self.space.div(direction) + sp.Add(*along))


def _flat(expr: sp.Expr) -> sp.Expr:
    flat = expanded(expr) if isinstance(expr, sp.Expr) else None
    return expr if flat is None else flat


def _count(expr: sp.Expr, fields: Collection[sp.Expr]) -> int:
    return sum(map(expr.count, fields))


def _singular(expr: sp.Expr, fields: Collection[sp.Expr]) -> bool:
    """Whether `expr` takes the logarithm of a field, or divides by one."""
    poles = (x.base for x in expr.atoms(sp.Pow) if x.exp.is_negative)
    return any(x.has(*fields) for x in (*poles, *expr.atoms(sp.log)))
