"""A run as flat arrays, with the equations that are to judge it."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.discretise.inputs import input_bounds
from bridge_numerics.problem import Problem
from bridge_numerics.problem.components import shared_by_components
from bridge_numerics.runs import RunData
from bridge_theory.models.constraints import Constraint, is_local

if TYPE_CHECKING:
    from bridge_numerics.evidence.exponential import Modes
    from bridge_numerics.evidence.hamiltonian import Hamiltonian
    from bridge_numerics.evidence.replay import Replay


class Terms(NamedTuple):
    """ẋ, the control's cost per unit time and the running cost, with a row for each time."""

    rate: np.ndarray
    effort: np.ndarray
    running: np.ndarray


class Residual(NamedTuple):
    """A check's `value`, and how much of it arises on each step that was examined.

    `allowance` is what the check's own discretisation in space may add to the value.
    """

    value: float
    by_step: np.ndarray
    allowance: float = 0.0


class Points(NamedTuple):
    """Rows of times, states, costates and controls, which lie at `fractions` of their `steps`.

    `weights` are those of a rule for integrals over time.
    """

    t: np.ndarray
    x: np.ndarray
    p: np.ndarray
    u: np.ndarray
    steps: np.ndarray
    fractions: np.ndarray
    weights: np.ndarray


class Dynamics(ABC):
    """`state`, `control` and `costate` have a row for each of the `times`.

    The costate is the gradient of the cost to go in each entry of the state. `variables` numbers
    the variable or field of each entry, and `work` is about the numbers in one evaluation.

    A site is a body or a cell. A landscape is one site. `input_entries`, (inputs, sites), says
    where in a control each input's value at each site stands. `volume` is that of each entry's
    site, and `site_volumes` that of each site. They are one number if all the sites are alike.
    """

    state: np.ndarray
    control: np.ndarray
    costate: np.ndarray
    variables: np.ndarray
    work: int
    derived: DerivedEquations
    input_entries: np.ndarray
    volume: Any = 1.0
    site_volumes: Any = 1.0
    # Gauss's points in each step, at which the constraints are tested on the replayed path.
    tested_points = 12
    # Whether `optimality` reads the replayed path between the nodes.
    needs_dense_replay = False

    def __init__(self, run: RunData) -> None:
        self.run, self.problem, self.times = run, run.problem, run.t

    def along(
        self, times: np.ndarray, state: np.ndarray, control: np.ndarray, costate: np.ndarray
    ) -> Self:
        """The same equations, with other arrays to judge."""
        other = copy(self)
        other.times, other.state, other.control, other.costate = times, state, control, costate
        return other

    def retimed(self, problem: Problem, times: np.ndarray) -> Self:
        """The same arrays at other `times`, under the `problem` with the horizon that they span."""
        other = self.along(times, self.state, self.control, self.costate)
        other.problem, other.derived = problem, replace(self.derived, problem=problem)
        return other

    def midpoints(self, steps: np.ndarray, counts: Any = 1.0) -> Points:
        """The midpoint rule on these `steps`, each of which stands for `counts` of them."""
        arrays = (self.times, self.state, self.costate, self.control)
        t, x, p, u = ((each[steps] + each[steps + 1]) / 2 for each in arrays)
        weights = counts * np.diff(self.times)[steps]
        return Points(t, x, p, u, steps, np.full(len(steps), 0.5), weights)

    def final_point(self) -> Points:
        """The last node."""
        t, x, p, u = (each[-1:] for each in (self.times, self.state, self.costate, self.control))
        return Points(t, x, p, u, np.array([len(self.times) - 2]), np.ones(1), np.zeros(1))

    def by_site(self, values: np.ndarray) -> np.ndarray:
        """Rows that are laid out as the state, as (variables, rows, sites)."""
        return np.moveaxis(values[:, self._entries], 1, 0)

    def as_state(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `by_site`."""
        found = np.empty((values.shape[1], len(self.variables)))
        found[:, self._entries] = np.moveaxis(values, 0, 1)
        return found

    @cached_property
    def _entries(self) -> np.ndarray:
        return np.argsort(self.variables, kind="stable").reshape(self.variables.max() + 1, -1)

    @abstractmethod
    def terms(self, t: np.ndarray, x: np.ndarray, u: np.ndarray) -> Terms:
        """The model on rows of times, states and controls."""

    def constraints(self, t: np.ndarray, x: np.ndarray, u: np.ndarray) -> dict[str, np.ndarray]:
        """Each constraint's signed `expr` by name, as (rows, sites) if it is local, else (rows, 1).

        That of a total is summed over the sites, and its integral over time is held to `limit`.
        """
        model, found = self.problem.model, {}
        values = self.at_sites([each.expr for each in model.constraints], t, x, u)
        for each, value in zip(model.constraints, values, strict=True):
            if each.kind == "total":
                value = np.sum(self.site_volumes * value, axis=1, keepdims=True)
            found[each.name] = value if is_local(each, model) else value[:, :1]
        return found

    def limit(self, constraint: Constraint) -> float:
        """The signed right side of a total, and otherwise 0."""
        end = self.times[-1:], self.state[-1:], self.control[-1:]
        return float(self.at_sites([constraint.limit], *end)[0, 0, 0])

    def at_sites(self, exprs: Any, t: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Scalars in the model's own symbols at every site, as (exprs, rows, sites)."""
        if not exprs:
            return np.zeros((0, len(t), self.input_entries.shape[1]))
        pairs = zip(self.problem.model.inputs, self.input_entries, strict=True)
        inputs = {each.variable: u[:, entries] for each, entries in pairs}
        return self.derived.at_sites(exprs, t, x, 0.0, inputs)

    @cached_property
    def control_bounds(self) -> np.ndarray:
        """The least and the greatest value of each entry of the control, as two rows."""
        bounds = np.outer([-np.inf, np.inf], np.ones(self.control.shape[1]))
        if (stated := input_bounds(self.problem)) is not None:
            bounds[:, self.input_entries] = stated.T[..., None]
        return bounds

    @abstractmethod
    def control_for(self, t: np.ndarray, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The optimal control for rows of times, states and costates."""

    @abstractmethod
    def costate_for(self, t: np.ndarray, x: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """The costate whose control gives each row its `velocity`, if every rate is controlled."""

    @abstractmethod
    def terminal_cost(self, x: np.ndarray) -> float:
        """Ψ."""

    def aim(self, x: np.ndarray) -> np.ndarray:
        """The target of the final state x."""
        end = self.problem.end
        return x if end is None else end.values.ravel()

    @abstractmethod
    def pattern(self) -> Any:
        """Which entries of ∂ẋ/∂x matter to an implicit step, as a matrix."""

    @abstractmethod
    def optimality(self, replay: "Replay") -> dict[str, Residual]:
        """The residuals of the equations that `derive` prints, by the name of each check."""

    def costate_check(
        self, replay: "Replay", hamiltonian: "Hamiltonian"
    ) -> tuple[Residual, Points]:
        """The residual of a general problem's costate equation, and points on the steps."""
        raise NotImplementedError

    def channel_check(self, replay: "Replay", hamiltonian: "Hamiltonian", at: Points) -> Residual:
        """The residual of the law of a general problem's built-in controls."""
        raise NotImplementedError

    def allowance(self) -> float:
        """How far the derived equations' own discretisation in space may differ from the run's."""
        return 0.0

    def costate_norms(self, misses: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The sizes of a derived equation's `misses` at the states x, as `norms` gives them."""
        return self.norms(misses)

    def modes(self, t: float, x: np.ndarray, u: np.ndarray, unit: np.ndarray) -> "Modes | None":
        """Modes that nearly diagonalise ∂ẋ/∂x here, if any do. `unit` is each entry's scale."""
        return None

    @property
    def parts(self) -> np.ndarray:
        """For each entry, its column in `norms`."""
        return np.arange(len(self.variables))

    def norms(self, misses: np.ndarray) -> np.ndarray:
        """The sizes of `misses`, (steps, d), in a column for each part that must pass by itself."""
        return np.abs(misses)

    def largest(self, values: np.ndarray) -> np.ndarray:
        """For each entry, the greatest of `values`, (..., d), over its variable or field.

        The components of a field on a grid count as one.
        """
        found = np.full(self.variables.max() + 1, -np.inf)
        np.maximum.at(found, self.variables, values.reshape(-1, len(self.variables)).max(axis=0))
        if self.problem.on_grid:
            found = shared_by_components(self.problem.model, found, 0)
        return found[self.variables]
