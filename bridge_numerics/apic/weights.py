"""Self-normalised importance sampling, ∇F = Σ w ∇S with w ∝ exp(−S/θ), and its errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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


def average(chunks: list[Sample], count: int, theta: float, jointly: bool) -> Estimate:
    """Reduce the first `count` samples, whose axes are (paths, copies, ...).

    Independent copies are weighted one by one, unless `jointly`, as in the paper. On several
    devices the sums over paths are collectives. On one, NumPy does them, and nothing is compiled.
    """
    if len(chunks[0].action.sharding.device_set) > 1:
        estimate = _compiled(jnp, chunks, count, theta, jointly)
        return Estimate(*(np.asarray(part.addressable_data(0)) for part in estimate))
    with np.errstate(all="ignore"):
        return _reduce(np, jax.device_get(chunks), count, theta, jointly)


def path_weights(actions: Any, theta: Any, xp: Any = np) -> Any:
    """exp(−S/θ), normalised over the paths, which are the first axis."""
    weights = xp.exp((actions.min(axis=0) - actions) / theta)
    return weights / weights.sum(axis=0)


def _reduce(xp: Any, chunks: list[Sample], count: Any, theta: Any, jointly: bool) -> Estimate:
    samples = Sample(*(xp.concatenate(parts) for parts in zip(*chunks, strict=True)))
    wanted = xp.arange(len(samples.action))[:, None] < count
    finite = xp.isfinite(samples.action + samples.costate.sum(axis=2) + samples.held.sum(axis=2))
    actions = xp.where(wanted & finite, samples.action, np.inf)
    if jointly:
        actions = xp.broadcast_to(actions.sum(axis=1, keepdims=True), actions.shape)
    weights, least = path_weights(actions, theta, xp), actions.min(axis=0)
    others = path_weights(xp.where(weights > 0.5, np.inf, actions), theta, xp)
    sharing = actions.shape[1] if jointly else 1
    spread = (xp.where(wanted, weights - 1 / count, 0.0) ** 2).sum(axis=0) * count / (count - 1)
    beyond = (samples.unguided > 0) & (count * weights > 2 * _MISSED_WEIGHT * samples.reach)
    return Estimate(
        *_jackknife(xp, weights, others, samples.costate, count),
        *_jackknife(xp, weights, others, samples.held, count),
        value=(least + theta * xp.log(count * weights.max(axis=0))) / sharing,
        value_error=theta * xp.sqrt(spread / sharing),
        effective_samples=1 / (weights**2).sum(axis=0),
        lost=(wanted & ~finite).sum(axis=0),
        missed=xp.where(beyond, weights, 0.0).sum(axis=0),
    )


_compiled = jax.jit(_reduce, static_argnames=("xp", "jointly"))


def _jackknife(
    xp: Any, weights: Array, others: Array, values: Array, count: Any
) -> tuple[Array, Array]:
    """The weighted mean and its leave-one-out standard error.

    The delta method's error falls to zero as the weight gathers on one path. This one does not.
    `others` are the weights without any path that holds over half of them.
    """
    values = xp.where(xp.isfinite(values), values, 0.0)
    mean = (weights[:, :, None] * values).sum(axis=0)
    heavy = weights > 0.5
    shifts = xp.where(heavy, 0.0, weights / (1 - weights))[:, :, None] * (values - mean)
    variance = (shifts**2).sum(axis=0) + (mean - (others[:, :, None] * values).sum(axis=0)) ** 2
    round_off = 1e3 * np.finfo(float).eps * abs(mean).max(axis=1, keepdims=True)
    return mean, xp.sqrt(variance * (count - 1) / count + round_off**2)
