"""Read a local linear operator's matrix from its response to well-separated impulses.

This is the colouring method of Curtis, Powell and Reid.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Sparsity:
    """An operator on flat arrays (`fields`, *`shape`) that couples cells within `radius`.

    An operator that is not local has a radius of None.
    """

    fields: int
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    radius: int | None

    @cached_property
    def colours(self) -> np.ndarray:
        """A number for each unknown. No row of the matrix holds two unknowns of one colour."""
        colours, width = np.arange(self.fields), 2 * (self.radius or 0) + 1
        for cells, periodic in zip(self.shape, self.periodic, strict=True):
            starts = np.arange(0, cells, width)
            if periodic:  # Runs of at least the width also keep colours apart round the ends.
                starts = np.linspace(0, cells, max(1, cells // width) + 1).astype(int)[:-1]
            own = np.arange(cells) - starts[np.searchsorted(starts, np.arange(cells), "right") - 1]
            colours = np.add.outer(colours * (own.max() + 1), own)
        return colours.ravel()

    @cached_property
    def seeds(self) -> np.ndarray:
        """One sum of impulses for each colour."""
        return 1.0 * (self.colours == np.arange(self.colours.max() + 1)[:, None])

    def entries(self, most_axes: int = 3) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns that couple cells apart along at most `most_axes` axes."""
        cells, size = np.indices(self.shape).reshape(len(self.shape), -1), np.prod(self.shape)
        sides, wraps = np.array(self.shape)[:, None], np.array(self.periodic)[:, None]
        pairs, reach = [], range(-(self.radius or 0), (self.radius or 0) + 1)
        for offset in itertools.product(reach, repeat=len(self.shape)):
            if np.count_nonzero(offset) <= most_axes:
                others = cells + np.array(offset)[:, None]
                inside = (wraps | (others == others % sides)).all(axis=0)
                columns = np.ravel_multi_index(others[:, inside], self.shape, "wrap")
                pairs.append(np.flatnonzero(inside) * size + columns)
        rows, columns = np.divmod(np.unique(np.concatenate(pairs)), size)
        firsts = size * np.indices((self.fields,) * 2).reshape(2, -1, 1)
        return (firsts[0] + rows).ravel(), (firsts[1] + columns).ravel()

    def matrix(self, responses: np.ndarray) -> Any:
        """The block-diagonal matrix of one operator on each step, from (steps, seeds, d)."""
        (steps, _, size), (rows, columns) = responses.shape, self.entries()
        firsts = size * np.arange(steps)[:, None]
        places = ((firsts + rows).ravel(), (firsts + columns).ravel())
        values = responses[:, self.colours[columns], rows].ravel()
        matrix = sparse.csr_array((values, places), shape=(steps * size,) * 2)
        matrix.eliminate_zeros()
        return matrix
