"""How much the steps in time change the cost of a bridge on the grid."""

from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.grid.action import Point
from bridge_theory.models.symbols import TIME

# Shares of the cost. The estimate is a series in Δt, which means nothing once it is large.
_NOTABLE, _MEANINGLESS = 0.01, 0.1
_SAMPLES_OF_A_FORCING = 1000


def step_error(point: Point) -> tuple[float, str]:
    """The error of the cost, or NaN if it cannot be told, and a sentence if users should know."""
    error, steps = _cost_error(point), len(point.times)
    if abs(error) <= _NOTABLE * abs(point.cost) + 1e-12:
        return error, ""
    if abs(error) <= _MEANINGLESS * abs(point.cost):
        return error, (
            f"{steps} steps leave an error of about {abs(error):.2g} in the cost of "
            f"{point.cost:.4g}."
        )
    return np.nan, (
        f"{steps} steps do not resolve the fastest modes of this path, so the error in the cost of "
        f"{point.cost:.4g} is unknown."
    )


def _cost_error(point: Point) -> float:
    """The cost less its limit as Δt → 0, from the midpoint rule's modified Hamiltonian.

    Up to Δt⁴ the rule follows H − Δt²/24 H″ exactly, where H″ is the second derivative along the
    chord of a step in (t, φ, Λ). A small change of H changes the optimal cost by its integral.
    """
    action = point.action
    here = (point.times, point.middles, point.costate)
    quarter: Any = (action.dt / 4, np.diff(point.path, axis=0) / 4, -action.dt / 4 * point.force)
    before, middle, after = (
        action.hamiltonian(*(z + side * dz for z, dz in zip(here, quarter, strict=True)))
        for side in (-1, 0, 1)
    )
    return -action.unit * 16 / 24 * (before - 2 * middle + after) + _unseen_forcing(point)


def _unseen_forcing(point: Point) -> float:
    """What that series misses where the model itself changes within a step, as in a short pulse."""
    action, terms = point.action, point.action.equation.terms
    parts = (*terms.mobility, *terms.velocity, *terms.reaction, *terms.weight, terms.running_cost)
    fields = {field: sp.Dummy() for field in action.equation.mesh.fields}
    count = _SAMPLES_OF_A_FORCING // len(point.times) | 1
    if count < 3 or not any(TIME in part.xreplace(fields).free_symbols for part in parts):
        return 0.0

    def at(share: float) -> float:
        return action.hamiltonian(point.times + share * action.dt, point.middles, point.costate)

    shares, middle = (np.arange(count) + 0.5) / count - 0.5, at(0)
    bend = 16 * (at(-0.25) - 2 * middle + at(0.25))
    series = middle + bend * np.mean(shares**2) / 2
    return float(action.unit * (series - np.mean([at(share) for share in shares])))
