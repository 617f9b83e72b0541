"""Differentiation of real expressions, with a bound on how far they may grow.

SymPy's own `diff` treats whatever it cannot prove real as complex, so |∂ₓφ| or |log x| would gain
real and imaginary parts. It also revisits shared subexpressions, and has no limit.
"""

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.interface import Operator
from bridge_theory.errors import InputError

MAX_SIZE = 400_000
MAX_WORK = 150_000

# Evaluating these means comparing or conjugating their arguments, which is slow and gains nothing.
_HELD = (sp.Abs, sp.sign, sp.Heaviside, sp.DiracDelta, sp.Max, sp.Min)


class Call(NamedTuple):
    """An undefined function, differentiated `orders` times in each slot, at `arguments`."""

    function: sp.FunctionClass
    orders: tuple[int, ...]
    arguments: tuple[sp.Expr, ...]


def as_call(node: sp.Basic) -> Call | None:
    """`node` as a `Call`, if it is f(...), a `Derivative` of that, or a `Subs` of one."""
    if isinstance(node, AppliedUndef):
        return Call(node.func, (0,) * len(node.args), node.args)
    if isinstance(node, sp.Subs) and (inner := as_call(node.expr)):
        at = dict(zip(node.variables, node.point, strict=True))
        return inner._replace(arguments=tuple(arg.xreplace(at) for arg in inner.arguments))
    if isinstance(node, sp.Derivative) and isinstance(node.expr, AppliedUndef):
        return _differentiated_call(node)
    return None


@lru_cache(maxsize=4096)  # The value function has an argument for each of many coordinates.
def _differentiated_call(node: sp.Derivative) -> Call | None:
    arguments, variables = node.expr.args, node.variables
    if all(x in arguments and _alone(x, arguments) for x in variables):
        return Call(node.expr.func, tuple(variables.count(x) for x in arguments), arguments)
    return None


@lru_cache(maxsize=4096)
def from_call(call: Call) -> sp.Expr:
    """The form in which SymPy itself writes `call`."""
    slots = [
        _slot(index) if order and not _alone(argument, call.arguments) else argument
        for index, (order, argument) in enumerate(zip(call.orders, call.arguments, strict=True))
    ]
    along = [(slot, order) for slot, order in zip(slots, call.orders, strict=True) if order]
    value = call.function(*slots).diff(*along) if along else call.function(*slots)
    moved = [pair for pair in zip(slots, call.arguments, strict=True) if pair[0] != pair[1]]
    return sp.Subs(value, *zip(*moved, strict=True)) if moved else value


def operands(node: sp.Basic) -> tuple[sp.Basic, ...]:
    """What `node` is applied to. For U′(φ) that is φ, however SymPy stores it."""
    call = as_call(node)
    return call.arguments if call else node.args


def rebuild(node: sp.Basic, args: Sequence[sp.Basic]) -> sp.Expr:
    """`node`, applied to new `operands`."""
    if tuple(args) == operands(node):
        return node
    if call := as_call(node):
        return from_call(call._replace(arguments=tuple(args)))
    if isinstance(node, sp.Sum | sp.Integral):
        return unevaluated(node.func, *args)
    return _held(node.func, *args) if isinstance(node, _HELD) else node.func(*args)


def unevaluated(kind: type, body: sp.Expr, *limits: sp.Basic) -> sp.Expr:
    """A `Sum` or an `Integral`. SymPy's own folds each Piecewise outwards, in exponential time."""
    if body == 0:
        return sp.S.Zero
    result = sp.Expr.__new__(kind, body, *limits)
    result.is_commutative = True
    return result


def substitute(expr: sp.Expr, values: Mapping[sp.Basic, sp.Basic]) -> sp.Expr:
    """Replace subexpressions all at once. Unlike `xreplace`, this is safe inside U′(φ)."""
    done = dict(values)

    def visit(node: sp.Basic) -> sp.Basic:
        if node not in done:
            done[node] = rebuild(node, [visit(arg) for arg in operands(node)])
        return done[node]

    return visit(expr)


def regular_value(expr: sp.Expr, values: Mapping[sp.Basic, sp.Basic]) -> sp.Expr | None:
    """`expr` at `values`, or None if it may be infinite or undefined there."""
    try:
        value = substitute(expr, values)
    except (TypeError, ValueError):  # An undefined value was compared with another.
        return None
    singular = value.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.AccumBounds)
    return None if singular or any(x.base == 0 for x in value.atoms(sp.Pow)) else value


def size(expr: sp.Basic) -> int:
    """How many nodes `expr` has when it is written out."""

    @cache
    def visit(node: sp.Basic) -> int:
        return 1 + sum(map(visit, operands(node)))

    return visit(expr)


def bounded(expr: sp.Expr) -> sp.Expr:
    """`expr`, unless it is too long to be of use."""
    if size(expr) > MAX_SIZE:
        raise _too_long()
    return expr


