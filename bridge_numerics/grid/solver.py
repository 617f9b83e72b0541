"""The Hamiltonian bridge of a field problem, on its grid."""

import math
import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from bridge_numerics.discretise.grid.admissible import MASS_TOLERANCE, Region, region_of
from bridge_numerics.discretise.grid.conservation import rate_of
from bridge_numerics.discretise.grid.equation import Equation, equation_of
from bridge_numerics.discretise.grid.results import grid_run
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.grid.accuracy import step_error
from bridge_numerics.grid.action import Action, Point, midpoints
from bridge_numerics.grid.metric import Metric, is_price
from bridge_numerics.grid.optimum import Optimum, find_optimum
from bridge_numerics.monitor import Monitor
from bridge_numerics.precision import in_float64
from bridge_numerics.problem import Problem
from bridge_numerics.problem.limits import require_memory
from bridge_numerics.runs import Run
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel

_COPIES_OF_A_PATH = 50
# From this many unknowns, a search in fewer steps repays its compilation.
_LARGE, _FEWEST_ROUGH_STEPS = 200_000, 16
# The slack source starts this much dearer than the dearest flux.
_SLACK = 1e-2


@in_float64
def solve_on_grid(
    problem: Problem, monitor: Monitor | None = None, guess: ArrayLike | None = None
) -> Run:
    """The local optimum of a field problem that is reached from `guess`, or from a straight line.

    `guess` is a path, (steps + 1, fields, *grid), on even time nodes. Its ends are replaced by the
    problem's, and it is given the right mass and kept where the mobility is positive.
    """
    return steer(problem, equation_of(_field_problem(problem)), monitor or Monitor(), guess)


def steer(problem: Problem, equation: Equation, monitor: Monitor, guess: ArrayLike | None) -> Run:
    """`solve_on_grid`, for an equation that may hold more physics than the problem states."""
    _require_memory(problem, equation)
    region = region_of(problem, equation.terms)
    guess = monitor.saved("grid").get("path", guess)
    if guess is None and problem.steps * problem.initial.size >= _LARGE:
        guess = _rough_path(problem, equation, region, monitor)
    optimum = _search(problem, equation, region, monitor, guess, rough=False)
    if not np.isfinite(optimum.search.point.value):
        _require_prices(problem, optimum.search.point.metric)
        raise SolveError(optimum.failure)
    return _packaged(problem, optimum)


@in_float64
def path_cost(problem: Problem, path: ArrayLike) -> float:
    """The least cost, running plus terminal, of following `path` over even time steps.

    It is infinite if no control can: if the mobility is negative on the path, or if flux control
    alone would have to change a mass by over 0.1% of ∫|φ|. The ends are not checked.
    """
    equation, path = equation_of(_field_problem(problem)), _as_path(problem, path, any_length=True)
    count = path.shape[1]
    unbounded = Region(np.ones(count, bool), np.full(count, -np.inf), np.full(count, np.inf))
    action = _action(problem, equation, unbounded, path)
    with np.errstate(all="ignore"):
        point = Point(replace(action, slack=1e-6 * action.slack), path)
    if np.isfinite(point.cost) and not equation.terms.reaction_control:
        axes = tuple(range(2, path.ndim))
        unmet = np.abs(np.cumsum(point.rate.sum(axis=axes), axis=0)).max(axis=0) * action.dt
        unmet *= ~np.array(equation.terms.carried)
        slipped = np.abs(np.cumsum(point.slip, axis=0)).sum(axis=axes).max(axis=0) * action.dt
        if (
            np.maximum(unmet, slipped) > MASS_TOLERANCE * np.abs(path).sum(axis=axes).max(axis=0)
        ).any():
            return math.inf
    return float(point.cost)


@in_float64
def passive_rate(problem: Problem, t: float, state: ArrayLike) -> np.ndarray:
    """The discretised φ_t with no control, in the shape of `state`."""
    rate = rate_of(equation_of(_field_problem(problem)), np.float64(t), as_state(problem, state))
    return np.array(rate).reshape(np.shape(state))


def as_state(problem: Problem, state: ArrayLike) -> np.ndarray:
    """A user's `state`, with its axis of fields."""
    values, shape = np.asarray(state, dtype=float), problem.start.values.shape
    if values.shape not in (shape, problem.initial.shape):
        raise InputError(f"state: has shape {list(values.shape)}. Give it shape {list(shape)}.")
    if not np.isfinite(values).all():
        raise InputError("state: holds a value that is not finite. Remove or replace it.")
    return values.reshape(shape)


def _search(
    problem: Problem,
    equation: Equation,
    region: Region,
    monitor: Monitor,
    guess: ArrayLike | None,
    rough: bool,
) -> Optimum:
    path = _first_path(problem, region, None if guess is None else _as_path(problem, guess))
    action = _action(problem, equation, region, path)
    return find_optimum(action, region, path, monitor, guess is not None, rough)


