"""The general control problem, which is all that the collocation solver knows.

    minimise  ∫ ℓ(t, x, u) dt + Ψ(x_T)   subject to   ẋ = f(t, x, u),   x(0) given,
    bounds on u,   bounds on c(t, x, u) at all times,   and bounds on e(x_T).

ℓ is the control's cost plus the running cost. Nothing need be affine or quadratic.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np

# The uncontrolled path is only a start, so a few digits of it are enough. A state may be far
# smaller than its first unit, so its absolute tolerance is the square of this.
_PASSIVE_TOLERANCE = 1e-6


class Interval(NamedTuple):
    """The least and the greatest value of each entry of a vector. Either may be infinite."""

    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def empty() -> "Interval":
        """The bounds of a vector with no entries."""
        return Interval(np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Equations:
    """f, ℓ, c, Ψ and e, as CasADi expressions in the symbols that come first.

    `data` stands for the values of given functions at the time `t`.
    """

    t: casadi.SX
    x: casadi.SX
    u: casadi.SX
    parameters: casadi.SX
    data: casadi.SX
    rate: casadi.SX
    control_cost: casadi.SX
    running_cost: casadi.SX
    terminal_cost: casadi.SX
    path_constraints: casadi.SX = field(default_factory=lambda: casadi.SX(0, 1))
    final_constraints: casadi.SX = field(default_factory=lambda: casadi.SX(0, 1))

    @cached_property
    def is_linear(self) -> bool:
        """Whether f, c and e are affine in x and u, so that the paths are a convex set."""
        terms = casadi.vertcat(self.rate, self.path_constraints, self.final_constraints)
        variables = casadi.vertcat(self.x, self.u)
        # A corner, as in Max(x, 0), has no curvature. But the Jacobian still holds the variable.
        held = casadi.symvar(casadi.jacobian(terms, variables))
        return not any(casadi.depends_on(symbol, variables) for symbol in held)

    @cached_property
    def final_constraints_on(self) -> list[int]:
        """The entries of x that the final constraints hold."""
        return sorted(set(casadi.jacobian_sparsity(self.final_constraints, self.x).get_col()))

    @property
    def symbols(self) -> tuple[casadi.SX, ...]:
        """t, x, u, the parameters and the data."""
        return self.t, self.x, self.u, self.parameters, self.data


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """`equations` with their numbers.

    `state_groups` and `control_groups` give equal numbers to the entries that share a unit, such as
    the x of every body. `ends` are final states worth trying, and `guess` is the user's first path.
    `data` maps times to rows of the given functions.
    """

    equations: Equations
    horizon: float
    initial: np.ndarray
    ends: tuple[np.ndarray, ...]
    control_bounds: Interval
    state_groups: np.ndarray
    control_groups: np.ndarray
    parameters: np.ndarray = field(default_factory=lambda: np.zeros(0))
    path_bounds: Interval = field(default_factory=Interval.empty)
    final_bounds: Interval = field(default_factory=Interval.empty)
    data: Callable[[np.ndarray], np.ndarray] = lambda times: np.zeros((len(times), 0))
    guess: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def idle_control(self) -> np.ndarray:
        """The admissible control that is nearest to zero."""
        return np.clip(0.0, *self.control_bounds)

    def function(self, *exprs: casadi.SX) -> Callable[..., list[np.ndarray]]:
        """`exprs` as a function of rows of t, x and u. Each result has those rows first."""
        outputs = [casadi.densify(expr) for expr in exprs]
        compiled = casadi.Function("terms", list(self.equations.symbols), outputs)

        def evaluate(t: np.ndarray, x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
            arguments = [t[None], x.T, u.T, self.parameters, self.data(t).T]
            return [by_point(each, len(t)) for each in compiled.map(len(t)).call(arguments)]

        return evaluate

    def uncontrolled(self, times: np.ndarray, units: np.ndarray) -> np.ndarray | None:
        """The states at `times` under the idle control, with any data at its mean, by CVODES.

        It is None if the path blows up. `units` are the states' sizes.
        """
        scaled, fraction = casadi.SX.sym("y", len(units)), casadi.SX.sym("s")
        values = [self.horizon * fraction, units * scaled, self.idle_control, self.parameters]
        values = [casadi.SX(each) for each in (*values, self.data(times).mean(axis=0))]
        (rate,) = casadi.substitute([self.equations.rate], list(self.equations.symbols), values)
        system = {"t": fraction, "x": scaled, "ode": casadi.densify(self.horizon * rate / units)}
        options = {"reltol": _PASSIVE_TOLERANCE, "abstol": _PASSIVE_TOLERANCE**2}
        options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
        integrate = casadi.integrator("passive", "cvodes", system, 0, times / self.horizon, options)
        try:
            return integrate(x0=self.initial / units)["xf"].full().T * units
        except RuntimeError:
            return None

    def terminal_costs(self, states: np.ndarray) -> np.ndarray:
        """Ψ of each row of `states`."""
        times, idle = (
            np.full(len(states), self.horizon),
            np.tile(self.idle_control, (len(states), 1)),
        )
        return self.function(self.equations.terminal_cost)(times, states, idle)[0].ravel()

    def control_slopes(
        self, t: np.ndarray, x: np.ndarray, u: np.ndarray, costate: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """∂H/∂u on each row, and the curvature of ℓ in each control."""
        equations = self.equations
        curvature, slope = casadi.hessian(
            equations.control_cost + equations.running_cost, equations.u
        )
        terms = self.function(
            slope, casadi.jacobian(equations.rate, equations.u), casadi.diag(curvature)
        )
        slopes, gains, curvatures = terms(t, x, u)
        return slopes[..., 0] + np.einsum("kd,kdu->ku", costate, gains), curvatures[..., 0]

    def constraint_sizes(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change of each path constraint and each final one, if (x, u) changes by `units`."""
        path, final = (slopes @ units for slopes in self._constraint_slopes)
        return np.where(path > 0, path, 1.0), np.where(final > 0, final, 1.0)

    @cached_property
    def _constraint_slopes(self) -> list[np.ndarray]:
        """The greatest magnitudes of the constraints' derivatives, at the ends of the line."""
        equations, z = self.equations, casadi.vertcat(self.equations.x, self.equations.u)
        constraints = (equations.path_constraints, equations.final_constraints)
        slopes = self.function(*(casadi.jacobian(each, z) for each in constraints))
        ends = np.array([0, self.horizon]), np.array([self.initial, self.ends[0]])
        return [np.abs(x).max(axis=0) for x in slopes(*ends, np.tile(self.idle_control, (2, 1)))]


def by_point(values: Any, points: int) -> np.ndarray:
    """The result of a mapped CasADi function as (points, rows, columns)."""
    rows, columns = values.shape
    return values.full().reshape(rows, points, columns // points).swapaxes(0, 1)
