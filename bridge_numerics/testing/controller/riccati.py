"""The feedback of a linear-quadratic problem, which noise does not change.

With ẋ = J x + b + G u, a running cost xᵀQx/2 + q·x and A = G W⁻¹Gᵀ, the costate is P x + s:

    −Ṗ = Q + JᵀP + P J − P A P,      −ṡ = q + Jᵀs + P b − P A s

An exact target is the limit of a large penalty.
"""

from typing import Any

import jax
import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

from bridge_numerics.problem.problem import depends_on_time
from bridge_numerics.problem.switching import breakpoints
from bridge_numerics.testing.dynamics import Dynamics
from bridge_numerics.testing.paths import penalised
from bridge_theory.calculus.operators import Named
from bridge_theory.hamilton import hamilton_equations
from bridge_theory.models.inputs import is_affine

# The equation is stiff, and has the square of this many unknowns.
_MOST_VARIABLES = 24
# The penalty's strength and the integrator's tolerance: for an estimate, and for a better one.
_EFFORTS = ((1e6, 1e-6), (1e8, 1e-8))


def applies(dynamics: Dynamics) -> bool:
    """Whether both of Hamilton's equations and the final costate are affine."""
    problem = dynamics.problem
    nearest_site = problem.end is not None and problem.end.form == "sites"
    if len(dynamics.initial) > _MOST_VARIABLES or nearest_site or problem.on_grid:
        return False
    symbolic = hamilton_equations(problem.model, False)
    sides = sp.Tuple(*symbolic.right_sides("state"), *symbolic.right_sides("costate"))
    sides = sides.replace(Named, lambda _, value: value)
    unknowns = [*symbolic.variables, *symbolic.costates]
    unknowns += [x.func(j) for x in unknowns if x.args for j in symbolic.indices[1:]]
    own = getattr(problem.model, "variables", problem.model.coordinates)
    final = [sp.diff(problem.model.terminal_cost or 0, x) for x in own]
    return is_affine(sides, unknowns) and is_affine(final, own)


def controls(dynamics: Dynamics, t: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
    """The flat controls at these times and states, less and more accurately."""
    problem, task = dynamics.problem, dynamics.task
    unit = np.abs(x - dynamics.initial).max(axis=0) + np.abs(x).max(axis=0)
    unit = np.where(unit > 0, unit, np.resize(task.unit, unit.shape))
    found = []
    for strength, tolerance in _EFFORTS:
        costates = _costates(penalised(problem, strength), t, x, unit, tolerance)
        rows = (values.reshape(len(t), len(task.initial), -1) for values in (x, costates))
        found.append(np.reshape(_optimal(task.system, t, *rows), (len(t), -1)))
    return found


@jax.jit
def _optimal(system: Any, t: Any, x: Any, p: Any) -> Any:
    def one(t: Any, x: Any, p: Any) -> Any:
        return system.actuation(t, x).optimal(p)

    return jax.vmap(jax.vmap(one, (None, 0, 0)))(t, x, p)


def _costates(
    dynamics: Dynamics, t: np.ndarray, x: np.ndarray, unit: np.ndarray, tolerance: float
) -> np.ndarray:
    """In units of `unit`, and of the costate that moves each variable by that much.

    The unknown is [P s], so a state has a 1 appended.
    """
    problem, size = dynamics.problem, len(unit)
    dual = np.max(unit**2 * np.resize(dynamics.task.metric, size)) / (problem.horizon * unit)
    scale, varies = np.append(unit, dual), depends_on_time(problem.model)
    points = np.vstack([np.diag(scale), 0 * scale])

    def affine(values: np.ndarray) -> np.ndarray:
        """A map's matrix, with its constant as a last column, from its values at unit points."""
        return np.vstack([values[:-1] - values[-1], values[-1]]).T

    def hamilton(time: float) -> np.ndarray:
        rates = dynamics.hamilton(np.full(len(points), time), points[:, :size], points[:, size:])
        return affine(np.hstack(list(rates)) / scale)

    constant = hamilton(0.0)

    def rate(left: float, flat: np.ndarray) -> np.ndarray:
        law = flat.reshape(size, size + 1)
        lifted = np.vstack([np.eye(size, size + 1), law, np.eye(1, size + 1, size)])
        rates = (hamilton(problem.horizon - left) if varies else constant) @ lifted
        return (law[:, :size] @ rates[:size] - rates[size:]).ravel()

    ends = np.array([dynamics.terminal(y)[1] for y in points[[*range(size), -1], :size]])
    flat, left, laws = affine(ends / dual).ravel(), 0.0, {}
    for stop in np.unique(problem.horizon - np.append(t, breakpoints(problem))):
        found = solve_ivp(rate, (left, stop), flat, "LSODA", rtol=tolerance, atol=1e-4 * tolerance)
        if not (found.success and np.isfinite(found.y).all()):
            return np.nan * x
        flat, left = found.y[:, -1], stop
        laws[stop] = flat.reshape(size, size + 1)
    pairs = zip(problem.horizon - t, x / unit, strict=True)
    return dual * np.array([laws[stop] @ np.append(state, 1) for stop, state in pairs])
