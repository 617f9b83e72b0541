"""What judging needs from a discretisation, whether of points or of a grid."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.problem import Problem


class Minimum(NamedTuple):
    """A local minimum on even steps, with time first. `failure` is empty if it converged.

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


class Variant(NamedTuple):
    """Factors on the passive physics and on the two weights."""

    physics: float = 1.0
    gamma_u: float = 1.0
    gamma_v: float = 1.0


RIGHT = Variant()


class Terms(NamedTuple):
    """What a path implies on each of its steps, (steps, ...).

    `costate` is the one that gives the path its velocity, and `force` = −∂H/∂x is what its rate
    should be. `adjoint` = −Jᵀp is the part of that due to the physics, and `untransposed` is −Jp.
    `terminal` is ∇Ψ at the end.
    """

    costate: np.ndarray
    force: np.ndarray
    adjoint: np.ndarray
    untransposed: np.ndarray
    hamiltonian: np.ndarray
    terminal: np.ndarray


class PathSpace(ABC):
    """The paths of one problem, as arrays (nodes, *shape) on any even steps."""

    problem: Problem
    derived: DerivedEquations
    first_steps: int
    most_steps: int
    # The reference is not refined once its error is under this share of rtol.
    finest_share: float = 1e-3
    # Why a path does not determine its costate, if it does not.
    why_no_costate: str = ""
    # Whether the state has bounds, at which the costate equation is only an inequality.
    bounded: bool = False

    @abstractmethod
    def polish(self, start: np.ndarray) -> Minimum:
        """The local minimum reached from `start`, once its ends are put right."""

    @abstractmethod
    def explore(self, steps: int) -> list[Minimum]:
        """The minima found from the solver's own starts."""

    @abstractmethod
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The initial state, and the target or a guess at the end."""

    @abstractmethod
    def cost(self, path: np.ndarray) -> float:
        """The running plus the terminal cost."""

    @abstractmethod
    def state_residual(self, path: np.ndarray, control: np.ndarray | None) -> np.ndarray | None:
        """x − x(0) − ∫(b + Gu), or with no `control` its part where G vanishes. None if unknown."""

    @abstractmethod
    def controls(self, path: np.ndarray, costate: np.ndarray) -> list[np.ndarray]:
        """The optimal control at each node, in each form that a file's `control` may have."""

    @abstractmethod
    def implied(self, path: np.ndarray, variant: Variant) -> tuple[np.ndarray, np.ndarray]:
        """The costate that gives `path` its velocity on each step, and ∇Ψ at its end."""

    @abstractmethod
    def _flat(self, values: np.ndarray) -> np.ndarray:
        """Rates or costates, (nodes, *shape), as vectors (copies, nodes, d)."""

    @abstractmethod
    def _unpacked(self, vectors: Any) -> np.ndarray:
        """The inverse of `_flat`."""

    def packed(self, path: np.ndarray) -> np.ndarray:
        """`path` as the solver holds it, (copies, nodes, d)."""
        return self._flat(path)

    def equations(self, variant: Variant) -> DerivedEquations:
        """The derived equations, with other physics or weights."""
        own = self.problem
        u, v = own.gamma_u * variant.gamma_u, own.gamma_v * variant.gamma_v
        problem = replace(own, gamma_u=u, gamma_v=v)
        return replace(self.derived, problem=problem, physics=variant.physics)

    def steps_of(self, path: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The time, the state vector and its velocity in the middle of each step."""
        t, x = self.times(len(path) - 1), self.packed(path)
        return middles(t), (x[:, 1:] + x[:, :-1]) / 2, np.diff(x, axis=1) / t[1]

    def drift(self, path: np.ndarray) -> np.ndarray:
        """The passive velocity at each node."""
        return self._unpacked(self.derived.drift(self.times(len(path) - 1), self.packed(path)))

    def motion(self, path: np.ndarray, variant: Variant) -> Terms:
        """The terms of the derived equations along `path`."""
        derived, (t, x, _) = self.equations(variant), self.steps_of(path)
        costate, terminal = self.implied(path, variant)
        p = self._flat(costate)
        force, h = derived.costate(t, x, p), 1e-5 * span_of(path) / (largest(p) or 1)
        adjoint = (force - derived.costate(t, x, -p)) / 2
        untransposed = (derived.drift(t, x - h * p) - derived.drift(t, x + h * p)) / (2 * h)
        force, adjoint, untransposed = map(self._unpacked, (force, adjoint, untransposed))
        energy = derived.hamiltonian(t, x, p).sum(axis=0)
        return Terms(costate, force, adjoint, untransposed, energy, terminal)

    def effect(self, path: np.ndarray, costate: np.ndarray, variant: Variant) -> np.ndarray:
        """GGᵀp/γ: a costate in the units of a velocity, with one row for each row of `path`."""
        t, x, p = self.times(len(path) - 1), self.packed(path), self._flat(costate)
        derived = self.equations(variant)
        return self._unpacked(derived.state(t, x, 0.0) - derived.state(t, x, p))

    def disagreement(self, found: Minimum) -> float:
        """How far a discrete optimum is from obeying the derived equations, over its span."""
        vectors = (self.packed(found.path), self._flat(found.costate))
        shifts = self.derived.residuals(found.t, *vectors)
        return max(shifts[: 1 if self.bounded else 2]) / span_of(found.path)

    def as_posed(self) -> "PathSpace":
        """The space in which `explore` searches, before the user's end reordered any target."""
        return self

    def admissible(self, path: np.ndarray) -> np.ndarray:
        """The nearest path that a control can follow."""
        return path

    def observed(self, path: np.ndarray) -> np.ndarray:
        """`path` in the form that the user gave."""
        return path

    def visible(self, name: str, path: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A control or a costate along `path`, without any part that has no consequence."""
        return values

    def refined(self, found: Minimum) -> np.ndarray:
        """A start for the same minimum on halved steps."""
        return joined(found.t, found.path, self.times(2 * found.steps))

    def times(self, steps: int) -> np.ndarray:
        """The even nodes."""
        return np.linspace(0, self.problem.horizon, steps + 1)


def interpolated(t: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """A cubic spline through `values`, held at its ends outside `t`."""
    if len(t) == len(at) and np.allclose(t, at, rtol=1e-13, atol=0):
        return values.copy()
    return CubicSpline(t, values, axis=0)(np.clip(at, t[0], t[-1]))


def joined(t: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Straight lines through `values`, which unlike a spline never overshoot."""
    place = np.interp(at, t, np.arange(len(t)))
    before = np.minimum(place.astype(int), len(t) - 2)
    return values[before] + column(place - before, values) * (values[before + 1] - values[before])


def column(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """One number for each row, shaped to multiply `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def middles(values: np.ndarray) -> np.ndarray:
    """The means of neighbouring rows."""
    return (values[1:] + values[:-1]) / 2


def accumulated(t: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The integral up to each node of `rates`, which are given on the steps."""
    sums = np.cumsum(column(np.diff(t), rates) * rates, axis=0)
    return np.concatenate([np.zeros_like(sums[:1]), sums])


def largest(values: np.ndarray) -> float:
    """The maximum norm."""
    return float(np.abs(values).max())


def span_of(path: np.ndarray) -> float:
    """The widest range that any one value sweeps. A path at rest is measured by its size."""
    span, size = float(np.ptp(path, axis=0).max()), largest(path)
    # Under 1e-12 a path is round-off about zero, unless it starts there: then its units are small.
    moves = span > 1e-8 * size and (size > 1e-12 or largest(path[0]) > 1e-2 * size)
    return span if moves else max(size, 1.0)
