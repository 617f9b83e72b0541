"""Inverses of the checks' matrices, by SciPy. Each leaves its `null` modes out of the solution.

Sources and solutions are (rows, unknowns, *grid). A solve that fails gives NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import bicgstab, splu

Inverse = Callable[[np.ndarray], np.ndarray]

# In three dimensions the factors of more unknowns than this take over five seconds and 300 MB.
_MOST_FACTORED_IN_SPACE = 30_000
# The residual that an iteration may leave. It is far under what any check can see.
_RESIDUAL = 1e-9
# Rows this small are the last pivots, so that the dense ones of a border fill nothing in.
_LAST_PIVOTS = 1e-6


def no_inverse(sources: np.ndarray) -> np.ndarray:
    """That of a singular matrix."""
    return np.full_like(sources, np.nan)


def amplitudes(values: np.ndarray) -> np.ndarray:
    """The Fourier transform over the grid."""
    return fft.fftn(values, axes=range(2, values.ndim))


def filtered(symbol: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The product with a circulant matrix, whose `symbol` is (*modes, unknowns, unknowns)."""
    product = np.einsum("...ij,rj...->ri...", symbol, amplitudes(values))
    return fft.ifftn(product, axes=range(2, values.ndim)).real


def circulant_inverse(symbol: np.ndarray, null: list[np.ndarray]) -> Inverse:
    """The inverse of that matrix."""
    kept = np.ones(symbol.shape, bool)
    for mode in null:
        index, *wave = np.unravel_index(np.abs(amplitudes(mode[None])).argmax(), mode.shape)
        kept[*wave, index] = kept[*wave, :, index] = False
    try:
        inverse = np.linalg.inv(np.where(kept, symbol, np.eye(symbol.shape[-1])))
    except np.linalg.LinAlgError:
        return no_inverse
    return partial(filtered, kept * inverse)


def bordered_inverse(matrix: Any, null: list[np.ndarray], volumes: np.ndarray) -> Inverse:
    """The inverse of a sparse matrix. A multiple of each null mode is added to the equations.

    `volumes` is shaped as one solution, and is zero where there is no cell.
    """
    size, has_diagonal = matrix.shape[0], bool(matrix.diagonal().all())
    iterates = has_diagonal and volumes.ndim > 3 and size > _MOST_FACTORED_IN_SPACE
    scales = 1 / abs(matrix).max(axis=1).toarray().clip(np.finfo(float).tiny)
    matrix = sparse.diags_array(scales) @ matrix
    if null:
        modes = np.reshape(null, (-1, size)) * (volumes.ravel() > 0)
        added, means = (
            each / np.linalg.norm(each, axis=1, keepdims=True)
            for each in (modes * scales, modes * volumes.ravel())
        )
        means *= (np.abs(modes) * abs(matrix).max(axis=0).toarray()).max(axis=1, keepdims=True)
        means *= 1 if iterates else _LAST_PIVOTS
        matrix = sparse.block_array([[matrix, added.T], [means, None]])
    try:
        solve = partial(_iterated, matrix.tocsr()) if iterates else _factored(matrix, has_diagonal)
    except RuntimeError:  # A pivot is zero.
        return no_inverse

    def inverse(sources: np.ndarray) -> np.ndarray:
        rows = np.pad(scales * sources.reshape(-1, size), [(0, 0), (0, len(null))])
        return solve(rows)[:, :size].reshape(sources.shape)

    return inverse


def _factored(matrix: Any, has_diagonal: bool) -> Inverse:
    order, threshold = ("MMD_AT_PLUS_A", 0.01) if has_diagonal else ("COLAMD", 1.0)
    factors = splu(matrix.tocsc(), order, threshold, options={"SymmetricMode": has_diagonal})
    return lambda rows: factors.solve(rows.T).T


def _iterated(matrix: Any, rows: np.ndarray) -> np.ndarray:
    def solved(row: np.ndarray) -> np.ndarray:
        size = np.linalg.norm(row) or 1.0  # SciPy's test for a breakdown is absolute.
        found, failure = bicgstab(matrix, row / size, rtol=_RESIDUAL)
        return no_inverse(row) if failure else size * found

    return np.stack([solved(row) if np.isfinite(row).all() else row * np.nan for row in rows])
