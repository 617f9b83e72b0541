"""The paths of a problem, and the derived equations along them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.problem import Problem
from bridge_numerics.verification.arrays import middles


class Minimum(NamedTuple):
    """A local minimum, with time first. `failure` is empty if it converged.

    `saddles` counts those left on the way. `nonconvex` says that negative curvature was met.
    """

    t: np.ndarray
    path: np.ndarray
    costate: np.ndarray
    cost: float
    failure: str = ""
    saddles: int = 0
    nonconvex: bool = False

    @property
    def steps(self) -> int:
        """The number of steps."""
        return len(self.t) - 1


class PathSpace(ABC):
    """The paths of one problem, as arrays (nodes, *shape).

    The equations act on vectors (copies, nodes, d), where `copies` counts the bodies that do not
    interact. A costate is shaped as `costate_shape`. A method that takes no times `t` takes its
    path to lie on even steps, or on steps that subdivide the `mesh` evenly.
    """

    problem: Problem
    copies: int
    costate_shape: tuple[int, ...]
    # Why a path does not determine its costate, if it does not.
    why_no_costate: str = ""
    # Whether the state has bounds, at which the costate equation is only an inequality.
    bounded: bool = False
    # The volume for which an entry of a path stands in an integral. It broadcasts to a costate.
    volume: np.ndarray | float = 1.0
    mesh: np.ndarray | None = None

    @cached_property
    def derived(self) -> DerivedEquations:
        """Hamilton's equations, in which the control follows from the costate by a formula."""
        self.problem.require_standard("this check", "Use hbridge verify on a single trajectory.")
        return DerivedEquations(self.problem, self._system)

    @property
    def _system(self) -> Any:
        """The discretised system, if the equations need its geometry."""
        return None

    @abstractmethod
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The initial state, and the target or a guess at the end."""

    @property
    @abstractmethod
    def pinned(self) -> np.ndarray:
        """Which entries of the final vectors, (copies, d), the problem fixes."""

    @abstractmethod
    def cost(self, path: np.ndarray) -> float:
        """The cost of a path that determines its costate, by the midpoint rule."""

    @abstractmethod
    def terminal_slope(self, x: np.ndarray) -> np.ndarray:
        """∇Ψ at the vectors `x`, (copies, d), in the units of a costate."""

    @abstractmethod
    def controls(self, path: np.ndarray, costate: np.ndarray, t: Any = None) -> list[np.ndarray]:
        """The optimal control at each node, in each form that a file may hold. A run's is first."""

    @abstractmethod
    def forcing(self, path: np.ndarray, control: np.ndarray, t: Any = None) -> np.ndarray | None:
        """Gu at each node, for an array shaped as a run's `control`, unless that is only a part."""

    @abstractmethod
    def uncontrolled(self, path: np.ndarray) -> np.ndarray:
        """Which variables no control moves anywhere along `path`."""

    @abstractmethod
    def misderivation(self, found: Minimum) -> float:
        """How far the derived equations are from the stated model's own at a few nodes of `found`.

        The model is differentiated apart from the derivation. A value above 1 is a disagreement.
        """

    @property
    def fixed_end(self) -> np.ndarray:
        """Which entries of the last row of a path the problem fixes."""
        problem = self.problem
        if problem.smoothing is not None:
            return np.asarray(problem.exact_target)
        return problem.pinned.reshape(problem.initial.shape)

    @property
    def positions(self) -> int:
        """How many of a body's changing variables are coordinates."""
        return len(self.problem.model.coordinates)

    def on(self, mesh: np.ndarray | None) -> Self:
        """The same space, with paths on steps that subdivide those of `mesh`."""
        space = copy.copy(self)
        space.mesh = mesh
        return space

    def times(self, steps: int) -> np.ndarray:
        """The nodes."""
        mesh = np.array([0, self.problem.horizon]) if self.mesh is None else self.mesh
        return np.interp(np.linspace(0, len(mesh) - 1, steps + 1), np.arange(len(mesh)), mesh)

    def flat(self, values: np.ndarray) -> np.ndarray:
        """Rates or costates, (nodes, *shape), as vectors (copies, nodes, d)."""
        return values.reshape(len(values), self.copies, -1).swapaxes(0, 1)

    def unflat(self, vectors: Any) -> np.ndarray:
        """The inverse of `flat`."""
        return np.asarray(vectors).swapaxes(0, 1).reshape(-1, *self.costate_shape)

    def as_gradient(self, costate: np.ndarray) -> np.ndarray:
        """A costate per unit volume as vectors of the cost's derivative in each entry."""
        return self.flat(self.volume * costate)

    def as_costate(self, gradient: Any) -> np.ndarray:
        """The inverse of `as_gradient`."""
        return self.unflat(gradient) / self.volume

    def packed(self, path: np.ndarray) -> np.ndarray:
        """`path` as vectors (copies, nodes, d)."""
        return self.flat(path)

    def shown(self, paths: np.ndarray) -> np.ndarray:
        """The inverse of `packed`."""
        return self.unflat(paths)

    def observed(self, path: np.ndarray) -> np.ndarray:
        """`path` in the form that the user gave."""
        return path

    def observed_change(self, state: np.ndarray, change: np.ndarray) -> np.ndarray:
        """How rows of a small `change` of `state` appear in that form."""
        if self.problem.smoothing is None:
            return self.observed(change)
        return self.observed(state + change) - self.observed(state[None])

    def interpolation_error(self, path: np.ndarray) -> np.ndarray | float:
        """How far `observed`(path) is uncertain. It broadcasts to that array."""
        return 0.0

    def visible(self, role: str, t: np.ndarray, path: np.ndarray) -> Callable[[Any], np.ndarray]:
        """A map that drops any part of a control or a costate along `path` that has no effect."""
        return np.asarray

    def admissible(self, path: np.ndarray) -> np.ndarray:
        """The nearest path that a control can follow."""
        return path

    def steps_of(self, path: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The time, the state vector and its velocity in the middle of each step."""
        t, x = self.times(len(path) - 1), self.packed(path)
        return middles(t), (x[:, 1:] + x[:, :-1]) / 2, np.diff(x, axis=1) / np.diff(t)[:, None]

    def drift(self, path: np.ndarray, t: Any = None) -> np.ndarray:
        """The passive velocity at each node."""
        return self.unflat(self.derived.drift(self.times_of(path, t), self.packed(path)))

    def effect(self, path: np.ndarray, costate: np.ndarray, t: Any = None) -> np.ndarray:
        """GGᵀp/γ: a costate in the units of a velocity, with one row for each row of `path`."""
        t, x, p = self.times_of(path, t), self.packed(path), self.flat(costate)
        return self.unflat(self.derived.drift(t, x) - self.derived.state(t, x, p))

    def implied(self, path: np.ndarray) -> np.ndarray:
        """The costate that gives `path` its velocity on each step."""
        return self.unflat(self.derived.costate_for(*self.steps_of(path)))

    def acceleration(self, path: np.ndarray) -> np.ndarray:
        """What Hamilton's equations predict on each step, from the place and the velocity."""
        return self.unflat(self.derived.acceleration(*self.steps_of(path)))

    def hamiltonian(self, path: np.ndarray) -> np.ndarray:
        """H on each step, with the implied costate."""
        t, x, _ = self.steps_of(path)
        return self.derived.hamiltonian(t, x, self.flat(self.implied(path))).sum(axis=0)

    def times_of(self, path: np.ndarray, t: Any) -> np.ndarray:
        """`t`, or if that is None, the nodes of `path`."""
        return self.times(len(path) - 1) if t is None else t


UNDERACTUATED = "the controls cannot set every rate, so a path does not reveal its costate"
