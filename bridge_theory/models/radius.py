"""What a cylindrical or spherical geometry asks of a model's radius."""

from typing import TYPE_CHECKING

import sympy as sp

from bridge_theory.errors import ModelError
from bridge_theory.models.field_types import FieldType
from bridge_theory.models.walls import Wall

if TYPE_CHECKING:
    from bridge_theory.models.field import FieldModel


def radial_components(model: "FieldModel") -> tuple[sp.Expr, ...]:
    """The radial component of each vector field. It is odd in r, where other fields are even."""
    if not model.geometry.is_round:
        return ()
    return tuple(each.components[0] for each in model.types if each.type is FieldType.VECTOR)


def inner_walls(model: "FieldModel") -> list[Wall]:
    """The walls at the radius's low end, but for vᵣ = 0, which holds on the axis too."""
    radial = radial_components(model)

    def holds_on_the_axis(wall: Wall) -> bool:
        return model.all_fields[wall.field] in radial and (wall.kind, wall.expr) == ("value", 0)

    low = (wall for wall in model.all_walls if (wall.axis, wall.side) == (0, 0))
    return [wall for wall in low if not holds_on_the_axis(wall)]


def check_radius(model: "FieldModel", low: sp.Expr | float | None) -> None:
    """Refuse a radius that is periodic, or whose `low` end is negative or is a wall on the axis."""
    if not model.geometry.is_round:
        return
    r, kind = model.coordinates[0], type(model).__name__
    if model.is_periodic(0):
        sides = '["no-flux", "periodic"]' if len(model.coordinates) > 1 else '"no-flux"'
        raise ModelError(
            kind, "domain.boundary", f"the radius {r} cannot be periodic. Use {sides}."
        )
    if low is None:
        return
    if low < 0:
        raise ModelError(
            kind,
            "domain.bounds",
            f"the radius {r} cannot be negative. Start it at 0, or at an inner wall.",
        )
    for wall in inner_walls(model):
        if float(low) == 0:
            raise ModelError(
                kind,
                model.wall_key(wall),
                f"{r} = 0 is no wall, and a field is regular there by itself. Remove the key, or "
                "start the radius above 0 for an inner wall.",
            )
