"""The components of one complex, vector or nematic field share a unit, and so share every scale.

A component may be zero throughout, or only so in the frame that was chosen. By itself it would be
measured against round-off.
"""

import numpy as np

from bridge_theory.models import FieldModel, Model


def shared_by_components(
    model: Model, sizes: np.ndarray, axis: int, pooling: np.ufunc = np.fmax
) -> np.ndarray:
    """`sizes`, whose `axis` runs over the real fields, pooled over each field's components.

    They all take the greatest, unless another `pooling` is given.
    """
    if not (isinstance(model, FieldModel) and model.types and len(model.fields) > 1):
        return sizes
    found = np.moveaxis(np.array(sizes), axis, 0)
    for field in model.declared(model.fields):
        own = [model.fields.index(part) for part in field.components]
        found[own] = pooling.reduce(found[own])
    return np.moveaxis(found, 0, axis)
