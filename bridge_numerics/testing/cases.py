"""A catalogue solution with numbers for its parameters, as NumPy arrays and functions."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from bridge_numerics.io.shapes import state_shape
from bridge_numerics.lambdify import lambdify
from bridge_numerics.problem import Problem, load_problem
from bridge_theory.catalogue import Solution, exact_solution
from bridge_theory.catalogue.equations import derived, feedback, running_cost
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel, LandscapeModel
from bridge_theory.models.symbols import TIME

_QUADRATURE_NODES = 96


@dataclass(frozen=True, eq=False)
class ProblemCase:
    """A problem as NumPy functions, for a user's solver or controller.

    `problem` has the horizon, the weights, the end states and the symbolic model. For a landscape,
    `drift` and `jacobian` take x as (d,) or as (d, points), as SciPy's solvers pass it.
    """

    problem: Problem = field(repr=False)
    parameters: Mapping[str, float]

    def drift(self, t: ArrayLike, x: ArrayLike) -> np.ndarray:
        """b(t, x), with any inputs at zero, in the shape of x."""
        return self._on_landscape(self._passive_drift, t, x)

    def jacobian(self, t: ArrayLike, x: ArrayLike) -> np.ndarray:
        """∂bᵢ/∂xⱼ, with i and j as the first two axes."""
        model = self._landscape
        slopes = [b.diff(x) for b in self._passive_drift for x in model.coordinates]
        values = self._on_landscape(slopes, t, x)
        return values.reshape(len(model.coordinates), -1, *values.shape[1:])

    def terminal_cost(self, x: ArrayLike) -> np.ndarray:
        """Ψ(x), which is zero for an exact target."""
        model, problem = self._landscape, self.problem
        cost = model.terminal_cost or sp.S.Zero
        if problem.target is not None:
            weights = problem.terminal_weights.ravel()
            misses = zip(weights, model.coordinates, problem.target, strict=True)
            cost += sp.Add(*(w / 2 * (z - b) ** 2 for w, z, b in misses if w))
        return self._on_landscape([cost], problem.horizon, x)[0]

    @property
    def _landscape(self) -> LandscapeModel:
        if not isinstance(self.problem.model, LandscapeModel):
            raise InputError("case: is no landscape. Read case.problem.model.")
        return self.problem.model

    @property
    def _passive_drift(self) -> list[sp.Expr]:
        idle = {each.variable: sp.S.Zero for each in self._landscape.inputs}
        return [b.xreplace(idle) for b in self._landscape.passive_drift()]

    def _on_landscape(self, exprs: Sequence[sp.Expr], t: Any, x: Any) -> np.ndarray:
        problem, coordinates = self.problem, self._landscape.coordinates
        formula = lambdify(exprs, TIME, coordinates, problem.parameter_symbols, backend="numpy")
        return formula(t, x, problem.parameter_values)


@dataclass(frozen=True, eq=False)
class Case(ProblemCase):
    """A problem with a known answer. Make one with `exact_case`."""

    solution: Solution

    def __repr__(self) -> str:
        return f"exact_case({self.solution.name!r}, {dict(self.parameters)})"

    def state(self, t: ArrayLike) -> np.ndarray:
        """The exact path at the times `t`, with time first."""
        return self._along(self.solution.state, t)

    def costate(self, t: ArrayLike) -> np.ndarray:
        """The exact costate at the times `t`."""
        return self._along(self.solution.costate, t)

    def feedback(self, t: ArrayLike, x: ArrayLike) -> np.ndarray:
        """The optimal control of a noisy problem, in the shape of x."""
        return self._on_landscape(_feedback(self._noisy), t, x)

    def value(self, t: ArrayLike, x: ArrayLike) -> np.ndarray:
        """The least expected cost to go of a noisy problem."""
        return self._on_landscape([self._noisy.value], t, x)[0]

    @cached_property
    def horizon(self) -> float:
        """The time at which the exact path ends. One that takes for ever has its start cut off."""
        chosen = self.solution.horizon
        return self.problem.horizon if chosen is None else self._number(chosen)

    @cached_property
    def switching_times(self) -> np.ndarray:
        """The times at which one arc ends and the next begins."""
        return np.array([self._number(each) for each in self.solution.switches])

    @cached_property
    def cost(self) -> float:
        """The least cost. Smooth integrands make Gauss's rule and the grid's sum all but exact."""
        problem = self.problem
        if self.solution.value is not None:
            return float(self.value(0.0, problem.initial))
        if self.solution.cost is not None:
            return self._number(self.solution.cost)
        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
        places, volumes = self._quadrature_in_space()
        ends, total = [0.0, *self.switching_times, problem.horizon], 0.0
        for start, end in itertools.pairwise(ends):
            times = start + (nodes + 1) * (end - start) / 2
            rates = self._evaluated([_running_cost(self.solution)], times, places)
            rates = (volumes * rates).reshape(len(nodes), -1)
            total += (end - start) / 2 * weights @ rates.sum(axis=1)
        if problem.terminal_weight is not None:
            miss = self.state([problem.horizon])[0] - problem.target
            cells = problem.domain.volumes if problem.on_grid and problem.domain else 1.0
            total += problem.terminal_weight / 2 * np.sum(cells * miss**2)
        return float(total)

    def answer(self, t: ArrayLike | None = None) -> dict[str, np.ndarray]:
        """The exact answer at the problem's times, or at `t`. A noisy one is tabulated over x too.

        Where an input or a costate jumps, it has its later value.
        """
        t = np.linspace(0, self.horizon, self.problem.steps + 1) if t is None else np.ravel(t)
        if self.solution.value is not None:
            x = np.linspace(-3, 3, 61)
            times, places = np.meshgrid(t, x, indexing="ij")
            tables = {
                "value": self.value(times, [places]),
                "control": self.feedback(times, [places])[0],
            }
            return {"t": t, "x": x, **tables, "cost": np.array(self.cost)}
        found = {"t": t, "state": self.state(t), "costate": self.costate(t)}
        if self.solution.is_general:
            values = self._evaluated(self.solution.control, t)
            found["control"] = values[:, 0] if self.problem.on_grid else values
        elif inputs := self.problem.model.inputs:  # Each has one value at a time.
            laws = self._evaluated(derived(self.solution, "control"), t)
            found["control"] = laws.reshape(len(t), len(inputs), -1)[..., 0]
        elif not isinstance(self.problem.model, FieldModel):
            found["control"] = self._along(derived(self.solution, "control"), t)
        return found | {"cost": np.array(self.cost)}

    def multipliers(self, t: ArrayLike) -> dict[str, np.ndarray]:
        """Each constraint's multiplier. That of a path constraint is integrated from 0 to `t`."""
        exact, times = self.solution.multipliers, np.ravel(t)
        return {
            each.name: self._evaluated([exact[each.name]], times)[:, 0]
            if each.kind == "path"
            else np.array(self._number(exact[each.name]))
            for each in self.problem.model.constraints
        }

    def _quadrature_in_space(self) -> tuple[np.ndarray | None, Any]:
        """Places and weights. Sums over cells are of second order in a round domain, not exact."""
        domain = self.problem.domain if self.problem.on_grid else None
        if domain is None or not domain.geometry.is_round:
            return None, domain.volumes if domain else 1.0
        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
        axes = [low + (nodes + 1) * (high - low) / 2 for low, high in domain.bounds]
        places = np.stack(np.meshgrid(*axes, indexing="ij"))
        box = np.prod(
            np.meshgrid(*(weights * side / 2 for side in domain.lengths), indexing="ij"), 0
        )
        geometry = domain.geometry
        return places, box * float(geometry.full_angle) * places[0] ** geometry.angles

    def _number(self, expr: sp.Expr) -> float:
        return float(self._evaluated([expr], np.zeros(1)).flat[0])

    @property
    def _noisy(self) -> Solution:
        if self.solution.value is None:
            raise InputError(
                f"{self.solution.name}: has no noise, so it has a path and no feedback."
            )
        return self.solution

    def _along(self, exprs: Sequence[sp.Expr], t: ArrayLike) -> np.ndarray:
        if not exprs:
            raise InputError(f"{self.solution.name}: is noisy, so it has a feedback and no path.")
        return self._evaluated(exprs, np.ravel(t)).reshape(-1, *state_shape(self.problem))

    def _evaluated(
        self, exprs: Sequence[sp.Expr], t: np.ndarray, mesh: np.ndarray | None = None
    ) -> np.ndarray:
        """(times, expressions, *grid), on the problem's grid or on another `mesh`."""
        problem, coordinates = self.problem, self.problem.model.coordinates
        places: Any = np.zeros(len(coordinates))
        if problem.on_grid and problem.domain is not None:
            t = t.reshape(-1, *[1] * len(coordinates))
            places = problem.domain.mesh() if mesh is None else mesh
        elif self.solution.flow:
            places = self._flow(t)
        formula = lambdify(exprs, TIME, coordinates, problem.parameter_symbols, backend="numpy")
        return formula(t, places, problem.parameter_values).swapaxes(0, 1)

    @cached_property
    def _flow(self) -> Any:
        """The path that a first integral gives, by quadrature to twelve digits."""

        def rate(t: float, x: np.ndarray) -> np.ndarray:
            return self._on_landscape(self.solution.flow, t, x)

        span, first = (0, self.problem.horizon), self.problem.initial
        return solve_ivp(rate, span, first, "DOP853", rtol=1e-12, atol=1e-13, dense_output=True).sol


def exact_case(
    solution: str | Solution,
    parameters: Mapping[str, float] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Case:
    """A catalogue solution at its defaults or at `parameters`.

    `overrides` may set "control.steps" and "domain.shape", on which the answer does not depend.
    """
    solution = solution if isinstance(solution, Solution) else exact_solution(solution)
    for key in overrides or {}:
        if key not in ("control.steps", "domain.shape"):
            raise InputError(
                f"{key}: would change the answer. Set control.steps, domain.shape or one of "
                f"{', '.join(solution.parameters)}."
            )
    problem = load_problem(solution.problem(parameters), overrides=overrides)
    return Case(problem, solution.values(parameters), solution)


_feedback, _running_cost = lru_cache(maxsize=32)(feedback), lru_cache(maxsize=32)(running_cost)
