"""A large problem on a grid of twice the spacing, whose optimum is a first path on its own grid.

This is nested iteration. The many steps that find the right valley are then taken where they are
cheap, and the fine grid only needs the last few.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.grid.splines import splined, splined_measure, splined_vectors
from bridge_numerics.discretise.task import Task
from bridge_numerics.errors import SolveError
from bridge_numerics.lambdify import lambdify
from bridge_numerics.optimise.bridge import Bridge
from bridge_numerics.problem import Domain, Problem, variants
from bridge_numerics.problem.problem import stated_expressions
from bridge_theory.calculus.operators import Operator
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import TIME


@dataclass(frozen=True)
class CoarseGridSettings:
    """Which grids are coarsened, and when the coarse one is trusted."""

    # An axis is halved if it keeps this many cells. Fewer would resolve no pattern.
    fewest_cells: int = 16
    # The cells must fall by this factor, as they do in a plane. On a line, fewer steps save more.
    least_saving: float = 3.0
    # An end state or a coefficient may lose this fraction of its range, in the root mean square.
    most_lost: float = 0.05
    # No cell may lose more than this. A seed or a defect that is missed may decide where a pattern
    # nucleates. One cell wide, it loses three quarters or more.
    most_lost_in_a_cell: float = 0.5
    # The two optima may differ by this fraction of the cost. Beyond it, the coarse grid may have
    # ranked the minima wrongly.
    most_change: float = 0.2


COARSE_GRID = CoarseGridSettings()
# A uniform field has no range, and is splined to this fraction of its size.
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class CoarseGrid:
    """The coarse `problem` and its `task`, on the nodes of the task of the `fine` grid."""

    problem: Problem
    task: Task
    fine: Domain

    def prolonged(self, bridge: Bridge) -> tuple[np.ndarray, np.ndarray]:
        """The path and the costate of `bridge`, on the fine grid."""
        assert self.problem.domain is not None
        grids = self.problem.domain, self.fine
        limits = self.task.region.overshoots(bridge.path[0], math.prod(self.fine.shape))
        path = splined_vectors(bridge.path, *grids).clip(*limits)
        return path, splined_measure(bridge.costate, *grids)


def coarse_grid(problem: Problem, task: Task) -> CoarseGrid | None:
    """The coarse grid for `task`, unless it would save little, miss a feature or be ill posed.

    The weights of a carried field have a floor that depends on the grid, so its problem does too.
    """
    fine = problem.domain
    if fine is None or not problem.on_grid or task.is_general or task.carrying:
        return None
    shape = tuple(n // 2 if n // 2 >= COARSE_GRID.fewest_cells else n for n in fine.shape)
    if math.prod(fine.shape) < COARSE_GRID.least_saving * math.prod(shape):
        return None
    domain = replace(fine, shape=shape)
    for values in _coefficients(problem, task.times):
        kept = splined(splined(values, fine, domain), domain, fine)
        if not _is_kept(kept - values, np.ptp(values) + _ROUND_OFF * np.abs(values).max()):
            return None
    try:
        coarse = variants.on_another_grid(problem, shape, partial(splined, old=fine, new=domain))
        own = task_of(coarse).on(task.times)
    except (InputError, SolveError):  # A steady state or a mass, say, may need the finer grid.
        return None
    ends, kept = (np.stack([each.initial, each.ends[0]], axis=1) for each in (task, own))
    lost = (splined_vectors(kept, domain, fine) - ends).reshape(2, task.space.fields, -1)
    ranges = task.space.by_variable(task.space.ranges(ends) + _ROUND_OFF * np.abs(ends[:, 0]))
    resolved = all(map(_is_kept, lost.swapaxes(0, 1), np.ravel(ranges)))
    return CoarseGrid(coarse, own, fine) if resolved else None


def _is_kept(lost: np.ndarray, extent: float) -> bool:
    """Whether each row of `lost` is small beside the `extent` of the values that lost it."""
    lost = np.abs(lost).reshape(len(lost), -1)
    overall = np.sqrt(np.mean(lost**2, axis=1)).max() <= COARSE_GRID.most_lost * extent
    return bool(overall and lost.max() <= COARSE_GRID.most_lost_in_a_cell * extent)


def _coefficients(problem: Problem, times: np.ndarray) -> Iterator[np.ndarray]:
    """The data, and each part of the model that is a given function of place, as (times, *grid)."""
    model, domain = problem.model, problem.domain
    assert isinstance(model, FieldModel) and domain is not None
    yield from problem.data.values()
    known = {TIME, *model.coordinates, *problem.parameter_symbols}
    parts = sp.preorder_traversal(sp.Tuple(*stated_expressions(model, without="coordinates")))
    for part in parts:
        given = isinstance(part, sp.Expr) and not part.has(AppliedUndef, Operator)
        if given and part.free_symbols <= known and part.has(*model.coordinates):
            parts.skip()
            groups = model.coordinates, problem.parameter_symbols, TIME
            formula = lambdify([part], *groups, backend="numpy")
            at = partial(formula, domain.mesh(), problem.parameter_values)
            with np.errstate(all="ignore"):  # It may be a branch that holds only in some places.
                values = np.stack([at(t)[0] for t in (times if part.has(TIME) else times[:1])])
            yield np.nan_to_num(values, posinf=0, neginf=0)
        elif isinstance(part, AppliedUndef):  # A field holds the coordinates as its arguments.
            parts.skip()
