"""What is drawn beside an optimum: the paper's interpolant (8), V_eff, and tracers of a flow."""

from functools import partial

import numpy as np
from scipy.ndimage import map_coordinates

from bridge_numerics.checks.characteristics import characteristic
from bridge_numerics.checks.geometry import paper_interpolant
from bridge_numerics.discretise.smoothed import Smoothed
from bridge_numerics.errors import SolveError
from bridge_numerics.figures.transport import Curve, Potential
from bridge_numerics.path_geometry.solution import MOST_PATHS, Solution
from bridge_numerics.problem import layouts
from bridge_numerics.problem.problem import depends_on_time

FROZEN = "the paper's (8): costate frozen"
_MOST_COLLOCATED = 64  # Unknowns. Collocation factors a dense block of this size at each node.
_POTENTIAL_CELLS = 121


def frozen_interpolant(solution: Solution, notes: list[str]) -> tuple[np.ndarray, str] | None:
    """The paper's (8). Its reaction is taken along itself if collocation can do that."""
    problem, derived, t, path = solution.problem, solution.derived, solution.t, solution.path
    model = problem.model
    fluxes = problem.on_grid and model.controls != ("reaction",)
    others = problem.smoothing and not isinstance(solution.task.system, Smoothed)
    if model.inputs or fluxes or others or np.any(solution.task.slack):
        notes.append(
            "The paper's (8) is not drawn: it needs each variable to have its own control."
        )
        return None
    if path[0].size <= _MOST_COLLOCATED and not problem.on_grid:
        law = partial(derived.acceleration, frozen=True)
        try:
            found = characteristic(law, t, path.reshape(len(t), -1))
            return found.reshape(path.shape), FROZEN
        except SolveError:
            pass
    rate = derived.drift(t[:, None], path)
    return paper_interpolant(t, path, rate), "(8), with R along the optimum"


def potential_under(solution: Solution, paths: Curve | None, notes: list[str]) -> Potential | None:
    """V_eff, if it is a function of the plane in which the paths are drawn."""
    problem, derived, domain = solution.problem, solution.derived, solution.problem.domain
    t, size = solution.t, solution.path.shape[2]
    if paths is None:
        return None
    if (values := derived.effective_potential(0.0, solution.path[0, 0])) is None:
        notes.append("This model has no effective potential.")
        return None
    alone = size == solution.by_body(solution.path).shape[2] and not problem.smoothing
    flat = len(domain.shape) <= 2 if problem.on_grid and domain else size <= 2 and alone
    if not flat or depends_on_time(problem.model):
        notes.append("V_eff is not drawn, because it is not a function of this plane alone.")
        return None
    if problem.on_grid and domain:
        x, y = [*domain.axes(), t[[0, -1]]][:2]
        values = values.reshape(len(x), -1).T
    else:
        low, high = paths.theory.min(axis=(0, 1)), paths.theory.max(axis=(0, 1))
        margin = (0.08 * (high - low) + 0.04 * np.ptp([low, high], axis=0)[:size].max()) * [
            1,
            size - 1,
        ]
        x, y = np.linspace(low - margin, high + margin, _POTENTIAL_CELLS).T
        values = derived.effective_potential(0.0, np.stack(np.meshgrid(x, y)[:size], axis=-1))
        assert values is not None
    if not np.nanmax(values) > np.nanmin(values):
        notes.append("V_eff is not drawn, because it is constant.")
        return None
    return Potential(x, y, np.broadcast_to(values, (len(y), len(x))))


def tracers(solution: Solution) -> np.ndarray:
    """Points that the first field's velocity carries, (nodes, points, axes)."""
    domain = solution.problem.domain
    assert domain is not None
    fields = solution.derived.velocity(*solution.steps).reshape(
        -1, len(domain.shape), *domain.shape
    )
    mode = "grid-wrap" if all(domain.periodic) else "nearest"
    start = solution.problem.start.values[0]
    density = start - min(start.min(), 0) + 1e-9
    points = [layouts.filling(domain, density, MOST_PATHS // (1 + (start.ndim == 1) * 2))]
    for dt, field in zip(np.diff(solution.t), fields, strict=True):
        moved = points[-1]
        for share in (0.5, 1):
            cells = ((moved - domain.lower) / domain.spacing - 0.5).T
            velocity = [map_coordinates(part, cells, order=1, mode=mode) for part in field]
            moved = points[-1] + share * dt * np.transpose(velocity)
        points.append(moved)
    return np.array(points)
