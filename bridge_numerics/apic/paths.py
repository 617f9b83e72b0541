"""Sampled paths, forward by Diffrax, and their adjoints, backward.

A path is drawn from a mixture of guides and of the uncontrolled law. Its action is

    S = Ψ(x_T) + ∫ V dt + θ log(mixture density / uncontrolled density),

so that F = −θ log E exp(−S/θ) for any mixture. With no guide, S = Ψ + ∫ V, as in the paper.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from bridge_numerics.apic.guide import Guide, times
from bridge_numerics.apic.scheme import advance
from bridge_numerics.discretise.system import System


class Proposal(NamedTuple):
    """The law of the paths that start from `state` at node `first`.

    `shares` gives the probability of each of the `guides`, and last that of no guide. The fields
    from `state` on have an axis of copies, and the methods act on one copy.
    """

    system: System
    times: Any
    theta: Any
    first: Any
    state: Any
    goal: Any
    guides: tuple[Guide, ...]
    shares: Any

    @property
    def dt(self) -> Array:
        """The step."""
        return self.times[1] - self.times[0]

    def means(self, k: Array, x: Array) -> list[Array]:
        """Each law's mean forcing on step k."""
        guided = [g.forcing[k] + times(g.gain[k], x - g.path[k]) for g in self.guides]
        return [*guided, jnp.zeros_like(self.system.weights)]

    def spreads(self, k: Array) -> list[Array]:
        """Each law's square root of the covariance over θ."""
        return [*(g.spread[k] for g in self.guides), (self.dt * self.system.weights) ** -0.5]

    def energies(self, k: Array, x: Array, forcing: Array) -> Array:
        """−θ log(density) of `forcing` under each guide, less that under no guide."""
        stiffness = self.dt * self.system.weights
        free = jnp.sum(stiffness * forcing**2 - self.theta * jnp.log(stiffness)) / 2
        guided = [
            jnp.sum(times(g.whitening[k], forcing - mean) ** 2) / 2 + self.theta * g.log_volume[k]
            for g, mean in zip(self.guides, self.means(k, x), strict=False)
        ]
        return jnp.stack([*(energy - free for energy in guided), jnp.zeros(())])


class Sample(NamedTuple):
    """One path's action S, and its estimates of ∇F and of the control to hold over the first step.

    `unguided` is 1 if the path had no guide. `reach` is the guides' part of its density.
    """

    action: Array
    costate: Array
    held: Array
    unguided: Array
    reach: Array


class _Progress(NamedTuple):
    x: Array
    forcing: Array
    cost: Array
    energies: Array


def _over_paths(function: Callable[..., Any], shared: int = 0) -> Callable[..., Any]:
    """Map `function`(proposal, *`shared` scalars, arrays) over the axes (paths, copies)."""
    copy_axes = Proposal(None, None, None, None, 0, 0, 0, 0)  # type: ignore[arg-type]
    axes = (*[None] * shared, 0)
    return jax.vmap(jax.vmap(function, (copy_axes, *axes)), (None, *axes))


