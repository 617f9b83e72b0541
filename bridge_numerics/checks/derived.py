"""Hamilton's equations ẋ = ∂H/∂p and ṗ = −∂H/∂x, as `derive` prints them, evaluated in NumPy.

The solvers differentiate a discretised cost and never see these, so each side can catch the other.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.checks.evaluation import Evaluation, GridEvaluation, KernelEvaluation
from bridge_numerics.discretise.consistent import Consistent
from bridge_numerics.discretise.smoothed import Smoothed
from bridge_numerics.problem import Problem
from bridge_theory.calculus.operators import Partial
from bridge_theory.derivation.smoothed import BACKGROUND
from bridge_theory.hamilton import HamiltonEquations, depth, hamilton_equations
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import BODY_COUNT, GAMMA_U, GAMMA_V, TIME

_VALUES_AT_ONCE = 2**16
# A central difference over this share of the horizon errs by 1e-10 (λT)², and rounds by 1e-11.
_STEP = 2e-5


@dataclass(frozen=True, eq=False)
class DerivedEquations:
    """The equations of `problem`, for flat states x and costates p, (..., d), at times t, (...).

    On a grid, p is the density Λ. A field on particles needs its `system`, from which only the
    geometry is read: the kernels' width, and the columns that rest. `physics` multiplies the drift.
    """

    problem: Problem
    system: Any = None
    physics: float = 1.0

    @property
    def symbolic(self) -> HamiltonEquations:
        """The expressions."""
        return hamilton_equations(self.problem.model, isinstance(self.system, Smoothed))

    @cached_property
    def inside(self) -> Any:
        """Which entries of x the equations hold for. On a grid, mirroring stands in for the walls.

        That is exact for Δ and for fluxes. Other derivatives leave out the cells near a wall.
        """
        domain, model = self.problem.domain, self.problem.model
        if not (domain and self.problem.on_grid):
            return slice(None)
        exprs = sp.Tuple(*self.symbolic.right_sides("state"), *self.symbolic.right_sides("costate"))
        inside = np.ones(self.problem.start.values.shape, bool)
        if domain.boundary != "periodic" and exprs.has(Partial):
            for k in range(len(model.coordinates)):
                edges = np.moveaxis(inside, k + 1, 0)
                edges[: depth(exprs)] = edges[-depth(exprs) :] = False
        return inside.ravel()

    def drift(self, t: Any, x: np.ndarray) -> np.ndarray:
        """b, the velocity under no control."""
        return self.physics * self._evaluate("state", t, x, 0.0)

    def state(self, t: Any, x: np.ndarray, p: Any) -> np.ndarray:
        """ẋ."""
        rate = self._evaluate("state", t, x, p)
        if self.physics == 1:
            return rate
        return rate + (self.physics - 1) * self._evaluate("state", t, x, 0.0)

    def costate(self, t: Any, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """ṗ."""
        return self._with_physics("costate", t, x, p)

    def hamiltonian(self, t: Any, x: np.ndarray, p: Any) -> np.ndarray:
        """H."""
        return self._with_physics("hamiltonian", t, x, p)

    def control(self, t: Any, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The components of the optimal controls: body by body, or each over the whole grid."""
        return self._evaluate("control", t, x, p)

    def energy(self, t: Any, x: np.ndarray) -> np.ndarray:
        """The model's energy or potential."""
        return self._evaluate("energy", t, x, 0.0)

    def effective_potential(self, t: Any, x: np.ndarray) -> np.ndarray | None:
        """V_eff, with ẍ = −∇V_eff, if the points or particles have one."""
        problem, name = self.problem, "effective_potential"
        unequal = problem.gamma_u != problem.gamma_v and self.symbolic.system.assumption(name)
        if problem.on_grid or self.physics != 1 or unequal or not self.symbolic.right_sides(name):
            return None
        return self._evaluate(name, t, x, 0.0)

    def costate_for(self, t: Any, x: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """The p under which x has this velocity, if each variable has its own control, or none."""
        drift = self.drift(t, x)
        unit = np.abs(drift).max(axis=-1, keepdims=True) + np.abs(velocity).max() + 1e-100
        unit = unit * max(self.problem.gamma_u, self.problem.gamma_v)
        response = (self.state(t, x, unit) - drift) / unit
        return (velocity - drift) / np.where(response == 0, np.inf, response)

    def acceleration(
        self, t: Any, x: np.ndarray, v: np.ndarray, frozen: bool = False
    ) -> np.ndarray:
        """ẍ at the velocity v. `frozen` holds p still, as the paper's (8) does."""
        h, p = _STEP * self.problem.horizon, self.costate_for(t, x, v)
        force = 0.0 if frozen else self.costate(t, x, p)
        after, before = (self.state(t + s, x + s * v, p + s * force) for s in (h, -h))
        return (after - before) / (2 * h)

    def residuals(self, t: np.ndarray, x: np.ndarray, p: np.ndarray) -> list[float]:
        """The greatest displacement that each equation's residual causes, by the midpoint rule.

        x and p are (copies, nodes, d). The two results are for the state and for the costate.
        """
        dt, at = np.diff(t)[:, None], (t[1:] + t[:-1]) / 2
        y, q = ((a[:, 1:] + a[:, :-1]) / 2 for a in (x, p))
        rate = self.state(at, y, q)
        lag = np.cumsum(np.diff(p, axis=1) - dt * self.costate(at, y, q), axis=1)
        lagging = self.state(at, y, q + lag - lag.mean(axis=1, keepdims=True))
        shifts = np.cumsum([np.diff(x, axis=1) - dt * rate, dt * (lagging - rate)], axis=2)
        return [float(np.abs(each[..., self.inside]).max(initial=0)) for each in shifts]

    def _with_physics(self, name: str, t: Any, x: np.ndarray, p: Any) -> np.ndarray:
        """The drift enters H and ṗ as their part that is odd in p."""
        value = self._evaluate(name, t, x, p)
        if self.physics == 1:
            return value
        return value + (self.physics - 1) * (value - self._evaluate(name, t, x, -p)) / 2

    def _evaluate(self, name: str, t: Any, x: np.ndarray, p: Any) -> np.ndarray:
        shape, domain, system = x.shape[:-1], self.problem.domain, self.system
        t = np.broadcast_to(t, shape).ravel()
        x, p = (np.broadcast_to(a, x.shape).reshape(len(t), -1) for a in (x, p))
        if projected := isinstance(system, Consistent):
            basis = np.reshape(system.modes, (len(system.modes), -1))
            x, p = (a.reshape(len(t), len(basis), -1).swapaxes(1, 2) @ basis for a in (x, p))
            x = x + system.background
        on_cells = domain and isinstance(self.problem.model, FieldModel)
        size = np.prod(domain.shape) if domain and on_cells else x.shape[1] ** 2 // 8
        count = max(1, _VALUES_AT_ONCE // max(size, 1))
        parts = [[a[k : k + count] for a in (t, x, p)] for k in range(0, len(t), count)]
        with np.errstate(all="ignore"):
            found = np.concatenate([self._rows(name, *part) for part in parts])
        if name not in ("state", "costate", "control"):
            return found.reshape(shape)
        if projected and domain:
            found = domain.cell_volume * basis @ found.reshape(len(t), -1, basis.shape[1]).mT
        return found.reshape(*shape, -1)

    def _rows(self, name: str, t: np.ndarray, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        problem, system, symbolic = self.problem, self.system, self.symbolic
        domain = problem.domain
        exprs, unknowns = symbolic.right_sides(name), symbolic.variables + symbolic.costates
        grid = domain.shape if domain and isinstance(problem.model, FieldModel) else ()
        ones, width = [1] * max(1, len(grid)), len(symbolic.variables)
        given: dict[Any, Any] = dict(
            zip(problem.parameter_symbols, problem.parameter_values, strict=True)
        )
        given |= {GAMMA_U: problem.gamma_u, GAMMA_V: problem.gamma_v, BODY_COUNT: problem.count}
        given[TIME] = t.reshape(-1, 1, *ones)
        vector = name in ("state", "costate", "control")
        if domain and grid and not symbolic.reduction:
            fields = np.concatenate([a.reshape(len(t), -1, 1, *grid) for a in (x, p)], axis=1)
            given |= dict(zip(unknowns, fields.swapaxes(0, 1), strict=True))
            evaluation: Evaluation = GridEvaluation(
                given, symbolic, domain, 1 + max(map(depth, exprs))
            )
            shape = (len(t), 1, *(grid if vector else ones))
            return np.hstack([np.broadcast_to(evaluation.result(e), shape) for e in exprs])
        columns = slice(*system.columns) if symbolic.reduction else slice(width)
        count = x.shape[1] // len(range(width)[columns])
        rows = np.zeros((2, len(t), count, width))
        rows[0] = system.resting if symbolic.reduction else 0
        rows[..., columns] = np.reshape([x, p], (2, len(t), count, -1))
        values = np.moveaxis(rows, 3, 1).reshape(2 * width, len(t), count, *ones)
        given |= dict(zip(unknowns, values, strict=True))
        if domain and symbolic.reduction:
            places = np.meshgrid(*domain.axes(), indexing="ij", sparse=True)
            given |= dict(zip(problem.model.coordinates, places, strict=True))
            given[BACKGROUND] = system.background
            evaluation = KernelEvaluation(given, rows[0], domain, float(system.kernels.width))
        else:
            given |= dict(zip(symbolic.partners, values.swapaxes(2, 3), strict=False))
            given |= dict(zip(symbolic.indices, (np.c_[:count], np.r_[:count]), strict=False))
            evaluation = Evaluation(given, (len(t), count, count), 1.0)
        exprs = exprs[columns] if name in ("state", "costate") else exprs
        shape = (len(t), count if vector else 1, *ones)
        return np.stack([np.broadcast_to(evaluation(e), shape) for e in exprs], axis=2)
