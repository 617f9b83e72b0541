"""Turn SymPy expressions into graphs, whether they hold compact operators or are written out.

Sums over bodies and integrals over a variable are unrolled. A vector is a tuple of nodes.
"""

import functools
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus import operators
from bridge_theory.checking.reference import elementary, graph
from bridge_theory.checking.reference.differentiation import tangent
from bridge_theory.checking.reference.graph import ONE, ZERO, Node, Op, UndecidedError
from bridge_theory.checking.reference.spaces import Space

Value = Any  # A node, or a tuple of them.
Function = Callable[[Sequence[Node], Sequence[int]], Node]  # Of its arguments, and their orders.

# Subexpressions that one `Lowering` may visit, which bounds its time to a few seconds.
_MOST_VISITS = 200_000
# Sine waves in an abstract function. With two, no derivative is a multiple of another.
_WAVES = 2

_FLAT: dict[type, Callable[..., Any]] = {
    sp.StrictGreaterThan: np.greater,
    sp.GreaterThan: np.greater_equal,
    sp.StrictLessThan: np.less,
    sp.LessThan: np.less_equal,
    sp.Eq: np.equal,
    sp.Ne: np.not_equal,
    sp.And: lambda *parts: functools.reduce(np.logical_and, parts),
    sp.Or: lambda *parts: functools.reduce(np.logical_or, parts),
    sp.Not: np.logical_not,
    sp.Xor: lambda *parts: functools.reduce(np.logical_xor, parts),
    sp.ITE: np.where,
    sp.sign: np.sign,
    sp.floor: np.floor,
    sp.ceiling: np.ceil,
    sp.KroneckerDelta: np.equal,
    sp.Heaviside: lambda x, middle=0.5: np.heaviside(x, middle),
    sp.DiracDelta: lambda x, order=0: np.zeros_like(x),
}
_RECIPROCALS = {
    sp.cot: sp.tan,
    sp.sec: sp.cos,
    sp.csc: sp.sin,
    sp.coth: sp.tanh,
    sp.sech: sp.cosh,
    sp.csch: sp.sinh,
}


def abstract_function(name: str, args: Sequence[Node], orders: Sequence[int]) -> Node:
    """A derivative of the smooth positive function that stands for an undefined one."""
    terms = [ZERO if any(orders) else graph.constant(1.5)]
    for amplitude, phase, slopes in _waves(name, tuple(args)):
        factor = math.prod(slopes[slot] ** order for slot, order in enumerate(orders) if order)
        terms.append(graph.smooth("sin", phase, sum(orders)) * (amplitude * factor))
    return graph.tagged(graph.CALL, terms)


@functools.lru_cache(maxsize=64)
def _waves(name: str, args: tuple[Node, ...]) -> list[tuple[float, Node, list[float]]]:
    generator, found = np.random.default_rng(zlib.crc32(name.encode())), []
    for _ in range(_WAVES):
        amplitude, shift, *slopes = generator.uniform(0.5, 1.3, 2 + len(args)).tolist()
        phase = graph.add(x * slope for x, slope in zip(args, slopes, strict=True)) + 4 * shift
        found.append((amplitude / 2.5, phase, slopes))
    return found


