"""Where a problem's paths go: the uncontrolled one, and a cheap approximation of the optimum.

That is a few iterations of L-BFGS on coarse implicit steps. An exact target becomes a penalty.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from bridge_numerics.errors import SolveError
from bridge_numerics.problem import Problem
from bridge_numerics.problem.switching import breakpoints
from bridge_numerics.testing.dynamics import Dynamics, Factors
from bridge_numerics.testing.sweeps import IMPLICIT_EULER, Sweep, stage_fractions, sweep

_STEPS, _EVALUATIONS = 24, 40
# The penalty leaves about the inverse of this, as a fraction of the way to the target.
_PENALTY = 100.0
# A control that cannot be integrated counts as this many times the first cost.
_FAILED = 1e3


class Paths(NamedTuple):
    """Flat states and costates at even times from 0 to T. On a grid the costate is the field Λ.

    `span` and `costate_size` have, for each entry, the range and the size of its variable.
    """

    passive: np.ndarray
    state: np.ndarray
    costate: np.ndarray
    span: np.ndarray
    costate_size: np.ndarray


def penalised(problem: Problem, strength: float = _PENALTY) -> Dynamics:
    """The problem, with a penalty in place of any exact target."""
    plain = Dynamics(problem)
    if not problem.exact_target:
        return plain
    weights = strength * plain.task.metric / (problem.horizon * plain.task.layout.volume)
    return Dynamics(problem, Factors(penalty=weights))


@lru_cache(maxsize=4)
def paths_of(problem: Problem) -> Paths:
    """If no path can be integrated, the straight line to the target stands for both."""
    dynamics = penalised(problem)
    task, variables = dynamics.task, dynamics.variables
    line = np.linspace(dynamics.initial, task.ends[0].ravel(), _STEPS + 1)
    passive, state, costate = line, line, 0 * line
    if sweeps := _descent(dynamics):
        passive, state = (np.vstack([dynamics.initial, x.state]) for x in sweeps)
        costate = np.vstack([sweeps[1].costate[:1], sweeps[1].costate]) / task.layout.volume

    def by_variable(values: np.ndarray, reduce: np.ufunc) -> np.ndarray:
        own = [reduce.reduce(values[:, variables == k], None) for k in range(variables.max() + 1)]
        return np.array(own)[variables]

    every, unit = np.vstack([line, state]), np.resize(task.unit, line.shape[1])
    span = by_variable(every, np.maximum) - by_variable(every, np.minimum)
    size = by_variable(np.abs(every), np.maximum)
    span = np.where(span > 1e-6 * size, span, size)
    span = np.where(span > 0, span, (np.max(span / unit) * unit if span.any() else 1.0))
    needed = span / (unit**2 * problem.horizon * task.layout.volume)
    size = by_variable(np.abs(costate), np.maximum)
    return Paths(passive, state, costate, span, np.where(size > 0, size, needed))


def drawn_times(problem: Problem, count: int, generator: np.random.Generator) -> np.ndarray:
    """Half are uniform. The rest give each window and pulse in time the same chance."""
    ends = np.array([0, *breakpoints(problem), problem.horizon])
    windows = generator.uniform(0, len(ends) - 1, count)
    in_windows = np.interp(windows, np.arange(len(ends)), ends)
    return np.where(np.arange(count) % 2, in_windows, generator.uniform(0, problem.horizon, count))


def at_times(path: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """The nodes of `path` that are nearest to these fractions of the horizon."""
    return path[np.rint(fractions * (len(path) - 1)).astype(int)]


def _descent(dynamics: Dynamics) -> tuple[Sweep, Sweep] | None:
    """The first sweep and the cheapest. The unknowns are scaled so that no unit matters."""
    fractions, shape = stage_fractions(_STEPS, IMPLICIT_EULER), (_STEPS, 1, len(dynamics.weights))
    low, high = (np.broadcast_to(end, shape).ravel() for end in dynamics.bounds)
    idle = np.clip(0.0, low, high)
    try:
        with np.errstate(all="ignore"):
            first = best = sweep(dynamics, IMPLICIT_EULER, fractions, idle.reshape(shape))
    except SolveError:
        return None
    size = np.abs(first.costs).sum() or 1.0
    unit = np.sqrt(size * _STEPS / (dynamics.problem.horizon * np.tile(dynamics.weights, _STEPS)))

    def cost(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        try:
            found = sweep(dynamics, IMPLICIT_EULER, fractions, (unit * scaled).reshape(shape))
        except SolveError:
            return _FAILED, 0 * scaled
        best = min(best, found, key=lambda x: x.costs.sum())
        return found.costs.sum() / size, unit * found.gradient.ravel() / size

    bounds = Bounds(low / unit, high / unit) if np.isfinite([low, high]).any() else None
    with np.errstate(all="ignore"):
        options = {"maxfun": _EVALUATIONS, "ftol": 1e-6}
        minimize(cost, idle / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return first, best
