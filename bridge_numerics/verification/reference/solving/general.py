"""The optimum of a general problem that lies nearest to a path: `solve`, started from that path.

The run has passed its own checks. It is solved again on twice the steps, until the two differ by
too little to matter to the verdict.
"""

import warnings
from dataclasses import replace

import numpy as np

from bridge_numerics.bridge.methods import solve_bridge
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.io.grids import resampled
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Problem
from bridge_numerics.problem.guess import SampledGuess
from bridge_numerics.runs import RunData
from bridge_numerics.runs.substeps import with_substeps
from bridge_numerics.status import Status
from bridge_numerics.verification.reference.curves import along_the_curve, apart_from_the_curve
from bridge_numerics.verification.reference.optimum import Optimum, stretched
from bridge_numerics.verification.reference.reference import SOLVING, Nearest
from bridge_numerics.verification.subject.other_grids import on_other_grid
from bridge_numerics.verification.subject.subject import Subject
from bridge_theory.errors import InputError

# The first solve has at least so many steps. Straight lines through them follow a wave to 0.2%.
_FEWEST_STEPS = 50
# The cost errs as the square of the path. Its tolerance is no tighter than this, as IPOPT's is not.
_TIGHTEST = 1e-7
# The steps are doubled at most so many times, and until a path holds so many values.
_MOST_DOUBLINGS, _MOST_VALUES = 4, 1e6
# No reference need be closer than this fraction of rtol.
_FINEST = 0.05
# A minimum is cheaper if it saves this fraction of the cost's size, which is above a solve's error.
_NOTABLY_CHEAPER = 1e-3
# Further solves, which only explain a verdict, are made for up to so many values of bodies.
_LARGEST_EXPLORED = 64


def nearest_by_solving(subject: Subject, rtol: float, monitor: Monitor, precise: bool) -> Nearest:
    """If the search from the path fails, the optimum that `solve` finds by itself stands in."""
    problem = subject.space.problem
    problem = replace(problem, steps=max(_FEWEST_STEPS, problem.steps // 2))
    if not (problem.on_grid or problem.infinite_horizon):
        problem = replace(problem, tolerance=max(rtol**2, _TIGHTEST))
    t = np.union1d(subject.t, [0, problem.horizon])
    run, failure = solved(from_path(problem, t, subject.start(t)), monitor)
    if run is None and not monitor.expired:
        run = solved(problem, monitor)[0]
    if run is None:
        return Nearest(None, SOLVING, failure)
    reference, optimum_of = None, along_the_curve if problem.infinite_horizon else Optimum.of
    for _ in range(_MOST_DOUBLINGS):
        posed = replace(from_path(run.problem, run.t, run.state), steps=2 * len(run.t) - 2)
        finer, why = solved(posed, monitor)
        if finer is None:
            break
        reference, run = optimum_of(subject, finer, run), finer
        if reference.suffices(rtol, 1.0, _FINEST, precise) or run.state.size > _MOST_VALUES:
            break
    if reference is None:
        return Nearest(None, SOLVING, why)
    if problem.on_grid and reference.distance + reference.error > rtol:
        reference = _with_grid_error(reference, monitor)
    notes = (f"The optimum's horizon is on its limit, {run.t[-1]:g}.",)
    return Nearest(reference, SOLVING, failure, notes=() if run.converged else notes)


def solved(problem: Problem, monitor: Monitor) -> tuple[RunData | None, str]:
    """A minimum on all its nodes, or why there is none. A horizon on its limit is a minimum too."""
    try:
        with warnings.catch_warnings(action="ignore", category=SolveWarning):
            run = solve_bridge(replace(problem, steps_stated=True), monitor)
    except SolveError as error:
        return None, str(error)
    checked = bool(run.checks) and all(check.passed for check in run.checks)
    if run.converged or (run.status == Status.HORIZON_AT_LIMIT and checked):
        return with_substeps(run), ""
    return None, run.message


def from_path(problem: Problem, t: np.ndarray, state: np.ndarray) -> Problem:
    """`problem` with this path as its guess, and the nearest horizon to it that is allowed."""
    problem = problem.at_horizon(np.clip(t[-1], *problem.horizon_limits or (0, np.inf)))
    states = state.reshape(len(t), *problem.start.values.shape)
    return replace(problem, guess=SampledGuess(t / t[-1], states, problem.horizon))


def is_quick(problem: Problem) -> bool:
    """Whether another solve takes about a second. On a grid each is compiled anew."""
    return not problem.on_grid and problem.initial.size <= _LARGEST_EXPLORED


def cheaper_cost(reference: Optimum, monitor: Monitor) -> float | None:
    """The cost of the minimum that `solve` finds by itself, if that is clearly cheaper."""
    problem, own = reference.subject.trajectory.problem, reference.solved.run
    if not is_quick(problem) or (run := solved(problem, monitor)[0]) is None:
        return None
    errors = sum(abs(float(each.details.get("cost_error", 0.0))) for each in (run, own))
    margin = _NOTABLY_CHEAPER * reference.solved.cost_size + 2 * errors
    return run.cost if run.cost < own.cost - margin else None


def _with_grid_error(reference: Optimum, monitor: Monitor) -> Optimum:
    """By Richardson's rule, from a solve with half the cells. It is infinite if that fails."""
    run, domain = reference.coarser, reference.space.problem.domain
    assert domain is not None
    half = replace(domain, shape=tuple(max(2, cells // 2) for cells in domain.shape))
    start = resampled(run.state, domain.axes(), half.axes(), domain)[0]
    try:
        posed = from_path(on_other_grid(run.problem, half), run.t, start)
        other, why = solved(replace(posed, steps=run.problem.steps), monitor)
    except InputError as error:
        other, why = None, str(error)
    if other is None:
        return replace(reference, space_error=np.inf, failure=f"on another grid: {why}")
    change = start - stretched(other, other.state, run.t)
    if run.problem.infinite_horizon:
        change = apart_from_the_curve(start, other.state)
    change = resampled(change, half.axes(), domain.axes(), domain)[0]
    return replace(reference, grid_error=reference.size(run.t, change) / 3)
