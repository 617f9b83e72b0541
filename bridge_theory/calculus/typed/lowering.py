"""The one pass that turns a typed expression into real components, in the real operators."""

from collections.abc import Callable, Sequence
from functools import reduce
from math import comb
from typing import NamedTuple

import sympy as sp

from bridge_theory.calculus.derivatives import bounded, operands, rebuild
from bridge_theory.calculus.typed import nodes
from bridge_theory.calculus.typed.nodes import FieldType, FieldValue, is_typed, rank
from bridge_theory.calculus.typed.tensors import Tensor, identity, scalar, zero
from bridge_theory.calculus.typed.vanishing import vanishes
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.errors import InputError

_Pair = tuple[sp.Expr, sp.Expr]

_LINEAR: dict[type, Callable[[Tensor], Tensor]] = {
    nodes.Gradient: Tensor.grad,
    nodes.Divergence: Tensor.div,
    nodes.Laplace: Tensor.laplacian,
    nodes.Curl: Tensor.curl,
    nodes.PlaneCurl: Tensor.curl,
    nodes.Transposed: Tensor.transpose,
    nodes.TraceOf: Tensor.trace,
    nodes.SymmetricTraceless: Tensor.symmetric_traceless,
}
_BILINEAR: dict[type, Callable[[Tensor, Tensor], Tensor]] = {
    nodes.Contraction: Tensor.dot,
    nodes.Inner: Tensor.inner,
    nodes.Outer: Tensor.outer,
    nodes.Cross: Tensor.cross,
    nodes.Convolution: Tensor.convolve,
}
# The real and imaginary parts of f(a + ib). The logarithm is its principal branch.
_FUNCTIONS: dict[type, Callable[[sp.Expr, sp.Expr], _Pair]] = {
    sp.exp: lambda a, b: (sp.exp(a) * sp.cos(b), sp.exp(a) * sp.sin(b)),
    sp.log: lambda a, b: (sp.log(a**2 + b**2) / 2, sp.atan2(b, a)),
    sp.sin: lambda a, b: (sp.sin(a) * sp.cosh(b), sp.cos(a) * sp.sinh(b)),
    sp.cos: lambda a, b: (sp.cos(a) * sp.cosh(b), -sp.sin(a) * sp.sinh(b)),
    sp.sinh: lambda a, b: (sp.sinh(a) * sp.cos(b), sp.cosh(a) * sp.sin(b)),
    sp.cosh: lambda a, b: (sp.cosh(a) * sp.cos(b), sp.sinh(a) * sp.sin(b)),
    sp.tan: lambda a, b: _over(sp.sin(2 * a), sp.sinh(2 * b), sp.cos(2 * a) + sp.cosh(2 * b)),
    sp.tanh: lambda a, b: _over(sp.sinh(2 * a), sp.sin(2 * b), sp.cosh(2 * a) + sp.cos(2 * b)),
    sp.Abs: lambda a, b: (sp.sqrt(a**2 + b**2), sp.S.Zero),
}


class Parts(NamedTuple):
    """The real and the imaginary part of a value."""

    re: Tensor
    im: Tensor


def lowered(expr: sp.Expr, space: VectorCalculus) -> Parts:
    """The parts of `expr`. What holds nothing typed is left as it was written."""
    rank(expr)
    return _Lowering(space).of(expr)


def components(expr: sp.Expr, kind: FieldType, space: VectorCalculus) -> tuple[sp.Expr, ...]:
    """The real components of `expr`, in the order of a field of this type.

    It is not tested for being of that type. Of a tensor they are its entries xx and xy.
    """
    re, im = lowered(expr, space) if expr != 0 else (zero(space, kind.rank),) * 2
    if kind is FieldType.COMPLEX:
        return re(), im()
    if kind is FieldType.SCALAR:
        return (re(),)
    row = (0,) * (kind.rank - 1)
    return tuple(re(*row, axis) for axis in range(len(space.coordinates)))


