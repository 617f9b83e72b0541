"""The paper's five systems as PDEs on a grid: solve each, check it, replay it and draw it.

docs/pdes.md gives the reason for each tolerance.
"""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bridge_numerics.checks import Check
from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.checks.fields import (
    CLEAR_OF_THE_FLOOR,
    clear_of_vacuum,
    fates,
    speckle,
    weak_residuals,
)
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.figures.style import png_and_pdf
from bridge_numerics.paper.findings import Findings
from bridge_numerics.paper.pde_figure import draw_pde
from bridge_numerics.problem import Problem, load_problem
from bridge_numerics.runs import RunData
from bridge_numerics.runs.substeps import with_substeps
from bridge_numerics.simulation import simulate
from bridge_numerics.solving import solve
from bridge_theory.models import FieldModel

# The midpoint rule meets the state equation exactly. This allows for the end of the search.
_STATE = 1e-3
# The costate is a gradient, so it keeps the square root of the fraction of the cost that is left.
_COSTATE = 0.02
# Above this fraction of the cost, `solve` warns of the error of its steps.
_STEP_ERROR = 0.01
# The bridge and its replay may each be off by that error.
_REPLAY = 2 * _STEP_ERROR
# These paths are too unstable to replay in open loop.
_UNSTABLE = ("pde-cahn-hilliard",)
# Where the terminal cost of pde-cell-fate draws the fates −1 and 1.
_SITES = np.array([[0.8, 2.2], [2.2, 0.8]])
# Both fates have formed if the rarer has this fraction of the mass, where an even split has 0.5.
_RARER_FATE = 0.3
# A fate has moved to its site if no more than this fraction of the way is left.
_WAY_LEFT = 0.5


def study_pde(name: str, folder: Path, tick: Callable[[], None]) -> Findings:
    """One of the built-in PDEs. If a solve fails, that is its one failed check."""
    problem = load_problem(name)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SolveWarning)
            run = solve(problem)
            tick()
            replay = simulate(
                problem, run, rtol=1e-5, feedback=name in _UNSTABLE, space_error=False
            )
    except SolveError as error:
        return Findings(name, [Check(f"solved: {error}", np.nan, 0)])
    draw_pde(name, run, replay, *png_and_pdf(folder, name))
    tick()
    errors = {key: float(run.details.get(key, np.nan)) for key in ("cost_error", "space_error")}
    return Findings(
        name,
        checks_of(name, run, replay),
        resolution={"cost": run.cost, **errors, "replayed_cost": replay.cost},
        warnings=[str(w.message) for w in caught if w.category is SolveWarning],
    )


def checks_of(name: str, run: RunData, replay: RunData) -> list[Check]:
    """The checks of the bridge `run` of the built-in `name`, and of its `replay`."""
    whole, domain = with_substeps(run), run.problem.domain
    assert domain is not None and whole.costate is not None
    path = whole.state.reshape(len(whole.t), -1, *domain.shape)
    floor = run.details.get("weight_floor")
    cells: np.ndarray | bool = True
    if floor is not None:
        cells = clear_of_vacuum(
            (path[1:, :1] + path[:-1, :1]) / 2, CLEAR_OF_THE_FLOOR * float(floor)
        )
    derived = DerivedEquations(run.problem)
    state, costate = weak_residuals(derived, whole.t, path, whole.costate, cells)
    edge = np.indices(domain.shape)[0] < domain.shape[0] / 2
    step_error = abs(run.details["cost_error"] / run.cost) if run.converged else np.nan
    missed = abs(replay.cost / run.cost - 1) if replay.converged else np.nan
    checks = [
        Check("converged, with this share of the cost as step error", step_error, _STEP_ERROR),
        Check("derived state equation", state, _STATE),
        Check("derived costate equation", costate, _COSTATE),
        Check("cost of the replay", missed, _REPLAY),
        Check("speckle", speckle(path), speckle(1.0 * edge[None, None])),
    ]
    if densities := _densities(run.problem):
        checks.append(Check("negative density", max(0.0, -path[:, densities].min()), 0))
    if name == "pde-cell-fate":
        shares, centres = fates(path[-1, 0], path[-1, 1], list(domain.axes()))
        start = fates(path[0, 0], np.ones(domain.shape), list(domain.axes()))[1][1]
        left = np.linalg.norm(centres - _SITES, axis=1) / np.linalg.norm(start - _SITES, axis=1)
        short = max(0.0, _RARER_FATE - shares.min())
        checks.append(Check(f"mass short of {_RARER_FATE:.0%} in the rarer fate", short, 0))
        checks.append(
            Check("share of the way to its site that a fate has left", left.max(), _WAY_LEFT)
        )
    return checks


def _densities(problem: Problem) -> list[int]:
    """The fields that cannot be negative, since their own mobility vanishes with them."""
    model = problem.model
    assert isinstance(model, FieldModel)
    return [
        index
        for index, (field, mobility) in enumerate(zip(model.fields, model.mobility, strict=True))
        if field not in model.advected and mobility.has(field) and mobility.subs(field, 0) == 0
    ]
