"""Read a local linear operator's matrix from its response to well-separated impulses.

This is the colouring method of Curtis, Powell and Reid. The matrix is kept by its diagonals, so a
product with it is a few shifted multiplications, whatever the model.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from bridge_numerics.compiling import stored


@dataclass(frozen=True)
class Sparsity:
    """An operator on flat arrays (`fields`, *`shape`) that couples cells within `radius`.

    The radius counts steps from cell to cell, along one axis at a time. An operator that is not
    local has a radius of None.
    """

    fields: int
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    radius: int | None

    @cached_property
    def offsets(self) -> np.ndarray:
        """A row for each neighbour of a cell. No two are the same cell of a short periodic axis."""
        radius = self.radius or 0
        reaches = [
            range(-min(radius, (n - 1) // (1 + wraps)), min(radius, n // (1 + wraps)) + 1)
            for n, wraps in zip(self.shape, self.periodic, strict=True)
        ]
        return np.array([x for x in itertools.product(*reaches) if sum(map(abs, x)) <= radius])

    @property
    def colours(self) -> np.ndarray:
        """A number for each unknown. No row of the matrix holds two unknowns of one colour."""
        return _colours(self)

    @property
    def seeds(self) -> np.ndarray:
        """One sum of impulses for each colour."""
        return 1.0 * (self.colours == np.arange(self.colours.max() + 1)[:, None])

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the matrix's entries."""
        layout = _layout(self)
        inside = layout.columns >= 0
        rows = np.broadcast_to(layout.rows, inside.shape)[inside & layout.own]
        return rows, layout.columns[inside & layout.own]

    def banded(self, responses: Array) -> "Banded":
        """The operator that gives these `responses` to the seeds."""
        layout, size = _layout(self), responses.shape[1]
        sources = self.colours[layout.columns] * size + layout.rows
        sources = np.where(layout.columns < 0, responses.size, sources)
        return Banded(taken(stored(responses).ravel(), sources, 0.0), self)