class Lowering:
    """Graphs for the expressions of one `space`.

    `bound` replaces symbols or whole subexpressions, and `functions` gives undefined functions a
    meaning by name. Any other symbol is a leaf under its name.
    """

    def __init__(
        self,
        space: Space,
        bound: Mapping[sp.Basic, Value] | None = None,
        functions: Mapping[str, Function] | None = None,
    ) -> None:
        self.space, self.bound, self.functions = space, dict(bound or {}), dict(functions or {})
        self._done: dict[sp.Basic, Value] = space.symbols | self.bound
        self._visits = [0]

    def __call__(self, expr: sp.Basic) -> Value:
        """The node of a scalar, or the nodes of a vector."""
        if expr not in self._done:
            self._visits[0] += 1
            if self._visits[0] > _MOST_VISITS:
                raise UndecidedError("it is too long to evaluate")
            self._done[expr] = self._lower(sp.S(expr))
        return self._done[expr]

    def vector(self, expr: sp.Basic) -> tuple[Node, ...]:
        """The components of a vector, which may be written as 0."""
        found = self(expr)
        return (ZERO,) * self.space.dimension if found is ZERO else found

    def where(self, bound: Mapping[sp.Basic, Value]) -> "Lowering":
        """The same, with more replacements."""
        inner = Lowering(self.space, self.bound | dict(bound), self.functions)
        inner._visits = self._visits
        return inner

    def _lower(self, expr: Any) -> Value:
        if expr.is_Symbol:
            return graph.leaf(expr.name)
        if expr is sp.true or expr is sp.false:
            return ONE if expr else ZERO
        if expr.is_Atom:
            value = complex(expr)
            return graph.constant(value if value.imag else value.real)
        if expr.is_Add:
            return self._sum([self(arg) for arg in expr.args])
        if expr.is_Mul:
            return functools.reduce(_times, map(self, expr.args))
        if expr.is_Pow:
            return self._power(*expr.args)
        if isinstance(expr, AppliedUndef):
            return self._call(expr, [0] * len(expr.args))
        if isinstance(expr, sp.Derivative):
            return self._derivative(expr)
        if isinstance(expr, sp.Subs):
            return self.where(dict(zip(expr.variables, map(self, expr.point), strict=True)))(
                expr.expr
            )
        if isinstance(expr, sp.Sum | sp.Integral):
            return self._total(expr.args[0], expr.args[1:], isinstance(expr, sp.Sum), True)
        if isinstance(expr, sp.Tuple | operators.Vector):
            return tuple(map(self, expr.args))
        if isinstance(expr, sp.Piecewise):
            return self._piecewise(expr.args)
        found = self._operator(expr)
        return self._function(expr) if found is None else found

    def _sum(self, terms: Sequence[Value]) -> Value:
        terms = [term for term in terms if term is not ZERO]
        if terms and isinstance(terms[0], tuple):
            return tuple(map(graph.add, zip(*terms, strict=True)))
        if all(term.op is Op.CONSTANT and term.detail.real.is_integer() for term in terms):
            return graph.constant(sum(term.detail for term in terms))  # Such as a body's index.
        return graph.add(terms)

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Node:
        value = self(base)
        if isinstance(value, tuple):
            return graph.dot(value, value) ** (float(exponent) / 2)
        if exponent.is_number and exponent.is_real:
            return value ** float(exponent)
        return graph.smooth("exp", self(exponent) * graph.smooth("log", value))

    def _piecewise(self, pieces: Sequence[Any]) -> Value:
        if not pieces:
            return graph.constant(math.nan)
        (value, where), rest = pieces[0].args, pieces[1:]
        condition = self(where)
        if condition.op is Op.CONSTANT:
            return self(value) if condition.detail else self._piecewise(rest)
        return graph.select(condition, self(value), self._piecewise(rest))

    def _operator(self, expr: sp.Expr) -> Value | None:
        space, args = self.space, expr.args
        match expr:
            case operators.Named():
                return self(args[1])
            case operators.Grad():
                return space.grad(self(args[0]))
            case operators.Div():
                return space.div(self.vector(args[0]))
            case operators.Laplacian():
                return space.div(space.grad(self(args[0])))
            case operators.Dot():
                products = map(graph.multiply, self.vector(args[0]), self.vector(args[1]))
                return graph.tagged(graph.SCALAR_PRODUCT, products)
            case operators.Partial():
                return space.partial(self(args[0]), self(args[1]))
            case operators.DomainIntegral():
                return graph.integral(self(args[0]))
            case operators.Convolve():
                return graph.convolve(self(args[0]), self(args[1]), space.axes)
            case operators.WallIntegral():
                side = space.side_at(self(args[2]), self(args[3]))
                if args[0] == 1:
                    return graph.integral(self(args[1]), side)
                return graph.convolve(self(args[0]), self(args[1]), space.axes, side)
            case operators.Total():
                return self._total(args[1], args[3:], args[0].name.startswith(r"\sum"))
        return None

    def _function(self, expr: sp.Expr) -> Node:
        kind = type(expr)
        if not isinstance(expr, sp.Function | sp.Max | sp.Min | sp.logic.boolalg.Boolean):
            raise UndecidedError(f"it holds a {kind.__name__}, which cannot be evaluated")
        if kind in _RECIPROCALS:
            return self(_RECIPROCALS[kind](*expr.args, evaluate=False)) ** -1
        args = [self(arg) for arg in expr.args]
        if kind in _FLAT:
            return _flat(_FLAT[kind], *args)
        if kind is sp.Abs:
            return args[0] * _flat(np.sign, args[0])
        if kind in (sp.Max, sp.Min):
            ahead = np.greater if kind is sp.Max else np.less
            return functools.reduce(lambda a, b: graph.select(_flat(ahead, a, b), a, b), args)
        if kind is sp.Mod:
            return self._sum([args[0], -args[1] * _flat(np.floor_divide, *args)])
        if kind is sp.atan2:  # The present angle, and the small one that is added to it.
            y, x = args
            y0, x0 = (graph.flat(np.positive, each) for each in args)
            turn = graph.smooth(sp.atan(elementary.ARGUMENT), (y * x0 - x * y0) / (x * x0 + y * y0))
            return graph.flat(np.arctan2, y, x) + turn
        if kind.__name__ in elementary.NAMES:
            return graph.smooth(kind.__name__, args[0])
        if not all(arg.is_number for arg in expr.args[:-1]):
            raise UndecidedError(f"it holds {kind.__name__} of several variables")
        return graph.smooth(kind(*expr.args[:-1], elementary.ARGUMENT), args[-1])

    def _call(self, call: sp.Expr, orders: Sequence[int]) -> Node:
        name, args = call.func.__name__, [self(arg) for arg in call.args]
        if name in self.functions:
            return self.functions[name](args, orders)
        found = self.space.call(name, args, orders)
        return abstract_function(name, args, orders) if found is None else found

    def _derivative(self, expr: sp.Derivative) -> Node:
        inner, variables = expr.expr, expr.variables
        if isinstance(inner, AppliedUndef) and all(inner.args.count(x) == 1 for x in variables):
            others = [arg for arg in inner.args if arg.args and arg not in variables]
            if not any(arg.has(*variables) for arg in others):
                return self._call(inner, [variables.count(arg) for arg in inner.args])
        if all(self(x).op is Op.COORDINATE for x in variables):
            return graph.partial(self(inner), *(self(x).detail for x in variables))
        steps = {x: graph.leaf(("step", x)) for x in variables}
        found = self.where({x: self(x) + step for x, step in steps.items()})(inner)
        for x in variables:
            (found,) = tangent([found], {steps[x]: ONE})
        return graph.replaced([found], dict.fromkeys(steps.values(), ZERO))[0]

    def _total(
        self, body: sp.Expr, limits: Sequence[Any], is_sum: bool, is_plain: bool = False
    ) -> Value:
        """SymPy's integral `is_plain`: it is over the coordinates, and not over the volume."""
        if not limits:
            return self(body)
        variable, *ends = limits[-1]
        if not ends:  # Over the whole domain, or over a wall if one coordinate is missing.
            if len(limits) != self.space.dimension:
                raise UndecidedError("it holds an integral with no limits")
            volume = self.space.weight if is_plain else ONE
            return graph.integral(self(body) if volume is ONE else self(body) / volume)
        low, high = map(self, ends)
        if not is_sum:
            rule = self.space.rule(variable.name, low, high)
        elif low.op is high.op is Op.CONSTANT:
            rule = [(graph.constant(k), ONE) for k in range(int(low.detail), int(high.detail) + 1)]
        else:
            raise UndecidedError("it holds a sum of unknown length")
        return self._sum(
            [
                _times(
                    weight,
                    self.where({variable: place})._total(body, limits[:-1], is_sum, is_plain),
                )
                for place, weight in rule
            ]
        )


def _times(first: Value, second: Value) -> Value:
    if isinstance(first, tuple):
        return tuple(part * second for part in first)
    return tuple(first * part for part in second) if isinstance(second, tuple) else first * second


def _flat(function: Callable[..., Any], *args: Node) -> Node:
    if all(arg.op is Op.CONSTANT for arg in args):
        return graph.constant(float(function(*(arg.detail for arg in args))))
    return graph.flat(function, *args)
