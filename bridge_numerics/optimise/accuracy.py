"""The error that the time steps leave in the cost, by a dual-weighted residual.

The true cost is the stationary value of ∫ (H − p·ẋ) dt + Ψ. Straight lines through the discrete
x and p therefore give it up to Δt⁴, while the discrete cost takes H in the middle of each step.
So a step's error is that of the midpoint rule for ∫ H dt along its chord.
"""

from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.optimise.action import Action, each_copy, midpoints
from bridge_numerics.optimise.local import Bridge

# Points of Gauss's rule: on each step at least, and in all if the model holds t itself.
_FEWEST_POINTS, _SAMPLES_OF_A_FORCING = 8, 1000


def step_errors(bridge: Bridge, forced: bool) -> np.ndarray:
    """Each step's part of the cost less its limit as Δt → 0. A `forced` model is sampled finely."""
    action, copies = bridge.action, len(bridge.path)
    count = max(_FEWEST_POINTS, forced * _SAMPLES_OF_A_FORCING // len(action.dt))
    shares, weights = (np.tile(x / 2, (copies, 1)) for x in _gauss(count))
    rule = np.pad(shares, ((0, 0), (0, 1))), np.pad(-weights, ((0, 0), (0, 1)), constant_values=1)
    return np.sum(_chord_sums(action, bridge.path, bridge.costate, *rule), axis=0)


_gauss = cache(np.polynomial.legendre.leggauss)


@compiled
@each_copy
def _chord_sums(action: Action, path: Array, costate: Array, shares: Array, weights: Array) -> Any:
    """Δt times a weighted sum of H on each step, at these shares of the step from its middle."""

    def add(total: Array, point: tuple[Array, Array]) -> tuple[Array, None]:
        inputs = (midpoints(x) + point[0] * (x[1:] - x[:-1]) for x in (action.times, path, costate))
        return total + point[1] * action.each_step(action.system.hamiltonian, *inputs), None

    return action.dt[:, 0] * jax.lax.scan(add, 0 * action.active, (shares, weights))[0]
