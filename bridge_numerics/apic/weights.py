"""Weighted averages over sampled paths, with their errors."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bridge_numerics.apic.paths import Sample

# A path that the guides alone would weight this many times the mean is one that they miss.
_MISSED_WEIGHT = 50.0


class Estimate(NamedTuple):
    """Averages for each copy: ∇F and the held control, with standard errors, and the value F.

    `lost` counts paths that were not finite. `missed` is the share of the weight that lies on
    unguided paths beyond the guides' reach.
    """

    costate: Any
    costate_error: Any
    held: Any
    held_error: Any
    value: Any
    value_error: Any
    effective_samples: Any
    lost: Any
    missed: Any


@partial(jax.jit, static_argnames="jointly")
def average(chunks: list[Sample], count: Array, theta: Array, jointly: bool) -> Estimate:
    """Reduce the first `count` samples, whose axes are (paths, copies, ...).

    Independent copies are weighted one by one, unless `jointly`, as in the paper. On several
    devices, the sums over paths become collectives.
    """
    samples = jax.tree.map(lambda *parts: jnp.concatenate(parts), *chunks)
    wanted = jnp.arange(len(samples.action))[:, None] < count
    finite = jnp.isfinite(samples.action + samples.costate.sum(axis=2) + samples.held.sum(axis=2))
    logs = jnp.where(wanted & finite, -samples.action / theta, -jnp.inf)
    if jointly:
        logs = jnp.broadcast_to(logs.sum(axis=1, keepdims=True), logs.shape)
    weights = jax.nn.softmax(logs, axis=0)
    sharing = logs.shape[1] if jointly else 1
    squares = jnp.sum(weights**2, axis=0)
    spread = jnp.sum(jnp.where(wanted, weights - 1 / count, 0.0) ** 2, axis=0) * count / (count - 1)
    beyond = (samples.unguided > 0) & (count * weights > 2 * _MISSED_WEIGHT * samples.reach)
    return Estimate(
        *_jackknife(logs, weights, samples.costate, count),
        *_jackknife(logs, weights, samples.held, count),
        value=-theta * (jax.nn.logsumexp(logs, axis=0) - jnp.log(count)) / sharing,
        value_error=theta * jnp.sqrt(spread / sharing),
        effective_samples=1 / squares,
        lost=jnp.sum(wanted & ~finite, axis=0),
        missed=jnp.sum(jnp.where(beyond, weights, 0.0), axis=0),
    )


def _jackknife(logs: Array, weights: Array, values: Array, count: Array) -> tuple[Array, Array]:
    """The weighted mean and its leave-one-out standard error.

    The delta method's error falls to zero as the weight gathers on one path. This one does not.
    """
    values = jnp.where(jnp.isfinite(logs)[:, :, None], values, 0.0)
    mean = jnp.sum(weights[:, :, None] * values, axis=0)
    heavy = weights > 0.5
    shifts = jnp.where(heavy, 0.0, weights / (1 - weights))[:, :, None] * (values - mean)
    others = jax.nn.softmax(jnp.where(heavy, -jnp.inf, logs), axis=0)
    without_heavy = jnp.sum(others[:, :, None] * values, axis=0)
    variance = jnp.sum(shifts**2, axis=0) + (mean - without_heavy) ** 2
    round_off = 1e3 * jnp.finfo(mean.dtype).eps * jnp.abs(mean).max(axis=1, keepdims=True)
    return mean, jnp.sqrt(variance * (count - 1) / count + round_off**2)
