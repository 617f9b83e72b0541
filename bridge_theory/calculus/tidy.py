"""Shorten expressions in bounded time. Nothing here expands a long product or a high power."""

from collections.abc import Callable, Iterable
from functools import cache

import sympy as sp

from bridge_theory.calculus.derivatives import Operator, operands, rebuild, size

MAX_TERMS = 64
MAX_TIDIED_SIZE = 3000
_LONGEST_FACTORED = 60  # Nodes. SymPy may take minutes to factor a longer expression.


def spread(factor: sp.Expr, expr: sp.Expr) -> sp.Expr:
    """factor · expr, term by term."""
    return sp.Add(*(factor * term for term in sp.Add.make_args(expr)))


def expanded(expr: sp.Expr, limit: int = MAX_TERMS) -> sp.Expr | None:
    """`expr` with its products and whole powers multiplied out, or None beyond `limit` terms."""
    if expr.is_Pow and expr.base.is_Add and expr.exp.is_Integer and expr.exp > 1:
        parts = [expanded(expr.base, limit)] * min(int(expr.exp), limit + 1)
    elif expr.is_Add or expr.is_Mul:
        parts = [expanded(arg, limit) for arg in expr.args]
    else:
        return expr
    if any(part is None for part in parts) or len(parts) > limit:
        return None
    if expr.is_Add:
        return sp.Add(*parts)
    product = sp.S.One
    for part in parts:
        left, right = sp.Add.make_args(product), sp.Add.make_args(part)
        if len(left) * len(right) > limit:
            return None
        product = sp.Add(*(a * b for a in left for b in right))
    return product


def is_zero(expr: sp.Expr) -> bool:
    """Whether a bounded expansion proves that `expr` vanishes."""
    if expr == 0 or size(expr) > MAX_TIDIED_SIZE:
        return expr == 0
    expr = tidy(expr)
    return expanded(expr, 500) == 0 or expanded(expr.as_numer_denom()[0], 500) == 0


def common_factor(expr: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """What all the terms of `expr` share, a minus sign included, and the sum that is left."""
    content, primitive = expr.primitive() if expr.is_Add else (expr, sp.S.One)
    if not expr.is_Add or not primitive.is_Add:
        return expr, sp.S.One
    powers = [_powers(term) for term in primitive.args]
    shared = {}
    for base in powers[0]:
        exponents = [each.get(base, 0) for each in powers]
        if min(exponents) > 0 or max(exponents) < 0:
            shared[base] = min(exponents, key=abs)
    sign = -1 if all(term.could_extract_minus_sign() for term in primitive.args) else 1
    # By exponents, not by division: SymPy leaves exp(a + b)/exp(a + b) as two exponentials.
    left = (
        sp.Mul(sign, term.as_coeff_Mul()[0], *(b ** (e - shared.get(b, 0)) for b, e in own.items()))
        for term, own in zip(primitive.args, powers, strict=True)
    )
    return sp.Mul(sign, content, *(base**e for base, e in shared.items())), sp.Add(*left)


def even_signs(expr: sp.Expr) -> sp.Expr:
    """`expr` with one choice of sign inside even powers, so that (a − b)² and (b − a)² merge."""

    def rule(node: sp.Expr) -> sp.Expr:
        even = (node.is_Pow and node.exp.is_even) or isinstance(node, sp.Abs)
        if isinstance(node, sp.sign) and node.args[0].could_extract_minus_sign():
            return -rebuild(node, [-node.args[0]])
        if even and node.args[0].is_Add and node.args[0].could_extract_minus_sign():
            return rebuild(node, [-node.args[0], *node.args[1:]])
        return node

    return _bottom_up(expr, rule)


def tidy(expr: sp.Expr) -> sp.Expr:
    """The shortest of a few rearrangements of each sum. Operators are left as they are."""
    return expr if size(expr) > MAX_TIDIED_SIZE else _bottom_up(expr, _shorter)


def factored(expr: sp.Expr) -> sp.Expr:
    """`tidy`, or the factors of a short expression if they are shorter."""
    if size(expr) > _LONGEST_FACTORED or expr.has(Operator):
        return tidy(expr)
    return min(tidy(expr), sp.factor(expr), key=size)


def collected(expr: sp.Expr, keeps: Callable[[sp.Expr], bool]) -> sp.Expr:
    """`expr` with one tidy coefficient for each product of the factors that `keeps` selects."""
    groups: dict[sp.Expr, list[sp.Expr]] = {}
    for term in sp.Add.make_args(expr):
        kept, rest = sp.sift(sp.Mul.make_args(term), lambda x: bool(keeps(x)), binary=True)
        groups.setdefault(sp.Mul(*kept), []).append(sp.Mul(*rest))
    return sp.Add(*(_product([tidy(sp.Add(*rest)), kept]) for kept, rest in groups.items()))


def _bottom_up(expr: sp.Expr, rule: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    @cache
    def visit(node: sp.Expr) -> sp.Expr:
        if node.is_Atom or isinstance(node, Operator) or not isinstance(node, sp.Expr):
            return node
        if rule is _shorter and not (node.is_Add or node.is_Mul):
            return node  # The inside of a function or of a power stays as the user wrote it.
        return rule(rebuild(node, [visit(arg) for arg in operands(node)]))

    return visit(expr)


def _shorter(node: sp.Expr) -> sp.Expr:
    if node.is_Mul:
        return _product(node.args)
    if not node.is_Add:
        return node
    forms = [node] if (flat := expanded(node)) is None else [node, flat]
    forms += [sp.Mul(*common_factor(form)) for form in forms]
    return min(forms, key=size)


def _product(factors: Iterable[sp.Expr]) -> sp.Expr:
    """A product in which no bracket keeps a factor common to its terms."""
    return sp.Mul(*(part for factor in factors for part in common_factor(factor)))


def _powers(term: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """Each base in `term` with its rational exponent, leaving out the numerical coefficient."""
    powers: dict[sp.Expr, sp.Expr] = {}
    for factor in sp.Mul.make_args(term.as_coeff_Mul()[1]):
        base, exponent = factor.args if factor.is_Pow and factor.exp.is_Rational else (factor, 1)
        powers[base] = powers.get(base, sp.S.Zero) + exponent
    return powers


def exponent_of(base: sp.Expr, product: sp.Expr) -> sp.Rational:
    """The rational power of `base` that is a factor of `product`, which may be zero."""
    powers = (factor.as_base_exp() for factor in sp.Mul.make_args(product))
    return sp.Add(*(power for each, power in powers if each == base and power.is_Rational))
