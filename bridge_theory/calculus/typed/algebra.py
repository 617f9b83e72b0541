"""Normal forms of typed expressions: the identities of vector and tensor algebra.

Scalar factors come out of products, constants come out of derivatives, and a transpose moves
inwards until it meets a tensor that is symmetric or antisymmetric. A bracket stays whole.
"""

from collections.abc import Callable
from functools import partial

import sympy as sp

from bridge_theory.calculus.derivatives import operands
from bridge_theory.calculus.tidy import common_factor, spread
from bridge_theory.calculus.typed import complexes, nodes
from bridge_theory.calculus.typed.derived import Labelled, SlopeProduct, is_leaf, rewritten
from bridge_theory.calculus.typed.nodes import FieldValue, is_complex, rank
from bridge_theory.calculus.variation import VectorCalculus

_IDENTITY = nodes.IdentityTensor()
# Each acts on every entry of its operand alike. The value is the slot of that operand.
_ENTRYWISE = {nodes.Laplace: 0, nodes.PartialDerivative: 0, nodes.Integrated: 0}
_ENTRYWISE |= {nodes.Convolution: 1}


def directed(value: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """A vector or a tensor as a scalar factor, and what that multiplies."""
    ranked, scalars = sp.sift(sp.Mul.make_args(value), lambda x: rank(x) > 0, binary=True)
    direction = sp.Mul(*ranked)
    if not direction.is_Add:
        return sp.Mul(*scalars), direction
    shared, rest = common_factor(direction)
    if rank(shared):
        factor, direction = directed(shared)
        return sp.Mul(*scalars, factor, rest), direction
    sign = -1 if rest.could_extract_minus_sign() else 1
    return sp.Mul(sign, shared, *scalars), sign * rest


def termwise(rule: Callable[[sp.Expr], sp.Expr], value: sp.Expr) -> sp.Expr:
    """A `rule` that is linear over scalars, applied to the direction of each term."""
    terms = []
    for term in sp.Add.make_args(value) if value != 0 else ():
        factor, direction = directed(term)
        terms.append(factor * (termwise(rule, direction) if direction.is_Add else rule(direction)))
    return sp.Add(*terms)


class TypedAlgebra:
    """Each method takes its operands in normal form, and gives its result in it."""

    def __init__(self, space: VectorCalculus) -> None:
        self.space = space
        self.rules: dict[type, Callable[..., sp.Expr]] = {
            nodes.Contraction: self.dot,
            nodes.Inner: self.inner,
            nodes.Outer: self.outer,
            nodes.Cross: self.cross,
            nodes.Transposed: self.transpose,
            nodes.TraceOf: self.trace,
            nodes.SymmetricTraceless: self.symmetric_traceless,
            nodes.Component: self.component,
            nodes.Gradient: self.grad,
            nodes.Divergence: self.div,
            nodes.Convolution: self.convolve,
            nodes.Integrated: self.integral,
            nodes.SquaredNorm: complexes.squared_norm,
            SlopeProduct: lambda a, b, *_: self.slope_product(a, b),
            sp.conjugate: complexes.conjugate,
            sp.re: complexes.real_part,
            sp.im: complexes.imaginary_part,
            sp.Mul: lambda *factors: complexes.product(factors),
        }
        for kind in (nodes.Laplace, nodes.PartialDerivative, nodes.Curl, nodes.PlaneCurl):
            self.rules[kind] = partial(self.differential, kind)

    def normal(self, expr: sp.Expr) -> sp.Expr:
        """Any typed expression in normal form."""
        return rewritten(expr, self.applied)

    def applied(self, node: sp.Expr) -> sp.Expr:
        """The same for a node whose operands are in normal form."""
        if isinstance(node, sp.Abs) and is_complex(node.args[0]):
            return sp.sqrt(complexes.squared_norm(node.args[0]))
        if isinstance(node, nodes.Stack | Labelled) and not any(x != 0 for x in _values(node)):
            return sp.S.Zero
        rule = next((self.rules[x] for x in type(node).__mro__ if x in self.rules), None)
        return node if rule is None else rule(*node.args)

    def varies(self, expr: sp.Basic) -> bool:
        """Whether `expr` depends on the place. In a round domain, every direction does."""
        if isinstance(expr, nodes.Integrated):
            return False
        if isinstance(expr, nodes.Stack) and self.space.geometry.is_round:
            return True
        return self.space.varies(expr) if is_leaf(expr) else any(map(self.varies, operands(expr)))

    def split(self, term: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """The scalar factor of `term` that is constant in space, and the rest."""
        factors = sp.Mul.make_args(term)
        rest, constant = sp.sift(factors, lambda x: bool(self.varies(x) or rank(x)), binary=True)
        return sp.Mul(*constant), sp.Mul(*rest)

    # Products.

    def dot(self, first: sp.Expr, second: sp.Expr) -> sp.Expr:
        """A·B. A product of several tensors is nested to the left."""
        if 0 in (first, second):
            return sp.S.Zero
        (f, a), (g, b) = directed(first), directed(second)
        return complexes.product([f, g, self._dot(a, b)])

    def inner(self, first: sp.Expr, second: sp.Expr) -> sp.Expr:
        """The sum of the products of like entries, at any rank."""
        if 0 in (first, second) or rank(first) == 0:
            return complexes.product([first, second])
        (f, a), (g, b) = directed(first), directed(second)
        return complexes.product([f, g, self._dot(a, b) if rank(a) == 1 else self._inner(a, b)])

    def outer(self, first: sp.Expr, second: sp.Expr) -> sp.Expr:
        """A ⊗ B, which is the plain product if either is a scalar."""
        if 0 in (rank(first), rank(second)):
            return complexes.product([first, second])
        (f, a), (g, b) = directed(first), directed(second)
        return complexes.product([f, g, nodes.Outer(a, b)])

    def cross(self, first: sp.Expr, second: sp.Expr) -> sp.Expr:
        """a × b, in the order given."""
        if 0 in (first, second):
            return sp.S.Zero
        (f, a), (g, b) = directed(first), directed(second)
        return sp.S.Zero if a == b else complexes.product([f, g, nodes.Cross(a, b)])

    def slope_product(self, first: sp.Expr, second: sp.Expr) -> sp.Expr:
        """(∇A):B."""
        if 0 in (first, second):
            return sp.S.Zero
        (f, a), (g, b) = self.split(first), directed(second)
        return f * g * SlopeProduct(a, b, *self.space.coordinates)

    def _dot(self, a: sp.Expr, b: sp.Expr) -> sp.Expr:
        ranks = rank(a), rank(b)
        if _IDENTITY in (a, b):
            return b if a == _IDENTITY else a
        if isinstance(a, nodes.Outer):
            return self.outer(a.args[0], self.dot(a.args[1], b))
        if isinstance(b, nodes.Outer):
            return self.outer(self.dot(a, b.args[0]), b.args[1])
        if ranks == (1, 1) and a == complexes.conjugate(b):
            return complexes.squared_norm(a)
        if ranks == (1, 1):
            return nodes.Contraction(*sorted((a, b), key=sp.default_sort_key))
        if ranks == (2, 2) and isinstance(b, nodes.Contraction) and rank(b.args[0]) == 2:
            return self.dot(self.dot(a, b.args[0]), b.args[1])
        if ranks == (2, 1) and isinstance(a, nodes.Transposed):
            return nodes.Contraction(b, a.args[0])
        if ranks == (1, 2) and not self.transpose(b).has(nodes.Transposed):
            return self.dot(self.transpose(b), a)
        return nodes.Contraction(a, b)

    def _inner(self, a: sp.Expr, b: sp.Expr) -> sp.Expr:
        if a == complexes.conjugate(b):
            return complexes.squared_norm(a)
        for x, y in ((a, b), (b, a)) if rank(a) == 2 else ():
            if x == _IDENTITY:
                return self.trace(y)
            if isinstance(x, nodes.SymmetricTraceless) and self.is_nematic(y):
                return self.inner(x.args[0], y)
            if isinstance(x, nodes.Transposed) and not self.transpose(y).has(nodes.Transposed):
                return self.inner(x.args[0], self.transpose(y))
            if self.transpose(x) == x and self.transpose(y) == -y:
                return sp.S.Zero
        return nodes.Inner(*sorted((a, b), key=sp.default_sort_key))

    # Tensors of rank 2.

    def transpose(self, value: sp.Expr) -> sp.Expr:
        """Aᵀ."""
        return termwise(self._transpose, value)

    def trace(self, value: sp.Expr) -> sp.Expr:
        """tr A."""
        return termwise(self._trace, value)

    def symmetric_traceless(self, value: sp.Expr) -> sp.Expr:
        """One projection, of those terms that are not symmetric and traceless with the others."""
        terms = [x for x in sp.Add.make_args(value) if x != 0 and directed(x)[1] != _IDENTITY]
        kept, rest = [], []
        for term in terms:
            if self.trace(term) == 0 and self.transpose(term) in terms:
                kept.append(term)
            else:
                rest.append(termwise(self._unturned, term))
        if (left := sp.Add(*rest)) != 0:
            factor, direction = directed(left)
            kept.append(factor * nodes.SymmetricTraceless(direction))
        return sp.Add(*kept)

    def component(self, value: sp.Expr, *index: sp.Expr) -> sp.Expr:
        """One entry."""

        def entry(direction: sp.Expr) -> sp.Expr:
            if isinstance(direction, nodes.Stack):
                row = direction.args[index[0]]
                return self.component(row, *index[1:]) if index[1:] else row
            if isinstance(direction, FieldValue):
                parts = direction.components
                return -parts[0] if index == (1, 1) else parts[sum(index)]
            return nodes.Component(direction, *index)

        return termwise(entry, value)

    def _transpose(self, a: sp.Expr) -> sp.Expr:
        if isinstance(a, FieldValue | nodes.IdentityTensor | nodes.SymmetricTraceless):
            return a
        if isinstance(a, nodes.Transposed):
            return a.args[0]
        if isinstance(a, nodes.Outer):
            return nodes.Outer(*a.args[::-1])
        if isinstance(a, nodes.Contraction) and rank(a.args[0]) == 2:
            return self.dot(*map(self.transpose, a.args[::-1]))
        if isinstance(a, nodes.Stack):
            axes = range(len(a.args))
            rows = (nodes.Stack(*(self.component(a, j, i) for j in axes)) for i in axes)
            return self.normal(nodes.Stack(*rows))
        if (inner := _carried(a)) is not None:
            for sign in (1, -1):
                if self.transpose(inner) in (sign * inner, spread(sign, inner)):
                    return sign * a
        return nodes.Transposed(a)

    def _trace(self, a: sp.Expr) -> sp.Expr:
        if a == _IDENTITY:
            return sp.Integer(len(self.space.coordinates) + self.space.geometry.angles)
        if isinstance(a, nodes.Transposed):
            return self.trace(a.args[0])
        if isinstance(a, nodes.Gradient):
            return self.div(a.args[0])
        if isinstance(a, nodes.Outer):
            return self.dot(*a.args)
        if isinstance(a, nodes.Contraction) and rank(a.args[0]) == 2:
            return self.inner(self.transpose(a.args[0]), a.args[1])
        if isinstance(a, nodes.Stack):
            return sp.Add(*(self.component(a, i, i) for i in range(len(a.args))))
        inner = _carried(a)
        is_traceless = inner is not None and self.trace(inner) == 0
        if is_traceless or isinstance(a, FieldValue | nodes.SymmetricTraceless):
            return sp.S.Zero
        return nodes.TraceOf(a)

    def is_nematic(self, a: sp.Expr) -> bool:
        """Whether its form shows a tensor to be symmetric and traceless."""
        return self.transpose(a) == a and self.trace(a) == 0

    def _unturned(self, a: sp.Expr) -> sp.Expr:
        """One of A and Aᵀ, which have the same symmetric part."""
        turned = self.transpose(a)
        if turned == -a or a == _IDENTITY:
            return sp.S.Zero
        return min(a, turned, key=lambda x: (x.count(nodes.Transposed), directed(x)[1].sort_key()))

    # Derivatives and integrals.

    def differential(self, kind: type, value: sp.Expr, *axis: sp.Symbol) -> sp.Expr:
        """A derivative: term by term if that leaves no brackets, and of the whole otherwise."""
        terms = [self.split(term) for term in sp.Add.make_args(value) if self.varies(term)]
        if len(terms) == 1 and terms[0][1].is_Add:
            return terms[0][0] * self.differential(kind, terms[0][1], *axis)
        if len(terms) > 1 and not all(_is_simple(rest) for _, rest in terms):
            shared, whole = common_factor(sp.Add(*(c * rest for c, rest in terms)))
            constant, varying = self.split(shared)
            terms = [(constant, varying * whole)]
        return sp.Add(*(c * self._derivative(kind, rest, *axis) for c, rest in terms))

    def grad(self, value: sp.Expr) -> sp.Expr:
        """∇A."""
        return self.differential(nodes.Gradient, value)

    def div(self, value: sp.Expr) -> sp.Expr:
        """∇·A."""
        return self.differential(nodes.Divergence, value)

    def integral(self, value: sp.Expr) -> sp.Expr:
        """∫ A over the domain."""
        constant, rest = self.split(value)
        return sp.S.Zero if value == 0 else constant * nodes.Integrated(rest)

    def convolve(self, kernel: sp.Expr, value: sp.Expr) -> sp.Expr:
        """K ∗ A."""
        constant, rest = self.split(value)
        return sp.S.Zero if 0 in (kernel, value) else constant * nodes.Convolution(kernel, rest)

    def _derivative(self, kind: type, value: sp.Expr, *axis: sp.Symbol) -> sp.Expr:
        if axis:  # As y leaves ∂ₓ(yΛ).
            factors = sp.Mul.make_args(value)
            rest, level = sp.sift(factors, lambda x: bool(x.has(*axis) or rank(x)), binary=True)
            return sp.Mul(*level) * kind(sp.Mul(*rest), *axis) if rest else sp.S.Zero
        if kind is nodes.Divergence:
            factor, direction = directed(value)
            if direction == _IDENTITY:
                return self.grad(factor)
            if isinstance(value, nodes.Gradient):
                return nodes.Laplace(value.args[0])
            if isinstance(value, nodes.Transposed) and isinstance(value.args[0], nodes.Gradient):
                return self.grad(self.div(value.args[0].args[0]))
        return kind(value)


def _values(node: sp.Expr) -> tuple[sp.Expr, ...]:
    return (node.value,) if isinstance(node, Labelled) else node.args


def _is_simple(value: sp.Expr) -> bool:
    """Whether a derivative of it needs no brackets."""
    is_name = is_leaf(value) or isinstance(value, Labelled | sp.conjugate | nodes.Transposed)
    return is_name or bool(getattr(value, "differential_order", 0))


def _carried(a: sp.Expr) -> sp.Expr | None:
    """The tensor whose symmetry and trace `a` inherits, as ΔQ and v·∇Q do those of Q."""
    if isinstance(a, Labelled):
        return a.value
    if isinstance(a, nodes.Contraction) and isinstance(a.args[1], nodes.Gradient):
        return a.args[1].args[0] if rank(a.args[0]) == 1 else None
    if isinstance(a, nodes.Divergence):
        _, flux = directed(a.args[0])
        if isinstance(flux, nodes.Gradient | nodes.Outer) and rank(flux.args[-1]) == 2:
            return flux.args[-1]
    inner = a.args[_ENTRYWISE[type(a)]] if type(a) in _ENTRYWISE else None
    return inner if inner is not None and rank(inner) == 2 else None
