"""Carry smooth fields to another grid of the same box, by splines of high order."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import make_interp_spline

from bridge_numerics.problem import Domain

# Interpolation errs at the sixth order, so second differences of it still err at the fourth.
_DEGREE = 5


def splined(values: np.ndarray, old: Domain, new: Domain) -> np.ndarray:
    """`values`, (n, *grid), at the cell centres of the `new` grid."""
    for sizes in zip(old.shape, new.shape, old.periodic, strict=True):
        values = np.tensordot(values, _matrix(*sizes), (1, 1))
    return values


def splined_vectors(vectors: np.ndarray, old: Domain, new: Domain) -> np.ndarray:
    """The same for flat vectors along the last axis, which hold each field's cells in turn."""
    return splined(vectors.reshape(-1, *old.shape), old, new).reshape(*vectors.shape[:-1], -1)


def splined_measure(vectors: np.ndarray, old: Domain, new: Domain) -> np.ndarray:
    """The same for values that hold the volumes of their cells, as a costate does."""
    fields = vectors.shape[-1] // int(np.prod(old.shape))
    return splined_vectors(vectors / old.flat_volumes(fields), old, new) * new.flat_volumes(fields)


@lru_cache(maxsize=8)
def _matrix(cells: int, others: int, periodic: bool) -> np.ndarray:
    old, known = (np.arange(cells + periodic) + 0.5) / cells, np.eye(cells)
    known, kind = (np.vstack([known, known[0]]), "periodic") if periodic else (known, None)
    spline = make_interp_spline(old, known, min(_DEGREE, len(old) - 1), bc_type=kind)
    return spline((np.arange(others) + 0.5) / others)
