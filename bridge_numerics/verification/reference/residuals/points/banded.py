"""A banded matrix that is given by its dense blocks, and solved by LAPACK's LU with pivoting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from bridge_numerics.verification.reference.residuals.contraction import Map
from bridge_numerics.verification.reference.residuals.estimate import Undecided


class Blocks(NamedTuple):
    """The matrices `values`, (..., m, n), have their first entries at `rows` and `columns`."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def inverse_of(parts: Sequence[Blocks], size: int) -> Map:
    """The map from b to A⁻¹b, where the `parts` of A do not overlap."""
    reach = max(
        max(np.max(rows - columns) + values.shape[-2], np.max(columns - rows) + values.shape[-1])
        for rows, columns, values in parts
    )
    bands = np.zeros((3 * reach + 1, size), order="F")
    for rows, columns, values in parts:
        if not np.isfinite(values).all():
            raise Undecided("the equations are not finite along the path")
        i = rows[..., None, None] + np.arange(values.shape[-2])[:, None]
        j = columns[..., None, None] + np.arange(values.shape[-1])
        bands[2 * reach + i - j, j] = values
    factors, pivots, singular = dgbtrf(bands, reach, reach, overwrite_ab=True)
    if singular:
        raise Undecided("the linearised equations are singular")
    return lambda b: dgbtrs(factors, reach, reach, b, pivots)[0]
