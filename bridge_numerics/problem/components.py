"""The components of one complex, vector or nematic field share a unit, and so share every scale.

A component may be zero throughout, or only so in the frame that was chosen. By itself it would be
measured against round-off.
"""

import numpy as np

from bridge_theory.models import FieldModel, Model

# For each real field, the index of the declared field that it belongs to. Empty if all are scalars.
Owners = tuple[int, ...]


def owners_of(model: Model) -> Owners:
    """Which of the model's real fields belong together."""
    if not (isinstance(model, FieldModel) and model.types and len(model.fields) > 1):
        return ()
    fields = model.declared(model.fields)
    return tuple(index for index, field in enumerate(fields) for _ in field.components)


def pooled_over(
    owners: Owners, sizes: np.ndarray, axis: int = 0, pooling: np.ufunc = np.fmax
) -> np.ndarray:
    """`sizes`, whose `axis` runs over the real fields, pooled over each field's components.

    They all take the greatest, unless another `pooling` is given.
    """
    if not owners:
        return sizes
    found = np.moveaxis(np.array(sizes), axis, 0)
    for owner in set(owners):
        own = np.flatnonzero(np.equal(owners, owner))
        found[own] = pooling.reduce(found[own])
    return np.moveaxis(found, 0, axis)


def shared_by_components(
    model: Model, sizes: np.ndarray, axis: int, pooling: np.ufunc = np.fmax
) -> np.ndarray:
    """The same for the fields of a `model`."""
    return pooled_over(owners_of(model), sizes, axis, pooling)
