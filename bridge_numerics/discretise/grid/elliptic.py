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

from bridge_numerics.compiling import stored
from bridge_numerics.discretise.actuation import LinearMap
from bridge_numerics.discretise.grid.sparsity import Sparsity, taken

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
        slabs, offsets = _slabs(self.sparsity), self.offsets

        def forward(before: Array, slab: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, coupling, row = slab
            return ((inverse @ (row - _coupled(coupling, offsets, before))) @ inverse,) * 2

        def backward(fill: Array, slab: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, coupling, row = slab
            solved = row - (inverse @ fill) @ inverse
            pairs = zip(coupling, offsets, strict=True)
            return sum((jnp.roll(d * solved, offset) for d, offset in pairs), 0 * row), solved

        factors, rows = (self.inverses, self.couplings), _reordered(right, slabs.unknown)
        rows = jax.lax.scan(forward, jnp.zeros_like(rows[0]), (*factors, rows))[1]
        rows = jax.lax.scan(backward, jnp.zeros_like(rows[0]), (*factors, rows), reverse=True)[1]
        return _reordered(rows.ravel(), slabs.slab * rows.shape[1] + slabs.place)


def _reordered(values: Array, index: np.ndarray) -> Array:
    if np.array_equal(index.ravel(), np.arange(len(values))):
        return values.reshape(index.shape)
    return taken(values, index, 0.0)


def factor(operator: LinearMap, sparsity: Sparsity, singular: tuple[bool, ...]) -> Factors:
    """Factor `operator`. It annihilates a constant in each `singular` field, so a cell is tied."""
    slabs, (rows, columns) = _slabs(sparsity), sparsity.entries()
    responses, size = stored(jax.vmap(operator)(jnp.asarray(sparsity.seeds))), len(slabs.slab)
    diagonal = responses[sparsity.colours, np.arange(size)].reshape(sparsity.fields, -1)
    strongest = np.arange(diagonal.shape[1]) == diagonal.argmax(axis=1, keepdims=True)
    ground = jnp.where(strongest & np.array(singular)[:, None], diagonal, 0.0)

    def gathered(chosen: np.ndarray, shape: tuple[int, ...], index: np.ndarray) -> Array:
        sources = np.full(shape, responses.size)
        row, column = rows[chosen], columns[chosen]
        sources[slabs.slab[row], index, slabs.place[row]] = sparsity.colours[column] * size + row
        return taken(responses.ravel(), sources, 0.0)

    (count, width), apart = slabs.unknown.shape, slabs.slab[rows] - slabs.slab[columns]
    blocks = gathered(apart == 0, (count, width, width), slabs.place[columns[apart == 0]])
    blocks += taken(ground.ravel(), slabs.unknown, 1.0)[:, :, None] * np.eye(width)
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
