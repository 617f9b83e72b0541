"""Symmetric block-tridiagonal systems, by block Cholesky elimination."""

import jax
import jax.numpy as jnp
from jax import Array

from bridge_numerics.optimise.action import Curvature
from bridge_numerics.small_matrices import product, solve_block


def solve_definite(matrix: Curvature, right: Array) -> Array:
    """The solution, (nodes, d). It holds NaN if and only if `matrix` is not positive definite."""
    size = right.shape[1]
    upper = jnp.concatenate([matrix.upper, jnp.zeros((1, size, size))])

    def eliminate(fill: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        diagonal, coupling, column = row
        both = jnp.concatenate([coupling, (column - fill[:, size])[:, None]], axis=1)
        solved = solve_block(diagonal - fill[:, :size], both)
        return product(coupling.T, solved), solved

    def substitute(later: Array, solved: Array) -> tuple[Array, Array]:
        value = solved[:, size] - jnp.sum(solved[:, :size] * later, axis=1)
        return value, value

    rows = (matrix.diagonal, upper, right)
    _, reduced = jax.lax.scan(eliminate, jnp.zeros((size, size + 1)), rows)
    return jax.lax.scan(substitute, jnp.zeros(size), reduced, reverse=True)[1]
