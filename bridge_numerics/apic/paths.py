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

from bridge_numerics.apic.guide import StepLaw
from bridge_numerics.apic.scheme import Scheme


class Proposal(NamedTuple):
    """The law of the paths that start from `state` at node `first`.

    `shares` gives the probability of each of the `guides`, and last that of no guide. The fields
    from `state` on have an axis of copies, and the methods act on one copy.
    """

    scheme: Scheme
    times: Any
    theta: Any
    first: Any
    state: Any
    goal: Any
    guides: tuple[Any, ...]
    shares: Any

    def step(self, k: Array) -> tuple[Array, Array]:
        """The start and the length of step k."""
        return self.times[k], self.times[k + 1] - self.times[k]

    def laws(self, k: Array) -> list[StepLaw]:
        """Each guide's law on step k, and last the uncontrolled law."""
        root = jnp.sqrt(self.step(k)[1] * self.scheme.system.weights)
        free = StepLaw(
            lambda _: 0 * root, lambda v: v / root, lambda f: root * f, -jnp.log(root).sum()
        )
        return [*(g.on_step(k, self.scheme, *self.step(k)) for g in self.guides), free]

    def energies(self, k: Array, x: Array, forcing: Array, normal: Array) -> Array:
        """−θ log(density) of `forcing` under each law, less that under the uncontrolled one.

        A guide that cannot whiten is the only one, so it drew `forcing` from this `normal`.
        """
        found = []
        for law in self.laws(k):
            white = law.whiten(forcing - law.mean(x)) if law.whiten else self.theta**0.5 * normal
            found.append(jnp.sum(white**2) / 2 + self.theta * law.log_volume)
        return jnp.stack([*(energy - found[-1] for energy in found[:-1]), jnp.zeros(())])


class Sample(NamedTuple):
    """One path's action S, and its estimates of ∇F, of u, and of the forcing to hold for a step.

    `unguided` is 1 if the path had no guide. `reach` is the guides' part of its density. `parts`
    splits S among sites, if the weights are local.
    """

    action: Array
    costate: Array
    control: Array
    held: Array
    unguided: Array
    reach: Array
    parts: Any = None


class Trail(NamedTuple):
    """Each step's forcing, and the state and ∂S/∂x after it, (paths, copies, steps, size)."""

    states: Array
    forcings: Array
    adjoints: Array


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


def sample(proposal: Proposal, uniforms: Array, normals: Array) -> tuple[Sample, Trail]:
    """Follow and differentiate paths. `uniforms` pick their laws, and `normals` drive them."""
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
    return samples, Trail(by_path[0], by_path[1], adjoints)


def _increment(proposal: Proposal, k: Array, path: tuple[_Progress, Array, Array]) -> _Progress:
    """Draw the forcing at the start of step k, and hold it through the step."""
    y, law, normal = path
    noise = jnp.sqrt(proposal.theta) * normal
    forcing = _chosen(law, [each.mean(y.x) + each.spread(noise) for each in proposal.laws(k)])
    after, cost = proposal.scheme.advance(*proposal.step(k), y.x, forcing)
    energies = proposal.energies(k, y.x, forcing, normal)
    return _Progress(after - y.x, forcing - y.forcing, cost, energies)


def _adjoint(
    proposal: Proposal, path: tuple[Array, Array, Array, _Progress]
) -> tuple[Sample, Array]:
    """S, and its gradients at the first step. Without a guide this integrates λ̇ = −Jᵀλ − ∇V.

    Each step is taken again from its stored state, so memory does not grow as steps × grid.
    """
    (law, states, forcings, last), system, first = path, proposal.scheme.system, proposal.first
    terminal, costate = jax.value_and_grad(system.terminal_cost, 1)(
        proposal.times[-1], last.x, proposal.goal
    )
    log_parts = jnp.log(proposal.shares) - last.energies / proposal.theta
    parts = jax.nn.softmax(log_parts)

    def back(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k = len(states) - 1 - count
        x = jnp.where(k > 0, states[k - 1], proposal.state)

        def cost_to_go(x: Array, forcing: Array) -> Array:
            after, cost = proposal.scheme.advance(*proposal.step(k), x, forcing)
            return carry[0] @ after + cost - parts @ proposal.energies(k, x, forcing, 0 * forcing)

        by_x, by_forcing = jax.grad(cost_to_go, (0, 1))(x, forcings[k])
        _, through_feedback = jax.vjp(
            lambda x: _chosen(law, [each.mean(x) for each in proposal.laws(k)]), x
        )
        return by_x + through_feedback(by_forcing)[0], by_forcing, carry[2].at[k].set(carry[0])

    start = (costate, last.forcing, jnp.zeros_like(states))
    costate, by_forcing, adjoints = jax.lax.fori_loop(0, len(states) - first, back, start)

    def improved(each: StepLaw) -> Array:
        """Stein's identity turns ∂S/∂f into the mean forcing of the optimally controlled paths."""
        (normal,) = jax.vjp(each.spread, by_forcing)[1](by_forcing)
        # Without `whiten`, ∂S/∂f lacks the term that leads back from the draw to the mean.
        return (each.mean(proposal.state) if each.whiten else forcings[first]) - each.spread(normal)

    held = _chosen(law, [improved(each) for each in proposal.laws(first)])
    control = system.actuation(proposal.times[first], proposal.state).optimal(costate)
    action = terminal + last.cost + proposal.theta * jax.nn.logsumexp(log_parts)
    unguided = 1.0 * (law == len(proposal.guides))
    return Sample(action, costate, control, held, unguided, parts[:-1].sum()), adjoints


def _chosen(law: Array, options: list[Array]) -> Array:
    chosen = options[-1]
    for index, option in enumerate(options[:-1]):
        chosen = jnp.where(law == index, option, chosen)
    return chosen
