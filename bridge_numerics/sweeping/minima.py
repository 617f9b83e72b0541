"""Start one problem from the minimum of another, and tell two minima apart."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bridge_numerics.bridge.constant_cost import split_constant
from bridge_numerics.problem import Problem
from bridge_numerics.problem.guess import SampledGuess
from bridge_numerics.problem.rasters import regridded
from bridge_numerics.run import Run
from bridge_numerics.runs.substeps import with_substeps


@dataclass(frozen=True)
class ContinuationSettings:
    """When two minima differ, and when a step between two values is too long to judge."""

    # Costs differ beyond this fraction, or a looser stated tolerance. A search that creeps along a
    # flat valley stops short by less.
    same_cost: float = 1e-4
    # They must also differ by this multiple of what the estimated errors of their steps explain.
    error_margin: float = 2.0
    # Paths differ beyond this fraction of a variable's range, as they do for the solver.
    same_path: float = 1e-2
    # A step is long if it moves a variable by this fraction of its range, in the mean square. That
    # is half of what a path moves when it changes to the other side of an obstacle.
    long_step: float = 0.35
    # A range under this fraction of the largest state is round-off, which makes no step long.
    round_off: float = 1e-6
    # A step in doubt is halved this often. Each time takes five solves.
    halvings: int = 3
    # Paths are compared at this many even fractions of their horizons.
    compared_times: int = 33


CONTINUATION = ContinuationSettings()


class BranchChange(NamedTuple):
    """The cheapest minimum changes branch along `key`, within the two values in `bracket`.

    `kind` is "crossing" or "bifurcation". `between` has the points of the sweep on either side,
    each as a value for every key.
    """

    key: str
    kind: str
    between: tuple[tuple[Any, ...], tuple[Any, ...]]
    bracket: tuple[Any, Any]


@dataclass(frozen=True, eq=False)
class Minimum:
    """What a comparison needs of a run. `path` has one row for each variable or field.

    `tolerance` is the least difference in cost that counts. The solver found another minimum of
    the same cost if this one `has_twin`. It looked, and found no twin and no saddle, if this one
    `is_single`. It found no dearer minimum either if this one `is_alone`.
    """

    cost: float
    cost_error: float
    tolerance: float
    path: np.ndarray
    has_twin: bool
    is_single: bool
    is_alone: bool

    @classmethod
    def of(cls, run: Run) -> "Minimum":
        """The size of a cost is that of its largest part, without any constant."""
        problem, parts = run.problem, run.cost_parts
        guided = problem.guess is not None  # The solver then looks for no other minimum.
        nothing = replace(run, cost_parts=dict.fromkeys(parts, 0.0))
        constants = split_constant(problem)[1].restored(nothing).cost_parts
        size = max((abs(parts[x] - constants[x]) for x in parts), default=abs(run.cost))
        tolerance = max(CONTINUATION.same_cost, problem.tolerance or 0.0) * size
        error = float(np.nan_to_num(run.details.get("cost_error", 0.0)))
        rivals = np.asarray(run.details.get("rival_costs", ()))
        has_twin = bool((np.abs(rivals - run.cost) <= tolerance).any())
        is_single = not (has_twin or left_saddle(run) or guided)
        is_alone, path = is_single and not len(rivals), _sampled(_path_of(run), problem)
        return cls(run.cost, error, tolerance, path, has_twin, is_single, is_alone)

    def undercuts(self, other: "Minimum") -> bool:
        """Whether this is another minimum of the same problem, and a cheaper one."""
        explained = CONTINUATION.error_margin * abs(self.cost_error - other.cost_error)
        gaps = np.abs(self.path - other.path).max(axis=1)
        apart = (gaps > CONTINUATION.same_path * _ranges(self.path, other.path)).any()
        return bool(apart) and self.cost < other.cost - other.tolerance - explained

    def is_far_from(self, start: Problem) -> bool:
        """Whether the search moved far from the guess of `start` to come here."""
        assert isinstance(start.guess, SampledGuess)
        guess = _sampled(start.guess, start)
        gaps = np.sqrt(np.mean((self.path - guess) ** 2, axis=1))
        ranges = _ranges(self.path, guess) + CONTINUATION.round_off * np.abs(guess).max()
        return bool((gaps > CONTINUATION.long_step * ranges).any())


def left_saddle(run: Run) -> bool:
    """Whether the search for `run` came to a saddle on its way."""
    return bool(run.details.get("saddles_left", 0))


def started_from(run: Run, problem: Problem) -> Problem | None:
    """`problem`, with the path of `run` as its guess. It is None if that cannot be.

    The path is stretched to the horizon and moved to the grid. The solver shears it to the ends.
    """
    old, new = run.problem.start.values.shape, problem.start.values.shape
    shared = 1 if problem.on_grid else len(new)
    if problem.smoothing or len(old) != len(new) or old[:shared] != new[:shared]:
        return None
    if problem.horizon_limits is not None:
        problem = problem.at_horizon(np.clip(run.t[-1], *problem.horizon_limits))
    path = _path_of(run)
    states = regridded(path.states, new[shared:])
    return replace(problem, guess=SampledGuess(path.shares, states, problem.horizon))


def _path_of(run: Run) -> SampledGuess:
    whole = with_substeps(run)
    states = whole.state.reshape(-1, *run.problem.start.values.shape)
    return SampledGuess(whole.t / whole.t[-1], states, 1.0)


def _sampled(path: SampledGuess, problem: Problem) -> np.ndarray:
    states = path(np.linspace(0, path.horizon, CONTINUATION.compared_times))
    variables = states.shape[1] if problem.on_grid else states[0].size
    return np.moveaxis(states, 0, -1).reshape(variables, -1)


def _ranges(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.ptp(np.hstack([first, second]), axis=1)
