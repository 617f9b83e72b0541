"""Weights and a metric for a system that is not quadratic, in the units of its own problem.

A solver measures a control by uᵀW u, and a state by the response G W⁻¹Gᵀ with G = ∂f/∂u. An input
with no weight gets a nominal W, by the first of these rules that gives one:

- a change over half of its bounds costs about as much as the problem does;
- W is the curvature of the cost under a constant input, whose effect lasts for the horizon;
- a change that moves the state by its own size costs about as much as the problem does.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_by_size
from bridge_numerics.discretise.metric import completed_responses
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Task

# The states that are sampled between the ends.
_SAMPLES = 5
# The first slack of a separable task, over the response. An input may saturate, and a smaller
# slack would then put a sharp corner in the way of the first steps.
_SLACK = 1.0


def with_nominal_scales(task: Task) -> Task:
    """`task`, whose `weights` are so far right only for the controls that have a quadratic cost."""
    system, space, fractions = task.system, task.space, np.linspace(0, 1, _SAMPLES)
    assert system.inputs is not None
    ends = np.stack([task.initial, task.ends[0]])
    states = ends[0] + fractions[:, None] * (ends[1] - ends[0])
    members = task.control_channels == np.unique(task.control_channels)[:, None]
    counts, weights = members.sum(axis=1), members @ system.weights / members.sum(axis=1)
    low, high = system.bounds or (-np.inf, np.inf)
    spans = np.max(np.where(members, (high - low) / 2, 0), axis=1)
    reaches = np.where(np.isfinite(spans), spans, 0.0)
    sampled = _sampled(system, task.goal[0], fractions * task.horizon, states, members, reaches)
    rates, costs, bends = (np.nan_to_num(np.abs(x), posinf=0) for x in sampled)
    variables = space.variables == np.unique(space.variables)[:, None]
    # The squared rate of a variable's entry, for a unit of a channel.
    gains = np.mean(rates**2, axis=0) @ variables.T / variables.sum(axis=1)

    sizes = space.sizes(np.abs(ends))
    with np.errstate(all="ignore"):
        needed = np.where((gains > 0) & (sizes > 0), sizes / task.horizon / gains**0.5, np.inf)
    needed, cost = needed.min(axis=1), costs.max() or 1.0
    for channel in np.flatnonzero((members & system.inputs.unweighted).any(axis=1)):
        if np.isfinite(spans[channel]):
            bend = cost / spans[channel] ** 2
        elif bends[:, channel].any():
            bend = bends[:, channel].max()
        else:
            bend = cost / needed[channel] ** 2 or cost
        weights[channel] = bend / (task.horizon * counts[channel])

    # Within a channel the weights stay in proportion to the volumes of the cells.
    profile = system.weights / (members @ system.weights / counts @ members)
    system = replace(system, weights=weights @ members * profile)
    # A channel with fewer components than a variable has entries moves them all for one cost.
    own = np.sum(gains * variables.sum(axis=1) / (counts * weights)[:, None], axis=0)
    responses = completed_responses(system, space, own, ends, task.horizon) / task.relative_volumes
    slack = _SLACK * task.separable * responses
    return replace(task, system=system, metric=1 / responses, slack=slack)


@partial(compiled_by_size, least=500_000)
def _sampled(
    system: System, goal: Array, times: Array, states: Array, members: Array, reaches: Array
) -> tuple[Array, Array, Array]:
    """For each state and channel: the rate per unit of it, the cost's size, and its curvature."""
    assert system.inputs is not None
    horizon, rest = times[-1], system.inputs.rest

    def sample(t: Array, x: Array, member: Array, reach: Array) -> tuple[Array, Array, Array]:
        # A wave that is neither constant, which a flux would not feel, nor stiff.
        change = member * (1.5 + jnp.sin(jnp.cumsum(member) * (5 / jnp.sum(member)))) / 1.5
        rate = jax.jvp(partial(system.rate, t, x), (rest,), (change,))[1]

        def terms(amount: Array, moved: float) -> Array:
            y, u = x + moved * amount * horizon * rate, rest + amount * change
            running = system.control_cost(t, y, u), system.running_cost(t, y, u)
            ending = system.terminal_cost(horizon, y, goal, u)
            return jnp.append(horizon * jnp.stack(running), ending)

        def slope(amount: Array) -> Array:
            return jax.jvp(lambda a: terms(a, 1.0).sum(), (amount,), (1.0,))[1]

        return rate, jnp.abs(terms(reach, 0.0)).sum(), jax.jvp(slope, (0.0,), (1.0,))[1]

    each = jax.vmap(sample, (None, None, 0, 0))
    return jax.lax.map(lambda row: each(row[0], row[1], 1.0 * members, reaches), (times, states))
