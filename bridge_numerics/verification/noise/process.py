"""A noisy problem's equations on many paths at once, in the coordinates y that are judged.

    dy = f(t, x, p) dt + noise,    dp = −F(t, x, p) dt + martingale,    f = ∂H/∂p,    F = ∂H/∂y

States x are (paths, d), and coordinates and costates are (paths, m).
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
import sympy as sp

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.checks.mean_acceleration import LARGE_COSTATE
from bridge_numerics.io.shapes import unknown_names
from bridge_numerics.problem import Problem, layouts
from bridge_numerics.verification.noise.covariance import weighted_by_noise
from bridge_theory.models import LandscapeModel, ParticleModel
from bridge_theory.models.inputs import Input

# At least this many waves of each field are judged.
FEWEST_WAVES = 2
# A direction with under this fraction of the usual noise is taken to have none.
_FAINT = 1e-3


class Process(ABC):
    """`variables` numbers the variable or field to which each coordinate belongs."""

    problem: Problem
    variables: np.ndarray
    # The place of each coordinate among its field's waves, longest first. It is 0 for bodies.
    ranks: np.ndarray
    # The shapes that one row of a user's control may have.
    control_shapes: list[tuple[int, ...]]
    # The fraction by which another discretisation in space may change each coordinate's drift.
    space_error: np.ndarray | float = 0.0

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """y."""
        return x

    def costate_of(self, given: np.ndarray) -> np.ndarray:
        """A user's costate, (..., d), in these coordinates."""
        return given

    @abstractmethod
    def drift(self, t: float, x: np.ndarray) -> np.ndarray:
        """b."""

    @abstractmethod
    def forcing(self, t: float, x: np.ndarray, control: np.ndarray) -> np.ndarray:
        """Gu, for a row of a user's control on each path."""

    @abstractmethod
    def terms(self, t: float, x: np.ndarray, p: np.ndarray, coarse: bool) -> np.ndarray:
        """f and F, stacked. If `coarse`, any truncation is made worse, to show its error."""

    @abstractmethod
    def terminal_slope(self, x: np.ndarray) -> np.ndarray:
        """∇Ψ."""

    @abstractmethod
    def response(self, t: float, x: np.ndarray) -> np.ndarray:
        """A = G W⁻¹ Gᵀ with no bound active, (paths, m, m)."""

    @abstractmethod
    def covariance(self, t: float, x: np.ndarray, noises: tuple[float, float]) -> np.ndarray:
        """Σ under these values of `noise` and `reaction_noise`, (paths, m, m)."""

    @abstractmethod
    def goal(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The target of each path that ends at `x`, and which coordinates it holds."""

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """Each of `values`, (m,), replaced by its mean over the coordinates of its variable."""
        return (np.bincount(self.variables, values) / np.bincount(self.variables))[self.variables]


class Bodies(Process):
    """A landscape or bodies, whose coordinates are the state, by the derived equations."""

    def __init__(self, problem: Problem) -> None:
        model, width = problem.model, len(unknown_names(problem))
        assert isinstance(model, LandscapeModel | ParticleModel)
        self.problem, self.model, self.derived = problem, model, DerivedEquations(problem)
        self.rows = problem.initial.size // width
        self.variables = np.tile(np.arange(width), self.rows)
        self.ranks = np.zeros_like(self.variables)
        moves = self.variables < len(model.coordinates)
        self.driven = np.where(moves, "flux" in model.controls, "reaction" in model.controls)
        self.control_shapes = [problem.initial.shape]
        if model.inputs:
            shapes = [(self.rows, len(model.inputs)), (len(model.inputs),)]
            self.control_shapes = [] if self.driven.any() else shapes

    def drift(self, t: float, x: np.ndarray) -> np.ndarray:
        return self.derived.drift(t, x)

    def forcing(self, t: float, x: np.ndarray, control: np.ndarray) -> np.ndarray:
        if not self.model.inputs:
            return control.reshape(x.shape) * self.driven
        inputs = control.reshape(len(x), -1, len(self.model.inputs)) + np.zeros((self.rows, 1))
        return self.derived.state_under(np.full(len(x), t), x, inputs) - self.drift(t, x)

    def terms(self, t: float, x: np.ndarray, p: np.ndarray, coarse: bool) -> np.ndarray:
        return np.stack([self.derived.state(t, x, p), -self.derived.costate(t, x, p)])

    def terminal_slope(self, x: np.ndarray) -> np.ndarray:
        problem, model = self.problem, self.model
        target, held = self.goal(x)
        slope = (problem.terminal_weight or 0.0) * held * (x - target)
        if model.terminal_cost is None:
            return slope
        own = model.variables if isinstance(model, ParticleModel) else model.coordinates
        names = dict(zip(own, self.derived.symbolic.variables, strict=True))
        exprs = [sp.diff(model.terminal_cost, each).xreplace(names) for each in own]
        return slope + self.derived.values(exprs, problem.horizon, x, 0.0)

    def goal(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bodies take the nearest of several sites, or the nearest order of a layout."""
        problem, rows = self.problem, x.reshape(len(x), self.rows, -1)
        if problem.end is None:
            return x, np.zeros(x.shape[1], bool)
        (form, values), held = problem.end, np.ones(x.shape[1], bool)
        if not problem.constrained.all():
            held = problem.constrained.ravel()
        if form == "sites":
            misses = held.reshape(self.rows, 1, -1) * (rows[:, :, None] - values)
            values = values[np.sum(misses**2, axis=3).argmin(axis=2)]
        elif form == "layout":
            counted = 1.0 * held[: rows.shape[2]]
            values = np.array([layouts.assigned(each, values, counted) for each in rows])
        return np.broadcast_to(values.reshape(-1, x.shape[1]), x.shape), held

    def response(self, t: float, x: np.ndarray) -> np.ndarray:
        free = tuple(Input(a.variable, a.weight, uniform=a.uniform) for a in self.model.inputs)
        return _response(replace(self.problem, model=replace(self.model, inputs=free)), t, x)

    def covariance(self, t: float, x: np.ndarray, noises: tuple[float, float]) -> np.ndarray:
        return _response(weighted_by_noise(self.problem, *noises), t, x)

    def noise_force(
        self, t: float, x: np.ndarray, change: np.ndarray, kick: np.ndarray
    ) -> np.ndarray:
        """The term (∂G ξ)ᵀ δp of Itô's adjoint, for a step's `change` δp and its `kick` Gξ.

        Its mean is that of ∇(aᵀΣb), with b = Σ⁺Gξ and a = δp − Σ⁺Σ δp/2. That gradient is the
        polar form of the part of the costate equation that is quadratic in p.
        """
        noises = (self.problem.noise, self.problem.reaction_noise)
        covariance = self.covariance(t, x, noises)
        usual = np.einsum("pii->i", covariance) / len(x)
        inverse = np.linalg.inv(covariance + np.diag(np.where(usual > 0, _FAINT * usual, 1.0)))
        projection = inverse @ covariance
        a = change - np.einsum("pij,pj->pi", projection, change) / 2
        b = np.einsum("pij,pj->pi", projection @ inverse, kick)
        if not (a.any() and b.any()):
            return np.zeros_like(x)
        balance = np.abs(a).max() / np.abs(b).max()
        equations = DerivedEquations(weighted_by_noise(self.problem, *noises))
        plus, minus = (
            equations.costate(t, x, LARGE_COSTATE * (a + sign * balance * b)) for sign in (1, -1)
        )
        return (plus - minus) / (2 * balance * LARGE_COSTATE**2)


def _response(problem: Problem, t: float, x: np.ndarray) -> np.ndarray:
    equations = DerivedEquations(problem)
    drift, costates = equations.drift(t, x), LARGE_COSTATE * np.eye(x.shape[1])
    return np.stack([drift - equations.state(t, x, p) for p in costates], axis=2) / LARGE_COSTATE
