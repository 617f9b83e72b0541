"""The metric of a task: the weights by which changes of different variables are compared.

A control moves a variable at the rate v for the cost v²/2A, where A is its response. So M = 1/A
makes x²M/T a cost, in whatever units x, t and the cost are stated. A variable with no control of
its own takes its response from those that drive it, as in the controllability Gramian:

    A_i = Σ_j (τ_i ∂b_i/∂x_j)² A_j,    where τ_i is the time over which it follows them.
"""

from functools import partial

import jax
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_by_size
from bridge_numerics.discretise.space import Space
from bridge_numerics.discretise.system import System

# The first penalty on a rate that no control can set, over the metric. One update of the
# multipliers then gains about four digits, and the Hessian's factors keep the other twelve.
PENALTY = 1e4
# Slopes are sampled at this many states between the ends.
_SAMPLES = 5
# Each lies this fraction of its size off the straight line, on which a slope may vanish by chance.
_OFFSET = 1e-2


def completed_responses(
    system: System, space: Space, own: np.ndarray, ends: np.ndarray, horizon: float
) -> np.ndarray:
    """A response for each entry of the state, given each variable's `own`, which may be zero.

    `ends` are the first and the last state of each copy, (2, copies, d).
    """
    own = np.where(np.isfinite(own), own, 0.0)
    if (own > 0).all():
        return own[space.variables]
    sizes = space.sizes(np.abs(ends))
    slopes, speeds = _slopes(system, space, ends[:, 0], sizes, horizon)
    # The products of slopes around a loop are rates, whatever the units of the variables.
    memory = 1 / (1 / horizon + np.sqrt(np.sum(slopes * slopes.T, axis=1)))
    gains = (memory[:, None] * slopes) ** 2

    def spread(responses: np.ndarray) -> np.ndarray:
        for _ in responses:
            responses = np.where(responses > 0, responses, gains @ responses)
        return responses

    # A variable that nothing drives is weighted so that its size costs as much as any other's does.
    responses, sizes = spread(own), np.where(sizes > 0, sizes, memory * speeds)
    known = responses > 0
    cost = np.max(sizes[known] ** 2 / responses[known], initial=0) or 1.0
    responses = spread(np.where(known, responses, sizes**2 / cost))
    # What is left rests at zero, so that the problem gives it no size at all.
    return np.where(responses > 0, responses, responses.max() or 1.0)[space.variables]


def _slopes(
    system: System, space: Space, ends: np.ndarray, sizes: np.ndarray, horizon: float
) -> tuple[np.ndarray, np.ndarray]:
    """The root mean squares of ∂b_i/∂x_j and of b_i, over the entries and the sampled states."""
    fractions, variables = np.linspace(0, 1, _SAMPLES), space.variables
    offsets = np.random.default_rng(0).uniform(0.5, 1, (_SAMPLES, len(sizes))) * sizes
    states = ends[0] + fractions[:, None] * (ends[1] - ends[0])
    states = states + _OFFSET * offsets[:, variables] * space.smooth_change
    members = variables == np.arange(len(sizes))[:, None]
    drifts, changes = _sampled(system, fractions * horizon, states, members * space.smooth_change)

    def typical(values: Array) -> np.ndarray:
        squares = np.nan_to_num(np.asarray(values), posinf=0, neginf=0) ** 2
        return np.sqrt(squares.mean(axis=0) @ members.T / members.sum(axis=1))

    return typical(changes).T, typical(drifts)


@partial(compiled_by_size, least=500_000)
def _sampled(system: System, times: Array, states: Array, changes: Array) -> tuple[Array, Array]:
    def at(sample: tuple[Array, Array]) -> tuple[Array, Array]:
        drift = partial(system.passive_drift, sample[0])
        values, slopes = jax.lax.map(lambda dx: jax.jvp(drift, (sample[1],), (dx,)), changes)
        return values[0], slopes

    return jax.lax.map(at, (times, states))