class Banded(eqx.Module):
    """A matrix, or one for each step. `diagonals` is (..., fields in, offsets, fields out, places).

    The places are the cells in one row, with ghosts on periodic axes and a margin at each end.
    """

    diagonals: Any
    sparsity: Sparsity = eqx.field(static=True)

    def __call__(self, vectors: Array) -> Array:
        """The product with `vectors`, (..., d)."""
        values, pairs = self._on_places(vectors), enumerate(_layout(self.sparsity).shifts)
        return self._on_cells(
            sum(
                self._shifted(self.diagonals[..., field, k, :, :], 0)
                * self._shifted(values[..., field : field + 1, :], shift)
                for k, shift in pairs
                for field in range(self.sparsity.fields)
            )
        )

    def transposed(self, vectors: Array) -> Array:
        """The product of the transpose with `vectors`."""
        values, pairs = self._on_places(vectors), enumerate(_layout(self.sparsity).shifts)
        return self._on_cells(
            sum(
                self._shifted(self.diagonals[..., k, field, :], -shift)
                * self._shifted(values[..., field : field + 1, :], -shift)
                for k, shift in pairs
                for field in range(self.sparsity.fields)
            )
        )

    def scaled(self, rows: Array, columns: Array) -> "Banded":
        """This matrix between two diagonal ones, which are constant over each field."""
        rows, columns = (x.reshape(self.sparsity.fields, -1)[:, :1] for x in (rows, columns))
        return Banded(self.diagonals * (columns[:, None, None] * rows), self.sparsity)

    def mismatch(self, vector: np.ndarray, product: Array) -> Array:
        """How far `product` is from this matrix times `vector`, and the size of the terms."""
        layout = _layout(self.sparsity)
        terms = self.diagonals * (vector[layout.columns] * layout.own)
        missed = self._on_cells(self._shifted(terms.sum(axis=(0, 1)), 0)) - product
        return jnp.stack([jnp.abs(missed).max(), jnp.abs(terms).max() + 1e-300])

    def diagonal(self) -> np.ndarray:
        """The main diagonal, (..., fields, *grid)."""
        layout, fields = _layout(self.sparsity), np.arange(self.sparsity.fields)
        own = np.asarray(self.diagonals)[..., fields, layout.shifts.index(0), fields, :]
        return own[..., layout.own].reshape(*own.shape[:-1], *self.sparsity.shape)

    def matrix(self) -> Any:
        """The block-diagonal sparse matrix of all the steps."""
        layout, (rows, columns) = _layout(self.sparsity), self.sparsity.entries()
        values = np.asarray(self.diagonals)[..., (layout.columns >= 0) & layout.own]
        size = len(self.sparsity.colours)
        firsts = size * np.arange(values.size // len(rows))[:, None]
        places = ((firsts + rows).ravel(), (firsts + columns).ravel())
        matrix = sparse.csr_array((values.ravel(), places), shape=(size * len(firsts),) * 2)
        matrix.eliminate_zeros()
        return matrix

    def _on_places(self, vectors: Array) -> Array:
        layout, batch = _layout(self.sparsity), (*vectors.shape[:-1], self.sparsity.fields)
        values = vectors.reshape(*batch, *self.sparsity.shape)
        values = jnp.pad(values, [(0, 0)] * len(batch) + [(n, n) for n in layout.ghosts], "wrap")
        margin = jnp.zeros((*batch, layout.margin))
        return stored(jnp.concatenate([margin, stored(values).reshape(*batch, -1), margin], -1))

    def _shifted(self, values: Array, shift: int) -> Array:
        margin = _layout(self.sparsity).margin
        return values[..., margin + shift : values.shape[-1] - margin + shift]

    def _on_cells(self, values: Any) -> Array:
        ghosts, shape = _layout(self.sparsity).ghosts, self.sparsity.shape
        grid = stored(values).reshape(*values.shape[:-1], *np.add(shape, np.multiply(2, ghosts)))
        inside = (slice(g, g + n) for g, n in zip(ghosts, shape, strict=True))
        return grid[..., *inside].reshape(*values.shape[:-2], -1)


def taken(values: Array, index: np.ndarray, beyond: float) -> Array:
    """`values`[`index`], where an index one past the end gives `beyond`."""
    extended = stored(jnp.append(values, beyond))
    return stored(extended.at[index.astype(np.int32)].get(mode="promise_in_bounds"))


class _Layout(NamedTuple):
    """The row and the column (−1 if none) of each entry of the diagonals.

    A place is a cell's `own` unless it is a ghost. `shifts` are the offsets, counted in places.
    """

    rows: np.ndarray
    columns: np.ndarray
    own: np.ndarray
    shifts: list[int]
    ghosts: list[int]
    margin: int


@lru_cache(maxsize=16)
def _layout(sparsity: Sparsity) -> _Layout:
    shape, offsets, count = sparsity.shape, sparsity.offsets, int(np.prod(sparsity.shape))
    ghosts = np.abs(offsets).max(axis=0) * sparsity.periodic
    padded, sides = shape + 2 * ghosts, np.array(shape)[:, None]
    shifts = offsets @ np.append(np.cumprod(padded[:0:-1])[::-1], 1)
    cells, margin = np.indices(padded).reshape(len(shape), -1) - ghosts[:, None], abs(shifts).max()
    wraps = np.array(sparsity.periodic)[:, None]

    def numbered(at: np.ndarray, wraps: Any) -> np.ndarray:
        inside = (wraps | (at == at % sides)).all(axis=0)
        numbers = np.where(inside, np.ravel_multi_index(tuple(at), shape, "wrap"), -1)
        return np.pad(numbers, margin, constant_values=-1)

    firsts = count * np.arange(sparsity.fields)[:, None]
    others = np.array([numbered(cells + offset[:, None], wraps) for offset in offsets])[:, None]
    columns = np.where(others < 0, -1, firsts[:, None, None] + 0 * firsts + others)
    rows, own = firsts + numbered(cells, wraps).clip(0), numbered(cells, False) >= 0
    return _Layout(rows, columns, own, shifts.tolist(), ghosts.tolist(), int(margin))


@lru_cache(maxsize=16)
def _colours(sparsity: Sparsity) -> np.ndarray:
    """The fewest colours of the form (i + a j + ...) mod n, or else those of a box's cells."""
    shape, offsets = np.array(sparsity.shape), sparsity.offsets
    colours = np.zeros((), int)
    for cells, periodic, width in zip(
        shape, sparsity.periodic, np.ptp(offsets, axis=0) + 1, strict=True
    ):
        starts = np.arange(0, cells, width)
        if periodic:  # Runs of at least the width also keep colours apart round the ends.
            starts = np.linspace(0, cells, max(1, cells // width) + 1).astype(int)[:-1]
        own = np.arange(cells) - starts[np.searchsorted(starts, np.arange(cells), "right") - 1]
        colours = np.add.outer(colours * (own.max() + 1), own)
    for count in range(len(offsets), min(colours.max() + 1, 2 * len(offsets))):
        factors = np.array([(1, *x) for x in np.ndindex(*[count] * (len(shape) - 1))])
        closed = ~(factors * shape * sparsity.periodic % count).any(axis=1)
        distinct = np.diff(np.sort(factors @ offsets.T % count, axis=1), axis=1).all(axis=1)
        if (closed & distinct).any():
            chosen = factors[np.argmax(closed & distinct)]
            colours = np.tensordot(chosen, np.indices(sparsity.shape), 1) % count
            break
    return np.add.outer((colours.max() + 1) * np.arange(sparsity.fields), colours).ravel()
