"""Read a local linear operator's stencil from its response to well-separated impulses."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from bridge_numerics.discretise.grid.spectrum import Spectrum

Linear = Callable[[np.ndarray], np.ndarray]

_MOST_SAMPLES = 400


def reach(operator: Linear, shape: tuple[int, ...]) -> int:
    """How many cells an impulse spreads, for an operator on arrays (steps, fields, *grid)."""
    impulse, centre = np.zeros(shape), np.array(shape[2:]) // 2
    impulse[(..., *centre)] = np.nan
    touched = np.argwhere(np.isnan(operator(impulse)).any(axis=(0, 1)))
    return int(np.abs(touched - centre).max(initial=0))


def symbol(
    operator: Linear, shape: tuple[int, ...], radius: int, spectrum: Spectrum
) -> tuple[np.ndarray, np.ndarray]:
    """The mean, over time and place, of the operator's value on each mode, and of its square.

    Both are (fields, *modes). The coefficients are frozen at each impulse, and only a field's
    response to itself is read.
    """
    grid, width = shape[2:], 2 * radius + 1
    axes = [np.arange(min(radius, n // 2), max(n - radius, n // 2 + 1), width) for n in grid]
    offsets = np.array(list(itertools.product(range(-radius, radius + 1), repeat=len(grid))))
    centres: Any = np.array(list(itertools.product(*axes)))
    around: Any = np.moveaxis((centres[:, None] + offsets) % grid, -1, 0)
    means, squares = [], []
    for field in range(shape[1]):
        impulses = np.zeros(shape)
        impulses[:, field][:, *centres.T] = 1
        taps = operator(impulses)[:, field][:, *around].reshape(-1, len(offsets))
        if len(taps) > _MOST_SAMPLES:
            taps = taps[np.random.default_rng(0).integers(len(taps), size=_MOST_SAMPLES)]
        used = taps.any(axis=0)
        taps = taps[:, used]
        phases = sum(
            a[..., None] * o for a, o in zip(spectrum.angles, offsets[used].T, strict=True)
        )
        # Through the taps' principal components, since a sum of squares cannot cancel.
        components = np.linalg.qr(taps, "r") / np.sqrt(len(taps))
        waves = np.exp(1j * phases)
        means.append(np.einsum("...o,o", waves.real, taps.mean(axis=0)))
        squares.append(np.sum(np.abs(np.einsum("...o,po->...p", waves, components)) ** 2, axis=-1))
    return np.stack(means), np.stack(squares)


def matrix(operator: Linear, shape: tuple[int, ...], radius: int) -> Any:
    """The sparse matrix of an operator that acts within each step."""
    grid, width = shape[2:], 2 * radius + 1
    index = np.arange(np.prod(shape)).reshape(shape)
    rows, columns, values = [], [], []
    for field, *combs in itertools.product(range(shape[1]), *(_combs(n, width) for n in grid)):
        impulses = np.zeros(shape)
        impulses[(slice(None), field, *np.ix_(*combs))] = 1
        response = operator(impulses)
        nearest = [_nearest(n, comb) for n, comb in zip(grid, combs, strict=True)]
        sources = index[(slice(None), field, *np.ix_(*nearest))][:, None]
        felt = response != 0
        rows.append(index[felt])
        columns.append(np.broadcast_to(sources, shape)[felt])
        values.append(response[felt])
    places = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.concatenate(values), places), shape=(index.size,) * 2)


def _combs(cells: int, width: int) -> list[np.ndarray]:
    """Sets of cells that cover an axis, each spaced at least `width` apart, also round its ends."""
    starts = np.linspace(0, cells, max(1, cells // width) + 1).astype(int)
    gaps = np.diff(starts)
    return [(starts[:-1] + offset)[offset < gaps] for offset in range(gaps.max())]


def _nearest(cells: int, comb: np.ndarray) -> np.ndarray:
    """For each cell, the nearest tooth of `comb`."""
    teeth = np.concatenate([comb - cells, comb, comb + cells])
    return teeth[np.searchsorted((teeth[1:] + teeth[:-1]) / 2, np.arange(cells))] % cells
