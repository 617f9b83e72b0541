"""The two ways in which a grid departs from the stated problem, and when each of them acts.

Both keep an optimum from using structure one cell wide, which is cheap only on the grid. Each has
a key under [control], and a run reports each that acted in its details.
"""

import sympy as sp

from bridge_numerics.problem.problem import Problem
from bridge_theory.models import FieldModel

# The default floor, times the cells along the longest axis. A floor that fell as Δx² would leave
# a pump of one cell as cheap on every grid, so this one falls as Δx.
_FLOOR_TIMES_CELLS = 1.25
# On a very coarse grid the default stops here, so that it still changes only low densities.
_GREATEST_DEFAULT_FLOOR = 0.1


def can_floor_weights(problem: Problem) -> bool:
    """Whether a density carries other fields, so that a control can move them in a vacuum."""
    model = _gridded_model(problem)
    return model is not None and bool(model.advected) and bool(model.controls)


def can_average_fluxes(problem: Problem) -> bool:
    """Whether several densities share one flux control, in proportions that depend on them."""
    model = _gridded_model(problem)
    if model is None or not model.shared_flux:
        return False
    sharing = [
        field
        for field, channels in zip(model.fields, model.channels, strict=True)
        if "flux" in channels and field not in model.advected
    ]
    return len(sharing) > 1 and sp.Tuple(*model.mobility).has(*model.all_fields)


def weight_floor(problem: Problem) -> float:
    """The least weight of a control, as a fraction of its initial mean. It is 0 if none acts."""
    if not can_floor_weights(problem):
        return 0.0
    if problem.weight_floor is not None:
        return problem.weight_floor
    assert problem.domain is not None
    return min(_GREATEST_DEFAULT_FLOOR, _FLOOR_TIMES_CELLS / max(problem.domain.shape))


def averages_fluxes(problem: Problem) -> bool:
    """Whether each density's part of a shared flux is averaged over the neighbouring faces."""
    return problem.flux_averaging and can_average_fluxes(problem)


def regularisation_details(problem: Problem) -> dict[str, float | bool]:
    """What a run of `problem` reports: each of the two keys that acts, and any limiter."""
    values = {"weight_floor": weight_floor(problem), "flux_averaging": averages_fluxes(problem)}
    values["limited_advection"] = problem.advection == "limited"
    return {name: value for name, value in values.items() if value}


def _gridded_model(problem: Problem) -> FieldModel | None:
    """The model, if its equations are those of the grid. The consistent closure projects them."""
    gridded = problem.smoothing is None or problem.smoothing.closure == "consistent"
    return problem.model if gridded and isinstance(problem.model, FieldModel) else None
