"""The paper's five systems as PDEs on a grid: solve each, check it, replay it and draw it.

docs/pdes.md gives the reason for each tolerance.
"""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.ndimage import minimum_filter

from bridge_numerics.checks import Check
from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.checks.fields import TEST_FUNCTIONS, fates, speckle, weak_residuals
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.figures.pdes import draw_pde
from bridge_numerics.figures.style import png_and_pdf
from bridge_numerics.paper.findings import Findings
from bridge_numerics.problem import load_problem
from bridge_numerics.runs import Run
from bridge_numerics.runs.substeps import with_substeps
from bridge_numerics.simulation import simulate
from bridge_numerics.solving import solve

_STATE, _COSTATE, _STEP_ERROR, _REPLAY = 1e-3, 0.02, 0.01, 0.02
# The fields that are densities, and the path that is too unstable to replay in open loop.
_DENSITIES = {"pde-droplets": [0], "pde-reaction-diffusion": [0, 1, 2], "pde-cell-fate": [0]}
_UNSTABLE = ("pde-cahn-hilliard",)
# Where the terminal cost of pde-cell-fate draws the fates −1 and 1.
_SITES, _RARER_FATE, _WAY_LEFT = np.array([[0.8, 2.2], [2.2, 0.8]]), 0.3, 0.5
# Above this share of its mean density, the floor on cell fate's weights has fallen by e⁻¹⁰.
_OCCUPIED = 0.4


def study_pde(name: str, folder: Path, tick: Callable[[], None]) -> Findings:
    """One of the built-in PDEs. If a solve fails, that is its one failed check."""
    problem = load_problem(name)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SolveWarning)
            run = solve(problem)
            tick()
            replay = simulate(problem, run, rtol=1e-5, feedback=name in _UNSTABLE)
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


def checks_of(name: str, run: Run, replay: Run) -> list[Check]:
    """The checks of the bridge `run` of the built-in `name`, and of its `replay`."""
    whole, domain = with_substeps(run), run.problem.domain
    assert domain is not None and whole.costate is not None
    path = whole.state.reshape(len(whole.t), -1, *domain.shape)
    derived, cells = DerivedEquations(run.problem), _occupied(path) | (name != "pde-cell-fate")
    state, costate = weak_residuals(derived, whole.t, path, whole.costate, cells)
    # The averaging of a shared flux changes the shortest test function by this share.
    averaging = np.sin(np.pi * (TEST_FUNCTIONS - 1) / (2 * min(domain.shape))) ** 2
    averaging *= name == "pde-reaction-diffusion"
    edge = np.indices(domain.shape)[0] < domain.shape[0] / 2
    step_error = abs(run.details["cost_error"] / run.cost) if run.converged else np.nan
    missed = abs(replay.cost / run.cost - 1) if replay.converged else np.nan
    checks = [
        Check("converged, with this share of the cost as step error", step_error, _STEP_ERROR),
        Check("derived state equation", state, _STATE + averaging),
        Check("derived costate equation", costate, _COSTATE + averaging),
        Check("cost of the replay", missed, _REPLAY),
        Check("speckle", speckle(path), speckle(1.0 * edge[None, None])),
    ]
    if name in _DENSITIES:
        checks.append(Check("negative density", max(0.0, -path[:, _DENSITIES[name]].min()), 0))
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


def _occupied(path: np.ndarray) -> np.ndarray:
    """On each step, the cells that neither are nor touch a near vacuum of the first field."""
    density = (path[1:, :1] + path[:-1, :1]) / 2
    return minimum_filter(density, 3, axes=range(2, path.ndim)) > _OCCUPIED * density.mean()
