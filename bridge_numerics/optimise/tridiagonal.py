"""Symmetric block-tridiagonal systems, by block elimination."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from bridge_numerics.optimise.action import Curvature

# Up to this size, written-out arithmetic beats a call into LAPACK by a factor of ten.
_LARGEST_UNROLLED = 4


def solve_definite(matrix: Curvature, right: Array) -> Array:
    """The solution, (nodes, d). It holds NaN if and only if `matrix` is not positive definite."""
    size = right.shape[1]
    upper = jnp.concatenate([matrix.upper, jnp.zeros((1, size, size))])

    def eliminate(fill: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        diagonal, coupling, column = row
        both = jnp.concatenate([coupling, (column - fill[:, size])[:, None]], axis=1)
        solved = _solve_block(diagonal - fill[:, :size], both)
        return _product(coupling.T, solved), solved

    def substitute(later: Array, solved: Array) -> tuple[Array, Array]:
        value = solved[:, size] - jnp.sum(solved[:, :size] * later, axis=1)
        return value, value

    rows = (matrix.diagonal, upper, right)
    _, reduced = jax.lax.scan(eliminate, jnp.zeros((size, size + 1)), rows)
    return jax.lax.scan(substitute, jnp.zeros(size), reduced, reverse=True)[1]


def _solve_block(block: Array, right: Array) -> Array:
    size = len(block)
    if size > _LARGEST_UNROLLED:
        return cho_solve((jnp.linalg.cholesky(block), True), right)
    rows = list(jnp.concatenate([block, right], axis=1))
    for index in range(size):
        pivot = rows[index][index]
        unit = rows[index] / jnp.where(pivot > 0, pivot, jnp.nan)
        rows = [
            unit if other == index else row - row[index] * unit for other, row in enumerate(rows)
        ]
    return jnp.stack(rows)[:, size:]


def _product(left: Array, right: Array) -> Array:
    if len(left) > _LARGEST_UNROLLED:
        return left @ right
    return sum((left[:, [k]] * right[k] for k in range(1, len(left))), left[:, :1] * right[0])
