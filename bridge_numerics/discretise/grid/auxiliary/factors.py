"""Invert a sparse operator by SuperLU, from inside compiled code.

The factors of the latest matrices are kept. So a constant matrix is factored once, and one that
depends on the state once for each state, however many derivatives are taken there.

If the operator A annihilates the columns of N, the bordered system A x + N c = b, NᵀW x = 0 is
solved, in which W holds the cells' volumes. For a constant N, x then has mean zero and the mean of
the equation is removed.
"""

from collections import OrderedDict
from functools import lru_cache, partial
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from bridge_numerics.discretise.grid.sparsity import Sparsity

# The factors that are kept may have this many entries in all, which take about 400 MB.
_KEPT_ENTRIES = 2**25
# Small factors take more room than their entries. These are enough for every stage of a long path.
_KEPT_MATRICES = 2048
# The size of the border's rows beside A's. They are dense, so they must be the last pivots, and
# yet be preferred to a pivot that is round-off.
_BORDER = 1e-6
_SYMMETRIC: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.1,
    "options": {"SymmetricMode": True},
}


class _Factors:
    """The LU factors of a bordered matrix whose rows and columns are scaled to unit size."""

    def __init__(self, sparsity: Sparsity, values: np.ndarray, border: np.ndarray) -> None:
        (null, weighted), size = border, border.shape[2]
        rows, columns, values = (each[values != 0] for each in (*entries(sparsity), values))
        self.rows = _reciprocal_of_greatest(values, rows, size)
        values = values * self.rows[rows]
        self.columns = _reciprocal_of_greatest(values, columns, size)
        parts = [(values * self.columns[columns], rows, columns)]
        for index, (right, below) in enumerate(zip(null, weighted, strict=True), size):
            cells = np.flatnonzero(right)
            right, below = (right * self.rows)[cells], (below * self.columns)[cells]
            parts.append((right / np.abs(right).max(), cells, np.full_like(cells, index)))
            parts.append((_BORDER * below / np.abs(below).sum(), np.full_like(cells, index), cells))
        # With no zero on the diagonal, a symmetric ordering has half the fill.
        options = _SYMMETRIC if np.sum(rows == columns) == size else {}
        values, *places = map(np.concatenate, zip(*parts, strict=True))
        self.lu = splu(sparse.csc_array((values, places), (size + len(null),) * 2), **options)

    def solve(self, sources: np.ndarray, transposed: bool) -> np.ndarray:
        """A solution for each row of `sources`."""
        before, after = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        padded = np.zeros((len(sources), self.lu.shape[0]))
        padded[:, : len(before)] = sources * before
        return self.lu.solve(padded.T, "T" if transposed else "N").T[:, : len(after)] * after

    @property
    def sign(self) -> float:
        """That of the determinant. A permutation of n items in c cycles has the sign (−1)ⁿ⁻ᶜ."""
        order = self.lu.perm_r[np.argsort(self.lu.perm_c)]
        moves = sparse.csr_array((np.ones(len(order)), (np.arange(len(order)), order)))
        swaps = len(order) - connected_components(moves)[0]
        return float((-1) ** swaps * np.prod(np.sign(self.lu.U.diagonal())))


class _Kept:
    """The factors that were used last, by the numbers that they were made from."""

    def __init__(self) -> None:
        self.lock = Lock()
        self.known: OrderedDict[Any, tuple[np.ndarray, _Factors]] = OrderedDict()

    def factors(self, sparsity: Sparsity, values: np.ndarray, border: np.ndarray) -> _Factors:
        key = sparsity, float(values @ _irregular(len(values))), float(border.sum())
        numbers = np.append(values, border)
        with self.lock:
            if key in self.known and np.array_equal(self.known[key][0], numbers):
                self.known.move_to_end(key)
                return self.known[key][1]
            factors = _Factors(sparsity, values, border)
            self.known[key] = numbers, factors
            most = min(_KEPT_MATRICES, _KEPT_ENTRIES // (len(numbers) + factors.lu.nnz))
            while len(self.known) > max(1, most):
                self.known.popitem(last=False)
            return factors


_kept = _Kept()
entries = lru_cache(maxsize=16)(Sparsity.entries)


def sparse_solve(
    sparsity: Sparsity, values: Array, border: Array, source: Array, transposed: bool
) -> Array:
    """x, where A has the `values` at the `entries` of `sparsity`, and `border` holds Nᵀ and NᵀW.

    It is NaN if A is singular.
    """
    # Unlike `jax.pure_callback`, this keeps float64 on a thread that has not enabled it.
    result = jax.ShapeDtypeStruct((source.size,), source.dtype)
    solve = buffer_callback(_callback(sparsity, transposed), result, vmap_method="expand_dims")
    return solve(values, border, source.ravel()).reshape(source.shape)


def determinant_sign(sparsity: Sparsity, values: np.ndarray, border: np.ndarray) -> float:
    """That of the bordered matrix, or 0 if it is singular."""
    try:
        return _kept.factors(sparsity, values, border).sign
    except RuntimeError:
        return 0.0


@lru_cache(maxsize=32)
def _callback(sparsity: Sparsity, transposed: bool) -> Any:
    return partial(_solve_batch, sparsity, transposed)


def _solve_batch(sparsity: Sparsity, transposed: bool, _: Any, *buffers: Any) -> None:
    """Under `vmap` each array has leading axes, of length one where it does not vary."""
    solutions, values, border, sources = map(np.asarray, buffers)
    sources = np.broadcast_to(sources, solutions.shape)
    border = border[(0,) * (border.ndim - 3)]
    for index in np.ndindex(values.shape[:-1]):
        pairs = zip(index, values.shape, strict=False)
        served = tuple(k if count > 1 else slice(None) for k, count in pairs)
        solutions[served] = np.nan
        if not np.isfinite(values[index]).all():
            continue
        try:
            factors = _kept.factors(sparsity, values[index], border)
        except RuntimeError:  # SuperLU met a pivot of zero.
            continue
        rows = sources[served].reshape(-1, sources.shape[-1])
        with np.errstate(all="ignore"):
            solutions[served] = factors.solve(rows, transposed).reshape(sources[served].shape)


@lru_cache(maxsize=16)
def _irregular(size: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(1, 2, size)


def _reciprocal_of_greatest(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    sizes = np.zeros(count)
    np.maximum.at(sizes, groups, np.abs(values))
    return 1 / np.where(sizes > 0, sizes, 1.0)