class _Lowering:
    def __init__(self, space: VectorCalculus) -> None:
        self.space = space
        self.done: dict[sp.Basic, Parts] = {}

    def of(self, expr: sp.Expr) -> Parts:
        if expr not in self.done:
            self.done[expr] = self.compute(expr)
            for part in self.done[expr]:
                bounded(sp.Tuple(*part.columns.values()))
        return self.done[expr]

    def compute(self, expr: sp.Expr) -> Parts:
        if not is_typed(expr):
            return self.real(Tensor(self.space, rank(expr), {(): expr}))
        if expr is sp.I:
            return self.number(sp.S.Zero, sp.S.One)
        if isinstance(expr, nodes.Typed):
            return self.node(expr)
        if isinstance(expr, sp.Piecewise):
            return self.piecewise(expr)
        if isinstance(expr, sp.Abs) and expr.args[0].is_Pow and expr.args[0].exp.is_even:
            base, exponent = expr.args[0].args  # |ψ²| is as smooth as |ψ|².
            return self.of(sp.Abs(base, evaluate=False) ** exponent)
        args = [self.of(arg) for arg in operands(expr)]
        if expr.is_Add:
            return reduce(lambda a, b: Parts(a.re + b.re, a.im + b.im), args)
        if expr.is_Mul:
            return reduce(lambda a, b: _product(Tensor.outer, a, b), args)
        if isinstance(expr, sp.conjugate):
            return Parts(args[0].re, args[0].im.scaled(sp.S.NegativeOne))
        if isinstance(expr, sp.re | sp.im):
            return self.real(args[0].re if isinstance(expr, sp.re) else args[0].im)
        return self.function(expr, [(arg.re(), arg.im()) for arg in args])

    def node(self, node: nodes.Typed) -> Parts:
        space, kind = self.space, type(node)
        if (expansion := node.expansion()) is not None:
            return self.real(zero(space, rank(node))) if expansion == 0 else self.of(expansion)
        if isinstance(node, FieldValue):
            return self.field(node)
        if kind is nodes.IdentityTensor:
            return self.real(identity(space))
        if kind is nodes.Stack:
            return self.joined(node.args, rank(node), lambda rows, i, *rest: rows[i](*rest))
        first = self.of(node.args[0])
        if kind in _BILINEAR:
            return _product(_BILINEAR[kind], first, self.of(node.args[1]))
        if kind is nodes.SquaredNorm:
            return self.real(first.re.inner(first.re) + first.im.inner(first.im))
        if kind is nodes.Component:
            return self.number(*(part(*map(int, node.args[1:])) for part in first))
        if kind is nodes.PartialDerivative:
            return Parts(*(x.mapped(lambda f: space.partial(f, node.args[1])) for x in first))
        if kind is nodes.Integrated:
            if rank(node) and space.geometry.is_round:
                raise InputError(
                    "the radial direction differs from place to place, so a vector or a tensor "
                    "is not integrated in a round domain. Integrate a component."
                )
            return Parts(*(part.mapped(space.integral) for part in first))
        return Parts(*map(_LINEAR[kind], first))

    def field(self, field: FieldValue) -> Parts:
        if field.type is FieldType.COMPLEX:
            return self.number(*field.components)
        if field.type is FieldType.VECTOR:
            return self.real(Tensor.of(self.space, 1, lambda i: field.components[i]))
        xx, xy = field.components
        return self.real(Tensor.of(self.space, 2, lambda i, j: ((xx, xy), (xy, -xx))[i][j]))

    def joined(self, values: Sequence[sp.Expr], order: int, entry: Callable[..., sp.Expr]) -> Parts:
        """The value of rank `order` with the entries `entry(tensors, *index)`, part by part."""
        if order > 1 and self.space.geometry.is_round:
            raise InputError(
                "a tensor in a round domain has entries along the angles too. Build it from "
                "identity, outer and grad, with any choice in a scalar factor."
            )
        nothing = self.real(zero(self.space, max(map(rank, values))))
        re, im = zip(*(nothing if x == 0 else self.of(x) for x in values), strict=True)
        return Parts(
            Tensor.of(self.space, order, lambda *at: entry(re, *at)),
            Tensor.of(self.space, order, lambda *at: entry(im, *at)),
        )

    def piecewise(self, expr: sp.Piecewise) -> Parts:
        values, conditions = zip(*expr.args, strict=True)
        tests = [self.condition(each) for each in conditions]

        def entry(choices: Sequence[Tensor], *at: int) -> sp.Expr:
            return sp.Piecewise(*zip((choice(*at) for choice in choices), tests, strict=True))

        return self.joined(values, rank(expr), entry)

    def condition(self, test: sp.Basic) -> sp.Basic:
        if not is_typed(test):
            return test
        if not test.is_Relational:
            return test.func(*map(self.condition, test.args))
        sides = [self.of(side) for side in test.args]
        if not all(vanishes(side.im(), self.space) for side in sides):
            raise InputError("this compares a complex value. Compare its Abs, re or im.")
        return test.func(*(side.re() for side in sides))

    def function(self, expr: sp.Expr, args: Sequence[_Pair]) -> Parts:
        """A power, or a function of scalars."""
        if isinstance(expr, sp.arg):
            return self.number(sp.atan2(*reversed(args[0])), sp.S.Zero)
        has_formula = expr.is_Pow or type(expr) in _FUNCTIONS
        if all(b == 0 if has_formula else vanishes(b, self.space) for _, b in args):
            return self.number(rebuild(expr, [a for a, _ in args]), sp.S.Zero)
        if not has_formula:
            raise InputError(
                f"{expr.func.__name__}() does not take a complex value. Give it the Abs, re or im."
            )
        return self.number(*(_power(*args) if expr.is_Pow else _FUNCTIONS[type(expr)](*args[0])))

    def number(self, re: sp.Expr, im: sp.Expr) -> Parts:
        return Parts(scalar(self.space, re), scalar(self.space, im))

    def real(self, value: Tensor) -> Parts:
        return Parts(value, zero(self.space, value.rank))


def _product(rule: Callable[[Tensor, Tensor], Tensor], first: Parts, second: Parts) -> Parts:
    """(a + ib)(c + id), for any bilinear `rule`."""
    (a, b), (c, d) = first, second
    return Parts(rule(a, c) + rule(b, d).scaled(sp.S.NegativeOne), rule(a, d) + rule(b, c))


def _power(base: _Pair, exponent: _Pair) -> _Pair:
    """(a + ib)^(p + iq): a polynomial or a ratio of two if it can be, else the principal value."""
    (a, b), (p, q) = base, exponent
    square = a**2 + b**2
    if q == 0 and p.is_Integer:
        n = abs(int(p))
        terms = [(-1) ** (k // 2) * comb(n, k) * a ** (n - k) * b**k for k in range(n + 1)]
        re, im = sp.Add(*terms[::2]), sp.Add(*terms[1::2])
        return (re, im) if p > 0 else _over(re, -im, square**n)
    angle = sp.atan2(b, a)
    modulus = square ** (p / 2) * sp.exp(-q * angle)
    phase = p * angle + q * sp.log(square) / 2
    return modulus * sp.cos(phase), modulus * sp.sin(phase)


def _over(re: sp.Expr, im: sp.Expr, divisor: sp.Expr) -> _Pair:
    return re / divisor, im / divisor
