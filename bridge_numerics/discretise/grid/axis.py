"""Fields, and formulas in the radius r, on the axis and beyond it."""

from functools import lru_cache

import jax.numpy as jnp
import sympy as sp
from jax import Array


def odd_about_axis(padded: Array, ghosts: int) -> Array:
    """`padded`, with its first `ghosts` layers as the negative images of the cells after them."""
    cells = padded[ghosts:]
    return jnp.concatenate([-cells[:ghosts][::-1], cells])


@lru_cache(maxsize=1024)
def is_singular_on_axis(expr: sp.Expr, radius: sp.Symbol) -> bool:
    """Whether `expr` divides by something that vanishes at r = 0, or takes its logarithm."""
    divisors = [power.base for power in expr.atoms(sp.Pow) if not power.exp.is_positive]
    arguments = [each.args[0] for each in expr.atoms(sp.log)]
    return any(x.has(radius) and x.xreplace({radius: sp.S.Zero}) == 0 for x in divisors + arguments)


def continued_across_axis(expr: sp.Expr, radius: sp.Symbol) -> sp.Expr:
    """`expr` with |r| under each root and logarithm, which a negative radius would make NaN."""

    def needs_magnitude(node: sp.Basic) -> bool:
        is_root = isinstance(node, sp.Pow) and not node.exp.is_integer
        return (is_root or isinstance(node, sp.log)) and node.args[0].has(radius)

    def with_magnitude(node: sp.Expr) -> sp.Expr:
        operand = node.args[0].xreplace({radius: sp.Abs(radius, evaluate=False)})
        return node.func(operand, *node.args[1:], evaluate=False)

    return expr.replace(needs_magnitude, with_magnitude)
