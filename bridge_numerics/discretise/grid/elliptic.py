"""Solve A p = r for an operator that couples each cell to its nearest neighbours.

    A = −∇·(m ∇)/γ_u + 1/(γ_v w)

It is factored by multifrontal Cholesky elimination, in the order of a nested dissection. On n²
cells the factors hold about n² log n numbers, and take n³ operations.
"""

from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy import sparse

from bridge_numerics.compiling import stored
from bridge_numerics.discretise.actuation import LinearMap
from bridge_numerics.discretise.grid.dissection import Level, dissection
from bridge_numerics.discretise.grid.sparsity import Sparsity, taken


class Factors(eqx.Module):
    """For each front [[LLᵀ, Bᵀ], [B, ·]] of each level, the panel [L⁻¹; −BL⁻ᵀL⁻¹].

    The product L⁻ᵀL⁻¹ would lose all accuracy beside a vacuum, so it is never formed alone.
    """

    panels: tuple[Any, ...]
    sparsity: Sparsity = eqx.field(static=True)

    def __call__(self, right: Array) -> Array:
        levels, passed, halfway = dissection(self.sparsity), jnp.zeros((0, 0)), []
        for level, panel in zip(levels, self.panels, strict=True):
            count = level.own.shape[1]
            front = taken(right, np.hstack([level.own, 0 * level.border + len(right)]), 0.0)
            for half, places in zip(level.halves, level.places, strict=True):
                width = passed.shape[1]
                index = np.where(places < width, half[:, None] * width + places, passed.size)
                front += taken(passed.ravel(), index, 0.0)
            reduced = jnp.einsum("bij,bj->bi", panel, front[:, :count])
            halfway.append(reduced[:, :count])
            passed = front[:, count:] + reduced[:, count:]

        known, solved = jnp.zeros(0), []
        for level, panel, own in zip(levels[::-1], self.panels[::-1], halfway[::-1], strict=True):
            border = taken(known.ravel(), level.above, 0.0)
            solved.append(jnp.einsum("bi,bij->bj", jnp.hstack([own, border]), panel))
            known = jnp.hstack([solved[-1], border])
        order = np.argsort(np.concatenate([level.own.ravel() for level in levels[::-1]]))
        return taken(jnp.concatenate([each.ravel() for each in solved]), order[: len(right)], 0.0)


def factor(operator: LinearMap, sparsity: Sparsity, singular: tuple[bool, ...]) -> Factors:
    """Factor `operator`. It annihilates a constant in each `singular` field, so a cell is tied."""
    responses, size = stored(jax.vmap(operator)(jnp.asarray(sparsity.seeds))), len(sparsity.colours)
    diagonal = responses[sparsity.colours, np.arange(size)].reshape(sparsity.fields, -1)
    strongest = np.arange(diagonal.shape[1]) == diagonal.argmax(axis=1, keepdims=True)
    diagonal += jnp.where(strongest & np.array(singular)[:, None], diagonal, 0.0)
    entries = jnp.concatenate([responses.ravel(), diagonal.ravel(), jnp.ones(1)])

    panels, updates = [], jnp.zeros((0, 0, 0))
    for level, sources in zip(dissection(sparsity), _sources(sparsity), strict=True):
        count, added = level.own.shape[1], _added(level, updates)
        columns = taken(entries, sources, 0.0) + added[:, :, :count]
        root = jax.lax.linalg.cholesky(columns[:, :count], symmetrize_input=False)
        identity = jnp.broadcast_to(np.eye(count), root.shape)
        inverse = solve_triangular(root, identity, lower=True)
        below = columns[:, count:] @ inverse.mT
        updates = added[:, count:, count:] - below @ below.mT
        panels.append(jnp.concatenate([inverse, -below @ inverse], axis=1))
    return Factors(tuple(panels), sparsity)


def _added(level: Level, updates: Array) -> Array:
    """What the halves of each front add to it, from their Schur complements."""
    halves, fronts, size = level.places.shape
    if not halves:
        return jnp.zeros((1, *[level.own.shape[1] + level.border.shape[1]] * 2))
    # Whole rows are far quicker to gather than entries, and the matrices are symmetric.
    rows = _rows(updates, level.halves, level.places).reshape(halves * fronts, size, -1)
    own = np.arange(halves * fronts).reshape(halves, fronts)
    return _rows(stored(rows.mT), own, level.places).sum(axis=0)


def _rows(matrices: Array, which: np.ndarray, places: np.ndarray) -> Array:
    """The rows at `places` of the matrices `which`. A place past the end gives zeros."""
    inside = places < matrices.shape[1]
    index = (which[..., None] * matrices.shape[1] + inside * places).astype(np.int32)
    rows = matrices.reshape(-1, matrices.shape[2]).at[index].get(mode="promise_in_bounds")
    return stored(rows * inside[..., None])


@lru_cache(maxsize=16)
def _sources(sparsity: Sparsity) -> list[np.ndarray]:
    """For each level, where the own columns of its fronts stand among the `entries` of `factor`."""
    (rows, columns), size = sparsity.entries(), len(sparsity.colours)
    responses = (sparsity.colours.max() + 1) * size
    places = np.where(rows == columns, responses, sparsity.colours[columns] * size) + rows
    one, zero = responses + size, responses + size + 1
    lookup = sparse.csr_array((places - zero, (rows, columns)), shape=(size + 1, size + 1))
    found = []
    for level in dissection(sparsity):
        i, j = np.broadcast_arrays(
            np.hstack([level.own, level.border])[:, :, None], level.own[:, None]
        )
        sources = zero + lookup[i.ravel(), j.ravel()].reshape(i.shape)
        padding = (j == size) & np.eye(i.shape[1], i.shape[2], dtype=bool)
        found.append(np.where(padding, one, sources))
    return found
