"""Measures of an expression's length, by which every search is bounded."""

import math
from functools import cache

import sympy as sp

from bridge_theory.calculus.derivatives import operands
from bridge_theory.calculus.operators import Named, Total

LONGEST_RESULT = 12_000  # Nodes. A longer formula is of no use even to a program.
_MOST_MONOMIALS = 120  # SymPy cancels and factors a fraction of this many within milliseconds.
_COUNTLESS = 10**4  # Counting stops here.


def printed_size(expr: sp.Basic) -> int:
    """How many nodes are printed, with a label as one."""
    if isinstance(expr, Named | sp.core.function.AppliedUndef):
        return 1
    return 1 + sum(map(printed_size, expr.args[1:2] if isinstance(expr, Total) else operands(expr)))


def is_small(expr: sp.Expr) -> bool:
    """Whether `expr`, over a common denominator and multiplied out, surely has few terms."""

    @cache
    def count(node: sp.Expr) -> tuple[int, int]:
        if node.is_Pow and node.exp.is_Integer:
            top, bottom = (math.comb(n + abs(int(node.exp)) - 1, n - 1) for n in count(node.base))
            return (top, bottom) if node.exp > 0 else (bottom, top)
        if not (node.is_Add or node.is_Mul):
            return 1, 1
        parts = [count(arg) for arg in node.args]
        bottom = math.prod(b for _, b in parts)
        tops = (
            sum(a * bottom // b for a, b in parts)
            if node.is_Add
            else math.prod(a for a, _ in parts)
        )
        return min(tops, _COUNTLESS), min(bottom, _COUNTLESS)

    return sum(count(expr)) <= _MOST_MONOMIALS
