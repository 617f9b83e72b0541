"""Solve A p = r for an operator that couples each cell to its nearest neighbours.

    A = −∇·(m ∇)/γ_u + 1/(γ_v w)

Cut into slabs along its longest axis, A is block tridiagonal, and is factored by block Cholesky
elimination. A periodic axis is folded first, so that its two ends lie in one slab.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from bridge_numerics.discretise.actuation import LinearMap
from bridge_numerics.discretise.grid.sparsity import Sparsity

_SMALLEST_SLAB = 16


class _Slabs(NamedTuple):
    """Each unknown's slab and place in it, and the unknown at each place, which is d if none."""

    slab: np.ndarray
    place: np.ndarray
    unknown: np.ndarray


class Factors(eqx.Module):
    """For each slab, L⁻¹ for its Schur complement LLᵀ, and its coupling to the slab before.

    The product L⁻ᵀL⁻¹ would lose all accuracy beside a vacuum, so it is never formed. The coupling
    is kept by its diagonals, which lie at `offsets` from the main one.
    """

    inverses: Any
    couplings: Any
    sparsity: Sparsity = eqx.field(static=True)
    offsets: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, right: Array) -> Array:
        slabs, count = _slabs(self.sparsity), len(self.inverses)

        def solved(k: Array, values: Array) -> Array:
            half = jnp.sum(self.inverses[k] * values, axis=1)
            return jnp.sum(self.inverses[k] * half[:, None], axis=0)

        def forward(k: Array, rows: Array) -> Array:
            fill = _coupled(self.couplings[k], self.offsets, rows[k - 1])
            return rows.at[k].set(solved(k, rows[k] - fill))

        def backward(passed: Array, rows: Array) -> Array:
            k = count - 2 - passed
            pairs = zip(self.couplings[k + 1], self.offsets, strict=True)
            fill = sum(jnp.roll(diagonal * rows[k + 1], offset) for diagonal, offset in pairs)
            return rows.at[k].set(rows[k] - solved(k, fill + jnp.zeros_like(rows[k])))

        rows = jax.lax.fori_loop(0, count, forward, jnp.append(right, 0.0)[slabs.unknown])
        return jax.lax.fori_loop(0, count - 1, backward, rows)[slabs.slab, slabs.place]


def factor(operator: LinearMap, sparsity: Sparsity, grounded: tuple[bool, ...]) -> Factors:
    """Factor `operator`. It annihilates a constant in each `grounded` field, so a cell is tied."""
    slabs, (rows, columns) = _slabs(sparsity), sparsity.entries(most_axes=1)
    responses, size = jax.vmap(operator)(jnp.asarray(sparsity.seeds)), len(sparsity.colours)
    diagonal = responses[sparsity.colours, np.arange(size)].reshape(sparsity.fields, -1)
    strongest = np.arange(diagonal.shape[1]) == diagonal.argmax(axis=1, keepdims=True)
    ground = jnp.where(strongest & np.array(grounded)[:, None], diagonal, 0.0)

    def gathered(chosen: np.ndarray, shape: tuple[int, ...], index: np.ndarray) -> Array:
        sources = np.full(shape, responses.size)
        row, column = rows[chosen], columns[chosen]
        sources[slabs.slab[row], index, slabs.place[row]] = sparsity.colours[column] * size + row
        return jnp.append(responses, 0.0)[sources]

    (count, width), apart = slabs.unknown.shape, slabs.slab[rows] - slabs.slab[columns]
    blocks = gathered(apart == 0, (count, width, width), slabs.place[columns[apart == 0]])
    blocks += jnp.append(ground, 1.0)[slabs.unknown][:, :, None] * np.eye(width)
    shifts = (slabs.place[columns] - slabs.place[rows])[apart == 1] % width
    distinct, index = np.unique(shifts, return_inverse=True)
    couplings = gathered(apart == 1, (count, len(distinct), width), index)
    offsets = tuple(distinct.tolist())

    def eliminate(before: Array, slab: tuple[Array, Array]) -> tuple[Array, Array]:
        half = _coupled(slab[1], offsets, before)
        root = jnp.linalg.cholesky(slab[0] - half.T @ half)
        return (solve_triangular(root, jnp.eye(width), lower=True),) * 2

    inverses = jax.lax.scan(eliminate, jnp.zeros((width, width)), (blocks, couplings))[1]
    return Factors(inverses, couplings, sparsity, offsets)


def _coupled(diagonals: Array, offsets: tuple[int, ...], values: Array) -> Array:
    """The coupling times `values`, along their last axis."""
    pairs = zip(diagonals, offsets, strict=True)
    return sum((d * jnp.roll(values, -offset, -1) for d, offset in pairs), jnp.zeros_like(values))


@lru_cache(maxsize=16)
def _slabs(sparsity: Sparsity) -> _Slabs:
    axis = int(np.argmax(sparsity.shape))
    layer, cells = (
        np.indices((sparsity.fields, *sparsity.shape))[1 + axis].ravel(),
        sparsity.shape[axis],
    )
    if sparsity.periodic[axis]:
        layer = np.minimum(layer, cells - 1 - layer)
    slab = layer // -(-_SMALLEST_SLAB // np.sum(layer == 0))
    order, sizes = np.argsort(slab, kind="stable"), np.bincount(slab)
    place = np.empty_like(slab)
    place[order] = np.arange(len(slab)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    unknown = np.full((len(sizes), sizes.max()), len(slab))
    unknown[slab, place] = np.arange(len(slab))
    return _Slabs(slab, place, unknown)
