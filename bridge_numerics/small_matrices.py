"""Products and Gauss-Jordan elimination for one dense block, written out when it is tiny."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

# Up to this size, written-out arithmetic beats a call into LAPACK by a factor of ten.
_LARGEST_UNROLLED = 4


def solve_block(block: Array, right: Array) -> Array:
    """`block`⁻¹ times the matrix `right`. It holds NaN unless `block` is positive definite."""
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


def product(left: Array, right: Array) -> Array:
    """The product of two matrices."""
    if len(right) > _LARGEST_UNROLLED:
        return left @ right
    return sum((left[:, [k]] * right[k] for k in range(1, len(right))), left[:, :1] * right[0])
