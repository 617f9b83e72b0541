"""Fields that meet the conditions on the walls, where all right stencils agree.

Where a field breaks its condition, the discretised rate jumps in the cells beside that wall, by
1/Δx or more. Newton's method adds a smooth shape to the field until that jump is gone. So this
needs no formula for the condition, and serves for the state and for the costate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bridge_numerics.io.shapes import unknown_names
from bridge_numerics.problem import Problem
from bridge_theory.models.walls import SIDES

Rates = Callable[[np.ndarray], np.ndarray]

_SWEEPS = 3
# The change by which a jump's slope is found, as a fraction of the field's size.
_CHANGE = 1e-4
# A field has no condition on a wall if under this fraction of its rate's response is a jump.
_LEAST_JUMP = 1e-2


class Side(NamedTuple):
    """One field at one wall. Arrays are (draws, fields, *grid), on any grid of the box.

    The discretised rate feels the wall within `reach` cells of it.
    """

    field: int
    axis: int
    side: int
    reach: int
    name: str
    fixes_value: bool
    faces_value: bool

    def inward(self, values: np.ndarray) -> np.ndarray:
        """A view of this field's values, with the distance from the wall as its first axis."""
        along = np.moveaxis(values[:, self.field], 1 + self.axis, 0)
        return along[::-1] if self.side else along

    def jump(self, rates: np.ndarray) -> np.ndarray:
        """The rate beside the wall, less the parabola through three cells that do not feel it."""
        along, r = self.inward(rates), self.reach
        weights = [(r + 1) * (r + 2) / 2, -r * (r + 2), r * (r + 1) / 2]
        return along[0] - np.tensordot(weights, along[r : r + 3], 1)

    def shifted(self, values: np.ndarray, amount: np.ndarray) -> np.ndarray:
        """`values` plus a shape that changes this wall's condition, and hardly the other's."""
        values = values.copy()
        along = self.inward(values)
        rest = 1 - (np.arange(len(along)) + 0.5) / len(along)
        power = 1 if self.faces_value else 0 if self.fixes_value else 2
        along += np.multiply.outer(rest**power, np.broadcast_to(amount, along.shape[1:]))
        return values

    def response(self, rates: Rates, values: np.ndarray, size: float) -> tuple[np.ndarray, ...]:
        """The jump, and its slope in the shape's amount. That is 0 if there is no condition."""
        before = rates(values)
        change = _CHANGE * np.maximum(np.abs(self.inward(values)).max(axis=0), size)
        moved = rates(self.shifted(values, change)) - before
        jump = self.jump(moved)
        felt = np.abs(jump) > _LEAST_JUMP * np.abs(self.inward(moved)[: self.reach + 3]).max(axis=0)
        return self.jump(before), felt * jump / change


def sides_of(problem: Problem, reach: int) -> list[Side]:
    """Every field at every wall."""
    if not (problem.on_grid and problem.domain):
        return []
    walls, found = getattr(problem.model, "walls", ()), []
    fixed = {(x.field, x.axis, x.side) for x in walls if x.kind == "value"}
    for field in range(len(unknown_names(problem))):
        for axis in np.flatnonzero(np.logical_not(problem.domain.periodic)).tolist():
            for side in (0, 1):
                name = f"{problem.model.coordinates[axis]}_{SIDES[side]}"
                own, other = ((field, axis, end) in fixed for end in (side, 1 - side))
                found.append(Side(field, axis, side, reach, name, own, other))
    return found


def fitted(sides: list[Side], rates: Rates, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`values`, changed to meet the conditions of `rates`. `sizes` has each field's usual size."""
    for _ in range(_SWEEPS):
        for side in sides:
            jump, slope = side.response(rates, values, sizes[side.field])
            values = side.shifted(values, -jump / np.where(slope != 0, slope, np.inf))
    return values
