"""The least size against which a component of a control or a costate is measured."""

from typing import Any

import numpy as np

from bridge_numerics.io.names import CONTROL
from bridge_numerics.verification.arrays import largest, norms, span_of, spread_rows
from bridge_numerics.verification.reference.optimum import Optimum
from bridge_numerics.verification.reference.reference import Reference

# A control is negligible if it would move a variable by under this fraction of its unit.
_OF_A_UNIT = 4e-3
# How far a control would move the variables is taken at so many nodes.
_NODES_FOR_A_UNIT = 9


def least_unit(
    reference: Reference, role: str, right: np.ndarray, grid: tuple[int, ...]
) -> np.ndarray:
    """The size below which a component is negligible. Zero has no relative error."""
    if isinstance(reference, Optimum):
        return _of_a_general_problem(reference, role, right, grid)
    space, best = reference.space, reference.best
    rows = spread_rows(len(best.t), _NODES_FOR_A_UNIT)
    t, path, costate, right = best.t[rows], best.path[rows], best.costate[rows], right[rows]
    unit: Any = reference.gauge.unit
    if space.problem.smoothing is not None:  # Its rates are not in the form that is measured.
        unit = span_of(best.path)

    def moves(velocity: np.ndarray) -> float:
        return best.t[-1] * largest(velocity / unit)

    if role == CONTROL and space.problem.model.inputs:
        floors = np.zeros(norms(t, right, grid).shape)
        axis = 1 if space.problem.on_grid else -1
        count = len(space.problem.model.inputs)
        is_input = reference.controls[0][0].shape[1:] == right.shape[1:]
        for index in range(count if is_input else 0):
            one, own = np.zeros(right.shape), slice(None) if count == 1 else index
            np.moveaxis(one, axis, 0)[own] = 1
            if (forcing := space.forcing(path, one, t)) is not None and forcing.any():
                np.moveaxis(floors, axis, 0)[own] = _OF_A_UNIT / moves(forcing)
        if floors.all():
            return floors
    elif role == CONTROL and right.shape == costate.shape:
        return _OF_A_UNIT * unit / best.t[-1] + np.zeros(norms(t, right, grid).shape)
    # Otherwise the optimum's own array is scaled until it would move some variable by one unit.
    effect = space.effect(path, costate, t)
    moved, sizes = moves(effect), norms(t, right, grid)
    scale = _OF_A_UNIT * (max(1.0, 1 / moved) if moved else 1.0)
    if role == CONTROL:
        return np.asarray(scale * (largest(sizes) or 1.0))
    # A costate times its variable's unit is a cost, so the variables can be compared. But that of
    # a small variable is a small cost, and counts if its own control moves that variable at all.
    floors = scale * (largest(sizes * unit) or 1.0) / unit
    pushes = best.t[-1] * norms(t, effect, grid) / unit
    return np.where(pushes > _OF_A_UNIT, np.minimum(floors, _OF_A_UNIT * sizes / pushes), floors)


def _of_a_general_problem(
    reference: Optimum, role: str, right: np.ndarray, grid: tuple[int, ...]
) -> np.ndarray:
    """A fraction of a control's natural size, or of the costate that prices a unit at the cost."""
    solved, problem, unit = reference.solved, reference.space.problem, reference.gauge.unit
    if role != CONTROL:
        volume = problem.domain.volumes.mean() if problem.on_grid and problem.domain else 1.0
        return _OF_A_UNIT * solved.cost_size / (unit * volume * problem.initial.size)
    count = len(problem.model.inputs)
    if not count or right is not reference.controls[0][0]:
        is_push = right.shape[1:] == problem.initial.shape
        return _OF_A_UNIT * np.asarray(unit / solved.t[-1] if is_push else largest(right) or 1.0)
    sizes = np.max(solved.channels.masks[-count:] * solved.sizes, axis=1)
    return _OF_A_UNIT * sizes.reshape(-1, *[1] * len(grid))
