"""Whether the final constraints can be met at all.

The search for the nearest end is itself a control problem, with the squared miss as its cost. If
the dynamics are linear, the reachable ends are a convex set, and the nearest end's costate gives a
plane between that set and the target. By duality, no control can lower the cost by more than
∫ (H − min over u of H) dt. So a miss that exceeds this integral shows that the target is out of
reach. For other dynamics a search shows nothing, since it is only local.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import casadi
import numpy as np

from bridge_numerics.collocation.control_problem import Interval
from bridge_numerics.collocation.extremal import Extremal
from bridge_numerics.collocation.path import Path
from bridge_numerics.collocation.programme import Programme
from bridge_numerics.monitor import Monitor
from bridge_numerics.status import Status

# A miss under this fraction of the state's unit may be the error of the steps, or of IPOPT.
_LEAST_MISS = 1e-5
# An unbounded control counts as having no effect on the miss if even this many of its units would
# not undo it. A weaker effect cannot be told from the round-off of the multipliers.
_LARGEST_CONTROL = 1e6


class Nearest(NamedTuple):
    """The `path` that ends nearest to the target, and its `miss` in units of the state."""

    path: Path
    miss: float
    shown_unreachable: bool

    @property
    def reaches(self) -> bool:
        """Whether it meets the target, to the accuracy of the steps."""
        return self.miss <= _LEAST_MISS

    def as_unknowns(self, programme: Programme) -> dict[str, Any]:
        """The fields of an outcome of `programme` that has this path, and no costate."""
        return {
            "unknowns": programme.scaled(self.path),
            "multipliers": np.zeros(programme.constraint_bounds.shape[1]),
            "bound_multipliers": np.zeros(programme.bounds.shape[1]),
        }


def nearest_end(programme: Programme, start: Path, monitor: Monitor) -> Nearest | None:
    """The least miss that is found from `start`, or None if that search fails too."""
    problem, equations = programme.problem, programme.problem.equations
    ends, (low, high) = equations.final_constraints, problem.final_bounds
    excess = ends - (
        low if np.array_equal(low, high) else casadi.fmin(casadi.fmax(ends, low), high)
    )
    aiming = replace(
        equations,
        control_cost=casadi.SX(0),
        running_cost=casadi.SX(0),
        terminal_cost=casadi.sumsqr(excess / programme.constraint_units[1]) / 2,
        final_constraints=casadi.SX(0, 1),
    )
    search = replace(
        programme,
        problem=replace(problem, equations=aiming, final_bounds=Interval.empty()),
        units=replace(programme.units, cost=1.0),
    )
    found = Extremal(search, search.solve(start, False, search.settings.most_iterations, monitor))
    if found.outcome.status != Status.CONVERGED:
        return None
    miss, largest = np.sqrt(2 * found.cost), _LARGEST_CONTROL * search.units.control
    if not (equations.is_linear and miss > _LEAST_MISS):
        return Nearest(found.path, miss, False)
    bounds = Interval(*np.clip(problem.control_bounds, -largest, largest))
    confined = replace(search, problem=replace(search.problem, control_bounds=bounds))
    return Nearest(found.path, miss, Extremal(confined, found.outcome).excess.sum() < found.cost)