def derivative(expr: sp.Expr, *variables: sp.Expr) -> sp.Expr:
    """∂/∂variable for each in turn. A variable may be any node; other operators are constant."""
    for variable in variables:
        expr = bounded(_Differentiator(variable).of(expr))
    return expr


def gradient(expr: sp.Expr, variables: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """∂expr/∂x for each symbol x. Each visits only the terms that hold it."""
    terms: dict[sp.Symbol, list[sp.Expr]] = {}
    for term in sp.Add.make_args(expr):
        for x in term.free_symbols:
            terms.setdefault(x, []).append(term)
    return [derivative(sp.Add(*terms[x]), x) if x in terms else sp.S.Zero for x in variables]


class _Differentiator:
    def __init__(self, variable: sp.Expr) -> None:
        self.variable = variable
        self.done: dict[sp.Basic, sp.Expr] = {variable: sp.S.One}
        self.work = 0

    def of(self, node: sp.Expr) -> sp.Expr:
        if node not in self.done:
            self.done[node] = self.compute(node)
        return self.done[node]

    def compute(self, node: sp.Expr) -> sp.Expr:
        if node.is_Atom or isinstance(node, Operator):
            return sp.S.Zero
        if node.is_Add:
            return sp.Add(*map(self.of, node.args))
        if isinstance(node, sp.Piecewise):
            return sp.Piecewise(*((self.of(value), where) for value, where in node.args))
        if isinstance(node, sp.Integral) and not sp.Tuple(*node.limits).has(self.variable):
            jumps = (where for each in node.atoms(sp.Piecewise) for _, where in each.args)
            if any(where.has(self.variable) for where in jumps):  # A moving jump adds a term.
                return sp.Derivative(node, self.variable)
            return unevaluated(sp.Integral, self.of(node.function), *node.limits)
        if not (node.is_Mul or node.is_Pow or node.is_Function or as_call(node)):
            return node.diff(self.variable)
        inner = [(index, self.of(arg)) for index, arg in enumerate(operands(node))]
        inner = [(index, value) for index, value in inner if value != 0]
        self.work += len(inner) * len(node.args)
        if self.work > MAX_WORK:
            raise _too_long()
        return sp.Add(*(_joined(sp.Mul(*_outer(node, k), value)) for k, value in inner))


def _outer(node: sp.Expr, index: int) -> Sequence[sp.Expr]:
    """The factors of the derivative of `node` with respect to one operand."""
    if call := as_call(node):
        orders = tuple(order + (slot == index) for slot, order in enumerate(call.orders))
        return [from_call(call._replace(orders=orders))]
    argument, others = node.args[index], node.args[:index] + node.args[index + 1 :]
    if node.is_Mul:
        return others
    if node.is_Pow:
        return [node, sp.log(node.base)] if index else [node.exp, node.base ** (node.exp - 1)]
    if isinstance(node, sp.Max | sp.Min):
        lead = argument - _held(node.func, *others)
        return [_held(sp.Heaviside, lead if isinstance(node, sp.Max) else -lead)]
    if isinstance(node, sp.Abs):
        return [_held(sp.sign, argument)]
    if isinstance(node, sp.sign | sp.Heaviside):
        return [sp.Integer(2 if isinstance(node, sp.sign) else 1), _held(sp.DiracDelta, argument)]
    return [node.fdiff(index + 1)]


def _joined(product: sp.Expr) -> sp.Expr:
    """Write x sgn x as |x|, and max(0, x) step(x) as max(0, x), so that no x δ(x) follows."""
    factors = sp.Mul.make_args(product)
    for jump in factors:
        if not isinstance(jump, sp.sign | sp.Heaviside):
            continue
        x = jump.args[0]
        for base, power in (factor.as_base_exp() for factor in factors):
            if not (power.is_Number and power >= 1):
                continue
            if isinstance(jump, sp.sign) and power.is_Integer and base in (x, -x):
                return product / (jump * base) * _held(sp.Abs, x) * (1 if base == x else -1)
            ramp = {sp.Max: {0, x}, sp.Min: {0, -x}}.get(type(base))
            if isinstance(jump, sp.Heaviside) and set(base.args) == ramp:
                return product / jump
    return product


def _held(function: sp.FunctionClass, *args: sp.Basic) -> sp.Expr:
    return function(*args, evaluate=all(arg.is_number for arg in args))


def _alone(argument: sp.Expr, arguments: Sequence[sp.Expr]) -> bool:
    """Whether `Derivative` can name this slot by what stands in it."""
    simple = isinstance(argument, sp.Symbol | AppliedUndef)
    return simple and sum(other.has(argument) for other in arguments) == 1


@cache
def _slot(index: int) -> sp.Dummy:
    return sp.Dummy(f"xi_{index + 1}", real=True)


def _too_long() -> InputError:
    return InputError(
        "a derivative of this model is too long to write out. Lower the order of its "
        "derivatives, shorten its longest product, or state a part as an abstract function."
    )
