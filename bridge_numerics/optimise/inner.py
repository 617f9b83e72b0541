"""The interface of an inner solver, which minimises the action at fixed multipliers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.action import Action, Slope
from bridge_numerics.optimise.descent import slopes


class Stationary(NamedTuple):
    """Where a search ended, for each copy. `at_saddle` says that it is known to be no minimum.

    `unknowns` are the solver's own variables there, unless they are the path itself.
    """

    path: np.ndarray
    slope: Slope
    converged: bool
    at_saddle: bool = False
    unknowns: Any = None


class Effort(NamedTuple):
    """How hard to search: in `most` Newton steps, and from a start that is `warm` or a mere guess.

    A `rough` minimum is only good enough to start another search from. Without `newton`, a
    costly task stops where L-BFGS converges. That spares compiling its Hessian, and does not tell a
    minimum from a saddle.
    """

    most: int = 2000
    warm: bool = True
    rough: bool = False
    newton: bool = True


class InnerSolver(ABC):
    """One search, which passes each new path to `report`. Paths are (copies, nodes, d).

    `rugged` records that the cost was seen not to be convex, so that other minima may exist. A
    gain below the share `negligible` of the cost is no reason to leave a stationary path.
    """

    negligible = 1e-10

    def __init__(self, task: Task, report: Callable[[np.ndarray], None], effort: Effort) -> None:
        self.task, self.report, self.effort = task, report, effort
        self.rugged = False

    def start(self, action: Action, paths: np.ndarray, costate: np.ndarray | None) -> np.ndarray:
        """The unknowns from which to search, given first paths and perhaps their costate."""
        return paths

    @abstractmethod
    def minimise(self, action: Action, paths: np.ndarray) -> Stationary:
        """The stationary path that is reached from `paths`."""

    @abstractmethod
    def negative_curvature(self, action: Action, seed: int) -> np.ndarray | None:
        """The direction of lowest curvature at the last result, if that is negative.

        It is about as long as a step along it could usefully be.
        """

    def merit(self, action: Action, paths: np.ndarray) -> np.ndarray:
        """What the search minimises, for each copy."""
        return np.asarray(slopes(action, paths).cost)

    def moved(self, paths: np.ndarray, change: np.ndarray) -> np.ndarray:
        """`paths` after `change`, kept admissible."""
        return paths + change

    def details(self) -> dict[str, float]:
        """Counts that a run reports."""
        return {}
