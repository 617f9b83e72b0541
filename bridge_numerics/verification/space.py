"""What judging needs from a discretisation, whether of points or of a grid."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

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
    first_steps: int
    most_steps: int
    # The reference is not refined once its error is under this share of rtol.
    finest_share: float = 1e-3
    # Why a path does not determine its costate, if it does not.
    why_no_costate: str = ""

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
    def drift(self, path: np.ndarray) -> np.ndarray:
        """The passive velocity at each node."""

    @abstractmethod
    def state_residual(self, path: np.ndarray, control: np.ndarray | None) -> np.ndarray | None:
        """x − x(0) − ∫(b + Gu), or with no `control` its part where G vanishes. None if unknown."""

    @abstractmethod
    def controls(self, path: np.ndarray, costate: np.ndarray) -> list[np.ndarray]:
        """The optimal control at each node, in each form that a file's `control` may have."""

    @abstractmethod
    def motion(self, path: np.ndarray, variant: Variant) -> Terms:
        """The terms of Hamilton's equations along `path`."""

    @abstractmethod
    def effect(self, path: np.ndarray, costate: np.ndarray, variant: Variant) -> np.ndarray:
        """GGᵀp/γ: a costate in the units of a velocity, with one row for each row of `path`."""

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
