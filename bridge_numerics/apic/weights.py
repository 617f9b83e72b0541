"""Self-normalised importance sampling, ∇F = Σ w ∇S with w ∝ exp(−S/θ), and its errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.apic.paths import Sample

# A path that the guides alone would weight this many times the mean is one that they miss.
_MISSED_WEIGHT = 50.0


class Neighbourhoods(NamedTuple):
    """Row j of `table` lists the sites whose actions weight site j, and is padded with −1.

    `of_state` and `of_control` give each component's site. With no columns, all paths weigh alike.
    """

    table: Any
    of_state: Any
    of_control: Any


_FIRST = np.zeros(1, int)
WHOLE, EQUAL = (Neighbourhoods(np.zeros((1, width), int), _FIRST, _FIRST) for width in (1, 0))


class Estimate(NamedTuple):
    """Averages for each copy, with standard errors: ∇F, u, the held forcing, and the value F.

    `effective_samples` is (copies, sites). `lost` counts paths that were not finite. `missed` is
    the share of the weight that lies on unguided paths beyond the guides' reach.
    """

    costate: Any
    costate_error: Any
    control: Any
    control_error: Any
    held: Any
    held_error: Any
    value: Any
    value_error: Any
    effective_samples: Any
    lost: Any
    missed: Any


def average(
    chunks: list[Sample], count: int, theta: float, near: Neighbourhoods, jointly: bool
) -> Estimate:
    """Reduce the first `count` samples, whose axes are (paths, copies, ...).

    Independent copies are weighted one by one, unless `jointly`, as in the paper. On several
    devices the sums over paths are collectives. On one, NumPy does them, and nothing is compiled.
    """
    if len(chunks[0].action.sharding.device_set) > 1:
        estimate = _compiled(jnp, chunks, count, theta, near, jointly)
        return Estimate(*(np.asarray(part.addressable_data(0)) for part in estimate))
    with np.errstate(all="ignore"):
        return _reduce(np, jax.device_get(chunks), count, theta, near, jointly)


def path_weights(actions: Any, theta: Any, xp: Any = np) -> Any:
    """exp(−S/θ), normalised over the paths, which are the first axis."""
    weights = xp.exp((actions.min(axis=0) - actions) / theta)
    return weights / weights.sum(axis=0)


def _reduce(
    xp: Any, chunks: list[Sample], count: Any, theta: Any, near: Neighbourhoods, jointly: bool
) -> Estimate:
    samples = jax.tree.map(lambda *parts: xp.concatenate(parts), *chunks)
    wanted = xp.arange(len(samples.action))[:, None] < count
    finite = xp.isfinite(samples.action + samples.costate.sum(axis=2) + samples.held.sum(axis=2))
    action, kept, sharing = samples.action, wanted & finite, 1
    if jointly:
        sharing, zero = action.shape[1], xp.zeros(action.shape)
        action, kept = zero + action.sum(1, keepdims=True), zero + kept.all(1, keepdims=True) > 0
    whole = xp.where(kept, action, np.inf)[..., None]
    parts = action[..., None] if len(near.table) == 1 else samples.parts

    def within(chosen: Any) -> Any:
        """Each site's action, summed over the `chosen` entries of the table."""
        total = xp.zeros(parts.shape)
        for sites, taken in zip(near.table.T, (chosen & (near.table >= 0)).T, strict=True):
            total += xp.where(taken, parts[..., sites], 0.0)
        return xp.where(kept[..., None], total, np.inf)

    def free_energy(actions: Any) -> tuple[Any, Any]:
        weights = path_weights(actions, theta, xp)
        value = actions.min(axis=0) + theta * xp.log(
            kept.sum(axis=0)[:, None] * weights.max(axis=0)
        )
        return value.sum(axis=1), weights.sum(axis=2)

    actions = within(True)
    weights = path_weights(actions, theta, xp)
    others = path_weights(xp.where(weights > 0.5, np.inf, actions), theta, xp)
    # By the chain rule of probability, F adds up over the sites, each given the earlier ones.
    own = xp.arange(len(near.table))[:, None]
    (upto, more), (before, fewer) = (free_energy(within(near.table < own + k)) for k in (1, 0))
    rest = xp.where(kept, action - parts.sum(axis=2) * (near.table.size > 0), 0.0) / kept.sum(
        axis=0
    )
    influence = rest - kept * rest.sum(axis=0) / kept.sum(axis=0) - theta * (more - fewer)
    exact = weights if near.table.size else path_weights(whole, theta, xp)
    beyond = (samples.unguided > 0) & (count * exact[..., 0] > 2 * _MISSED_WEIGHT * samples.reach)

    def mean(values: Any, sites: Any) -> tuple[Array, Array]:
        return _jackknife(xp, weights[..., sites], others[..., sites], values, count)

    return Estimate(
        *mean(samples.costate, near.of_state),
        *mean(samples.control, near.of_control),
        *mean(samples.held, near.of_control),
        value=(rest.sum(axis=0) + upto - before) / sharing,
        value_error=xp.sqrt((influence**2).sum(axis=0) * count / (count - 1) / sharing),
        effective_samples=1 / (exact**2).sum(axis=0),
        lost=(wanted & ~finite).sum(axis=0),
        missed=xp.where(beyond, exact[..., 0], 0.0).sum(axis=0),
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
    mean = (weights * values).sum(axis=0)
    heavy = weights > 0.5
    shifts = xp.where(heavy, 0.0, weights / (1 - weights)) * (values - mean)
    variance = (shifts**2).sum(axis=0) + (mean - (others * values).sum(axis=0)) ** 2
    round_off = 1e3 * np.finfo(float).eps * abs(mean).max(axis=1, keepdims=True)
    return mean, xp.sqrt(variance * (count - 1) / count + round_off**2)