def sample(proposal: Proposal, uniforms: Array, normals: Array) -> tuple[Sample, Any]:
    """Follow and differentiate paths. `uniforms` pick their laws, and `normals` drive their steps.

    Also gives the states and the adjoints ∂S/∂x after each step, (paths, copies, steps, d).
    """
    laws = jnp.sum(uniforms[..., None] >= jnp.cumsum(proposal.shares, axis=1)[None, :, :-1], axis=2)
    steps, zero = len(proposal.times) - 1, jnp.zeros((*laws.shape, 1))
    start = _Progress(
        zero + proposal.state[None],
        normals[:, :, 0],
        zero[..., 0],
        0 * (zero + proposal.shares[None]),
    )

    def increment(clock: Any, y: _Progress, args: Any) -> _Progress:
        """The scheme's increment function. Past steps add nothing, so any start shares code."""
        k = jnp.round(clock).astype(int)
        return jax.lax.cond(
            k >= proposal.first,
            lambda: _over_paths(_increment, 1)(proposal, k, (y, laws, normals[:, :, k])),
            lambda: jax.tree.map(jnp.zeros_like, y),
        )

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(increment),
        diffrax.Euler(),
        t0=0.0,
        t1=float(steps),
        dt0=1.0,
        y0=start,
        saveat=diffrax.SaveAt(
            subs=[
                diffrax.SubSaveAt(steps=True, fn=lambda t, y, args: (y.x, y.forcing)),
                diffrax.SubSaveAt(t1=True),
            ]
        ),
        adjoint=diffrax.ForwardMode(),  # A plain loop: the adjoint below does the differentiating.
        max_steps=steps,
        throw=False,
    )
    assert solution.ys is not None
    trail, last = solution.ys[0], jax.tree.map(lambda leaf: leaf[0], solution.ys[1])
    by_path = jax.tree.map(lambda values: jnp.moveaxis(values, 0, 2), trail)
    samples, adjoints = _over_paths(_adjoint)(proposal, (laws, *by_path, last))
    return samples, (by_path[0], adjoints)


def _increment(proposal: Proposal, k: Array, path: tuple[_Progress, Array, Array]) -> _Progress:
    """Draw the forcing at the start of step k, and hold it through the step."""
    y, law, normal = path
    draws = zip(proposal.means(k, y.x), proposal.spreads(k), strict=True)
    noise = jnp.sqrt(proposal.theta) * normal
    forcing = _chosen(law, [mean + times(spread, noise) for mean, spread in draws])
    after, cost = advance(proposal.system, proposal.times[k], proposal.dt, y.x, forcing)
    return _Progress(after - y.x, forcing - y.forcing, cost, proposal.energies(k, y.x, forcing))


def _adjoint(
    proposal: Proposal, path: tuple[Array, Array, Array, _Progress]
) -> tuple[Sample, Array]:
    """S, and its gradients at the first step. Without a guide this integrates λ̇ = −Jᵀλ − ∇V.

    Each step is taken again from its stored state, so memory does not grow as steps × grid.
    """
    (law, states, forcings, last), system, first = path, proposal.system, proposal.first
    terminal, costate = jax.value_and_grad(system.terminal_cost, 1)(
        proposal.times[-1], last.x, proposal.goal
    )
    log_parts = jnp.log(proposal.shares) - last.energies / proposal.theta
    parts = jax.nn.softmax(log_parts)

    def back(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k = len(states) - 1 - count
        x = jnp.where(k > 0, states[k - 1], proposal.state)

        def cost_to_go(x: Array, forcing: Array) -> Array:
            after, cost = advance(system, proposal.times[k], proposal.dt, x, forcing)
            return carry[0] @ after + cost - parts @ proposal.energies(k, x, forcing)

        by_x, by_forcing = jax.grad(cost_to_go, (0, 1))(x, forcings[k])
        _, through_feedback = jax.vjp(lambda x: _chosen(law, proposal.means(k, x)), x)
        return by_x + through_feedback(by_forcing)[0], by_forcing, carry[2].at[k].set(carry[0])

    start = (costate, last.forcing, jnp.zeros_like(states))
    costate, by_forcing, adjoints = jax.lax.fori_loop(0, len(states) - first, back, start)
    # Stein's identity turns ∂S/∂f into the mean forcing of the optimally controlled paths.
    options = zip(proposal.means(first, proposal.state), proposal.spreads(first), strict=True)
    held = _chosen(law, [mean - times(c, times(c.T, by_forcing)) for mean, c in options])
    action = terminal + last.cost + proposal.theta * jax.nn.logsumexp(log_parts)
    unguided = 1.0 * (law == len(proposal.guides))
    return Sample(action, costate, held, unguided, parts[:-1].sum()), adjoints


def _chosen(law: Array, options: list[Array]) -> Array:
    chosen = options[-1]
    for index, option in enumerate(options[:-1]):
        chosen = jnp.where(law == index, option, chosen)
    return chosen
