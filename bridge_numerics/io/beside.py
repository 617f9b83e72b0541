"""What a file may hold beside a field's trajectory: its geometry, and its auxiliary fields."""

import numpy as np

from bridge_numerics.io.components import entry_names, split_field
from bridge_numerics.io.pool import Pool
from bridge_numerics.io.shapes import Stored, unreadable
from bridge_numerics.io.vocabulary import (
    CELL_VOLUME,
    GEOMETRY,
    NUMBERED,
    OF_A_COSTATE,
    REAL_AND_IMAGINARY,
    leaf_of,
    unclaimed,
)
from bridge_theory.calculus.geometry import Geometry
from bridge_theory.errors import InputError
from bridge_theory.models.field_types import FieldType

_GEOMETRIES = {each.value: each for each in Geometry} | {"polar": Geometry.CYLINDRICAL}


def require_geometry(pool: Pool, own: Geometry, described: str) -> None:
    """Refuse a file whose grid has another geometry than the problem's."""
    stated = pool.problem.domain.geometry if pool.problem.domain else Geometry.CARTESIAN
    if own is not stated:
        raise InputError(
            f"is on {described}, but the problem's geometry is {stated}. "
            "Solve in that geometry, or change domain.geometry."
        )


def check_geometry(pool: Pool) -> None:
    """Compare any geometry that the file names with the problem's."""
    key = pool.key([unclaimed(GEOMETRY, pool.declared)]) if pool.axes else None
    names = np.unique(pool.left[key].values) if key else np.zeros(0)
    if key and len(names) == 1 and (own := _GEOMETRIES.get(str(names[0]).strip().lower())):
        require_geometry(pool, own, f"a {own} grid")
        del pool.left[key]


def set_aside(pool: Pool) -> None:
    """The cells' volumes and the multipliers of auxiliary fields must not pass for controls."""
    names = []
    for field in pool.auxiliary:
        names += [field.name, *field.parts]
        if field.type is FieldType.NEMATIC:
            names += entry_names(field.name, pool.axes)
        if field.type is FieldType.COMPLEX:
            names += [f"{field.name}_{word}" for pair in REAL_AND_IMAGINARY for word in pair]
    wanted = {pattern.format(name) for name in names for pattern in OF_A_COSTATE}
    if pool.axes:
        wanted.add(unclaimed(CELL_VOLUME, pool.declared))
    for key in list(pool.left):
        leaf = leaf_of(key)
        stem = match[1] if (match := NUMBERED.fullmatch(leaf)) else leaf
        if {leaf, stem} & wanted and leaf not in pool.declared:
            del pool.left[key]
            pool.aside[leaf if leaf in wanted else stem] = None


def take_auxiliary(pool: Pool) -> dict[str, Stored]:
    """Each auxiliary field that the file holds. A component that it lacks is NaN.

    One that cannot be read does not stop the reading of the rest.
    """
    found = {}
    for field in pool.auxiliary:
        try:
            if field.type is not FieldType.SCALAR:
                split_field(pool, field)
            if (array := pool.parts(field.parts, ["{}"])) is not None:
                found[field.name] = array
        except InputError as error:
            found[field.name] = unreadable(str(error))
            for key in [x for x in pool.left if leaf_of(x) in field.parts]:
                del pool.left[key]
    return found
