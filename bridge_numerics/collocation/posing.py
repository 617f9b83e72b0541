"""What a kind of model must say to be solved by collocation."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import casadi
import numpy as np

from bridge_numerics.collocation.control_problem import ControlProblem, Interval
from bridge_numerics.collocation.units import Units, units_of
from bridge_numerics.evidence.refinement import with_times
from bridge_numerics.problem import Problem
from bridge_numerics.problem.switching import breakpoints
from bridge_theory.models import Constraint
from bridge_theory.models.constraints import KINDS, is_local

# A relative change of the horizon that shows how the model's own switches move with it.
_NUDGE = 1e-4


class Posing(ABC):
    """The `control_problem` of `problem`, and how its vectors appear in a run.

    A local constraint has rows in the shape `places`. A run shows its multipliers, and the costate,
    divided by the `volumes` of those places.
    """

    problem: Problem
    volumes: Any = 1.0
    places: tuple[int, ...] = ()

    @abstractmethod
    def __init__(self, problem: Problem) -> None: ...

    @abstractmethod
    def control_problem(self) -> ControlProblem:
        """The problem that the solver sees. An input with no least cost is refused."""

    @abstractmethod
    def numbers(self) -> dict[str, Any]:
        """The fields of the control problem that the file's parameters may change."""

    @abstractmethod
    def shown(self, states: np.ndarray) -> np.ndarray:
        """States or costates, (nodes, d), as a run holds them."""

    @abstractmethod
    def shown_controls(self, controls: np.ndarray) -> dict[str, np.ndarray]:
        """A run's `control`, and any part of it that goes into its details."""

    @abstractmethod
    def squared_errors(self, states: np.ndarray) -> np.ndarray:
        """The squared distance of each state from the target."""

    @cached_property
    def stated(self) -> ControlProblem:
        """The control problem, made once."""
        return self.control_problem()

    @cached_property
    def units(self) -> Units:
        """Its first units."""
        return units_of(self.stated)

    def at_horizon(self, horizon: float) -> Self:
        """The same with another horizon in hand. It shares the equations, and their functions."""
        other = type(self)(self.problem.at_horizon(horizon))
        other.stated = replace(self.stated, **other.numbers())
        return other

    def mesh(self, steps: int) -> np.ndarray:
        """Even steps, with a node wherever the model switches."""
        return with_times(np.linspace(0, self.problem.horizon, steps + 1), self.stated.breaks)

    def row_constraints(self, *kinds: str) -> list[Constraint]:
        """The constraint of each row, for these `kinds` in turn."""
        return [x for x in self._of_kinds(*kinds) for _ in np.ndindex(self._shape(x))]

    def shown_multipliers(self, path: np.ndarray, final: np.ndarray) -> dict[str, np.ndarray]:
        """Each constraint's own, from η at the nodes and those of all the final constraints."""
        final, found = final[len(final) - len(self.row_constraints("final", "total")) :], {}
        for kinds, values in ((["path"], path), (["final", "total"], final)):
            for each in self._of_kinds(*kinds):
                own = values[..., np.array([row is each for row in self.row_constraints(*kinds)])]
                volume = self.volumes if self._shape(each) else 1.0
                found[each.name] = own.reshape(values.shape[:-1] + self._shape(each)) / volume
        return found

    def _of_kinds(self, *kinds: str) -> list[Constraint]:
        return [x for kind in kinds for x in self.problem.model.constraints if x.kind == kind]

    def _shape(self, constraint: Constraint) -> tuple[int, ...]:
        return self.places if is_local(constraint, self.problem.model) else ()

    def _shared_equations(
        self, x: casadi.SX, rows: Callable[[Constraint], Any], limit: Callable[[Constraint], Any]
    ) -> dict[str, Any]:
        """The fields of the equations for the ends, the horizon and the constraints' `rows`."""
        problem, pinned = self.problem, np.flatnonzero(self.problem.pinned).tolist()
        path, final, totals = (
            casadi.vertcat(casadi.SX(0, 1), *map(rows, self._of_kinds(kind))) for kind in KINDS
        )
        return {
            "path_constraints": path,
            "final_constraints": casadi.vertcat(x[pinned, 0], final),
            "targets": len(pinned),
            "totals": totals,
            "total_limits": casadi.vertcat(casadi.SX(0, 1), *map(limit, self._of_kinds("total"))),
            "free": tuple(np.flatnonzero(problem.free_initial).tolist()),
            "horizon_parameter": list(problem.parameters).index("T")
            if problem.names_horizon
            else None,
        }

    def _shared_numbers(self, target: np.ndarray) -> dict[str, Any]:
        """The numbers that go with those. `target` has the values of the pinned entries."""
        problem = self.problem
        path, final, totals = (
            Interval(np.array(low), np.zeros(len(low)))
            for low in (
                [0 if x.is_equality else -np.inf for x in self.row_constraints(k)] for k in KINDS
            )
        )
        unbounded = np.full(problem.free_initial.sum(), np.inf)
        breaks = breakpoints(problem, adaptive=False)
        speeds = breaks / problem.horizon
        if problem.horizon_limits and len(breaks):
            later = breakpoints(problem.at_horizon(problem.horizon * (1 + _NUDGE)), adaptive=False)
            nearest = later[np.abs(later - breaks[:, None]).argmin(axis=1)]
            speeds = (nearest - breaks) / (_NUDGE * problem.horizon)
        return {
            "horizon": problem.horizon,
            "horizon_limits": problem.horizon_limits,
            "breaks": breaks,
            "break_speeds": speeds,
            "guess": self._guess(),
            "path_bounds": path,
            "final_bounds": Interval(target, target).joined(*final),
            "total_bounds": totals,
            "free_bounds": Interval(-unbounded, unbounded),
        }

    def _guess(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """The user's first path, with flat states."""
        guess = self.problem.guess
        return None if guess is None else lambda times: guess(times).reshape(len(times), -1)
