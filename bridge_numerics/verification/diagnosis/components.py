"""Mistakes and conventions that rearrange the components of a complex, vector or nematic field.

Each is a matrix that acts on the axis of the real fields, which comes after time.
"""

from collections.abc import Iterator

import numpy as np

from bridge_theory.models import FieldModel, Model
from bridge_theory.models.field_types import FieldType


def applied(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`matrix` times the fields of `values`, (times, fields, ...)."""
    return np.einsum("ij,tj...->ti...", matrix, values)


def rearrangements(model: Model) -> Iterator[tuple[np.ndarray, str]]:
    """The usual slips in storing an array, each with the words for what it then is."""
    for name, kind, own in _typed(model):
        if kind is FieldType.COMPLEX:
            yield _scaling(model, own[1:], -1), f"the conjugate of the optimum's in {name}"
        swap = _scaling(model, [], 1)
        swap[own] = swap[own[::-1]]
        yield swap, f"the optimum's with the components of {name} in the reverse order"


def costate_conventions(model: Model) -> Iterator[tuple[np.ndarray, str]]:
    """The other usual costates, as multiples of ours, whose components are δJ/δψ_re and δJ/δψ_im.

    Wirtinger's δJ/δψ̄ is half of that, and δJ/δψ its conjugate. The contraction Λ : Q counts each
    component of a nematic twice, which halves its costate too.
    """
    typed = [(kind, own) for _, kind, own in _typed(model)]
    imaginary = [own[1] for kind, own in typed if kind is FieldType.COMPLEX]
    paired = [index for kind, own in typed if kind is not FieldType.VECTOR for index in own]
    if not paired:
        return
    halved = _scaling(model, paired, 0.5)
    if not imaginary:
        yield halved, "Λ/2, the convention of the contraction Λ : Q"
        return
    conjugated = _scaling(model, imaginary, -1)
    yield conjugated, "conj(Λ)"
    yield halved, "Λ/2, the convention of δ/δconj(ψ)"
    yield halved @ conjugated, "conj(Λ)/2, the convention of δ/δψ"


def _typed(model: Model) -> Iterator[tuple[str, FieldType, list[int]]]:
    """The name and type of each field of several components, and where those stand."""
    if isinstance(model, FieldModel):
        for field in (each for each in model.declared(model.fields) if len(each.components) > 1):
            yield field.name, field.type, [model.fields.index(x) for x in field.components]


def _scaling(model: Model, indices: list[int], factor: float) -> np.ndarray:
    assert isinstance(model, FieldModel)
    diagonal = np.ones(len(model.fields))
    diagonal[indices] = factor
    return np.diag(diagonal)
