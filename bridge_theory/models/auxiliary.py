"""Auxiliary fields, which have no rate of their own and solve a linear equation at each instant."""

from dataclasses import dataclass

import sympy as sp

from bridge_theory.models.field_types import FieldType


@dataclass(frozen=True)
class Auxiliary:
    """A `field` for which `equation` vanishes at all times and places.

    The equations of a model are linear in all its auxiliary fields together. A field that they fix
    only up to a constant has mean zero, and the mean of its source is removed. A model replaces
    one whose `type` is "complex", "vector" or "nematic" by a scalar one for each component.
    """

    field: sp.Expr
    equation: sp.Expr
    type: str = FieldType.SCALAR