def _rough_path(
    problem: Problem, equation: Equation, region: Region, monitor: Monitor
) -> np.ndarray | None:
    """A first path from a search in fewer steps, where the long way to the optimum is cheap."""
    steps = max(_FEWEST_ROUGH_STEPS, problem.steps // 4)
    if 2 * steps > problem.steps:
        return None
    guess = monitor.saved("grid").get("rough path")
    optimum = _search(replace(problem, steps=steps), equation, region, monitor, guess, rough=True)
    if optimum.failure:
        return None
    # Stiff modes alternate from node to node, so only the midpoints are smooth.
    path, knots = optimum.search.point.path, np.linspace(0, 1, steps + 1)
    smooth = np.concatenate([path[:1], midpoints(path), path[-1:]])
    times, places = np.linspace(0, 1, problem.steps + 1), [0, *midpoints(knots), 1]
    weights = np.stack([np.interp(times, places, row) for row in np.eye(len(smooth))])
    return np.tensordot(weights, smooth, (0, 0))


def _field_problem(problem: Problem) -> Problem:
    if not isinstance(problem.model, FieldModel) or problem.start.form != "field":
        raise InputError('problem: is not on a grid. Use kind = "field", with patterns as states.')
    return problem


def _require_prices(problem: Problem, metric: Metric) -> None:
    """A price that fails whatever the fields are is a fault of the file, not of the search."""
    terms, gains = metric.terms, metric.gains
    for key, used, exprs, prices in (
        ("mobility", terms.flux_control, terms.mobility, gains.mobility),
        ("reaction_weight", terms.reaction_control, terms.weight, (gains.weight,)),
    ):
        fixed = used and not any(expr.has(*metric.equation.mesh.fields) for expr in exprs)
        if fixed and not all(map(is_price, prices)):
            raise problem.error(
                f"model.{key}",
                "is negative or undefined somewhere, or is zero everywhere, so the control has no "
                "least cost. Make it positive over the domain and the horizon.",
            )


def _require_memory(problem: Problem, equation: Equation) -> None:
    fields, *grid = problem.start.values.shape
    copies = _COPIES_OF_A_PATH * fields
    if equation.terms.flux_control and not equation.terms.uniform:
        # Two sparse factorisations of A, whose fill grows with the cut across the grid.
        cut = math.prod(grid) / max(grid)
        fill = 60 * math.log2(1 + cut) if len(grid) < 3 else 4 * cut
        copies += (60 + fill) * fields ** (1 + equation.terms.shared)
    floats = copies * math.prod(grid) * problem.steps
    require_memory(
        problem.document.root.table("domain"), "shape", floats, "Use fewer steps or grid points."
    )


def _as_path(problem: Problem, path: ArrayLike, any_length: bool = False) -> np.ndarray:
    values, shape = np.array(path, dtype=float), problem.start.values.shape
    fits = values.shape[1:] in (shape, problem.initial.shape)
    if not fits or (len(values) < 2 if any_length else len(values) != problem.steps + 1):
        wanted = [problem.steps + 1, *shape]
        raise InputError(f"path: has shape {list(values.shape)}. Give it shape {wanted}.")
    if not np.isfinite(values).all():
        raise InputError("path: holds a value that is not finite. Remove or replace it.")
    return values.reshape(-1, *shape)


def _first_path(problem: Problem, region: Region, guess: np.ndarray | None) -> np.ndarray:
    """An admissible path, strictly inside the walls at its free nodes."""
    start, share = problem.start.values, np.linspace(0, 1, problem.steps + 1)
    end = start if problem.end is None else problem.end.values
    path = start + np.multiply.outer(share, end - start) if guess is None else guess
    path[0] = start
    arch = share
    if problem.exact_target:
        path[-1], arch = end, 4 * share * (1 - share)
    path = region.inside(path, arch * (0.3 if guess is None else 1e-4))
    path = region.with_mass(path, start)
    path[0] = start
    return path


def _action(problem: Problem, equation: Equation, region: Region, path: np.ndarray) -> Action:
    times, terms = np.linspace(0, problem.horizon, len(path)), equation.terms
    goal = problem.start.values if problem.end is None else problem.end.values
    action = Action(equation, times, goal, problem.exact_target, np.zeros(path.shape[1]))
    if terms.reaction_control or (region.conserved.all() and not terms.shared):
        return action
    price = action.physics(midpoints(times), midpoints(path)).metric.symbol()
    weakest = np.min(price, where=price > 0, initial=np.inf)
    return replace(action, slack=action.slack + _SLACK * (weakest if np.isfinite(weakest) else 1))


def _packaged(problem: Problem, optimum: Optimum) -> Run:
    search, point = optimum.search, optimum.search.point
    error, doubt = step_error(point)
    if doubt and not optimum.failure:
        warnings.warn(f"{doubt} Raise control.steps, or smooth the end states.", SolveWarning, 2)
    details = {
        "cost_error": error,
        "saddles_left": optimum.saddles,
        "newton_steps": search.steps,
        "inner_iterations": search.inner,
    }
    if search.duals:
        details["barrier_gap"] = (
            search.barrier * point.action.unit * sum(map(np.size, search.duals))
        )
    trajectory = (point.path, optimum.costate)
    return grid_run(
        problem, point.action.equation, "bridge", trajectory, point.cost, optimum.failure, details
    )
