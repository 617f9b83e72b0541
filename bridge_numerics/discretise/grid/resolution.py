"""How well a grid resolves the fields on it."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from bridge_theory.models import FieldModel


def coarseness(fields: np.ndarray, derivative: int = 2) -> float:
    """The mean of sin²(kΔx/2) over the waves in a `derivative` of `fields`, (n, *grid)."""
    lower, higher = (
        sum(np.sum(np.diff(fields, order, axis) ** 2) for axis in range(1, fields.ndim))
        for order in (derivative, derivative + 1)
    )
    return float(higher / (4 * lower)) if lower else 0.0


def greatest_coarseness(model: FieldModel, fields: Sequence[sp.Expr], values: np.ndarray) -> float:
    """That of the coarsest declared field, in the `values` of these `fields`, (n, fields, *grid).

    Its components count together, since one of them may be nothing but round-off.
    """
    rows = ([fields.index(x) for x in each.components] for each in model.declared(fields))
    return max(coarseness(values[:, own].reshape(-1, *values.shape[2:])) for own in rows)
