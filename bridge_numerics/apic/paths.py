"""One sampled path, forward by Diffrax, and its adjoint, backward.

A path is drawn from a mixture of guides and of the uncontrolled law. Its action is

    S = Ψ(x_T) + ∫ V dt + θ log(mixture density / uncontrolled density),

so that F = −θ log E exp(−S/θ) for any mixture. With no guide, S = Ψ + ∫ V, as in the paper.
"""

from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import Array

from bridge_numerics.apic.guide import Guide, times
from bridge_numerics.apic.scheme import heun, retreat, state_cost
from bridge_numerics.discretise.system import System


class Ensemble(NamedTuple):
    """The law of the paths of one copy that start from `state` at node `first`.

    `shares` gives the probability of each of the `guides`, and last that of no guide.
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
        return [*guided, jnp.zeros_like(x)]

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
    stages: Array
    forcing: Array
    cost: Array
    energies: Array


class _SampleAndHold(diffrax.AbstractSolver):
    """Draws the forcing at the start of a step, and holds it through Heun's method.

    The solver's clock counts steps, so that a later start reuses the compiled code.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        ensemble, law, normals = args
        k, x = unvmap_max(jnp.round(t0).astype(int)), y0.x  # All paths share one clock.
        noise = jnp.sqrt(ensemble.theta) * normals[k]
        draws = zip(ensemble.means(k, x), ensemble.spreads(k), strict=True)
        forcing = _chosen(law, [mean + times(spread, noise) for mean, spread in draws])
        rate = lambda k, x: terms.vf(k, y0._replace(x=x, forcing=forcing), args).x  # noqa: E731
        after, stages = heun(rate, t0, t1 - t0, x)
        cost = y0.cost + state_cost(ensemble.system, ensemble.times[k], ensemble.dt, x, after)
        y1 = _Progress(after, stages, forcing, cost, y0.energies + ensemble.energies(k, x, forcing))
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class _UnitSteps(diffrax.ConstantStepSize):
    """Diffrax checks a given `dt0` by a callback, which JAX's persistent cache cannot store."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *rest: Any) -> Any:  # type: ignore[override]
        return super().init(terms, t0, t1, y0, 1.0, *rest)


def _per_step(k: Any, y: _Progress, args: Any) -> _Progress:
    ensemble = args[0]
    rate = ensemble.system.rate(ensemble.times[0] + k * ensemble.dt, y.x, y.forcing)
    return jax.tree.map(jnp.zeros_like, y)._replace(x=ensemble.dt * rate)


def sample(ensemble: Ensemble, uniform: Array, normals: Array) -> Sample:
    """Follow and differentiate a path. `uniform` picks its law, and `normals` drive its steps."""
    law = jnp.sum(uniform >= jnp.cumsum(ensemble.shares)[:-1])
    steps, x = len(ensemble.times) - 1, ensemble.state
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_per_step),
        _SampleAndHold(),
        t0=1.0 * ensemble.first,
        t1=float(steps),
        dt0=None,
        stepsize_controller=_UnitSteps(),
        y0=_Progress(x, jnp.stack([x, x]), x, jnp.zeros(()), jnp.zeros_like(ensemble.shares)),
        args=(ensemble, law, normals),
        saveat=diffrax.SaveAt(
            subs=[
                diffrax.SubSaveAt(steps=True, fn=lambda t, y, args: (y.x, y.stages, y.forcing)),
                diffrax.SubSaveAt(t1=True),
            ]
        ),
        adjoint=diffrax.ForwardMode(),  # A plain loop: the adjoint below does the differentiating.
        max_steps=steps,
        throw=False,
    )
    assert solution.ys is not None
    trail, last = solution.ys[0], jax.tree.map(lambda leaf: leaf[0], solution.ys[1])
    terminal, costate = jax.value_and_grad(ensemble.system.terminal_cost, 1)(
        ensemble.times[-1], last.x, ensemble.goal
    )
    log_parts = jnp.log(ensemble.shares) - last.energies / ensemble.theta
    parts = jax.nn.softmax(log_parts)
    costate, by_forcing = _adjoint(ensemble, law, trail, costate, parts)
    # Stein's identity turns ∂S/∂f into the mean forcing of the optimally controlled paths.
    options = zip(ensemble.means(ensemble.first, x), ensemble.spreads(ensemble.first), strict=True)
    held = _chosen(law, [mean - times(c, times(c.T, by_forcing)) for mean, c in options])
    action = terminal + last.cost + ensemble.theta * jax.nn.logsumexp(log_parts)
    return Sample(action, costate, held, 1.0 * (law == len(ensemble.guides)), parts[:-1].sum())


def _adjoint(
    ensemble: Ensemble, law: Array, trail: tuple[Array, ...], costate: Array, parts: Array
) -> tuple[Array, Array]:
    """∂S/∂x and ∂S/∂f at the first step. Without a guide this integrates λ̇ = −Jᵀλ − ∇V.

    The `trail` holds states alone, so memory does not grow as steps × grid.
    """
    steps = len(ensemble.times) - 1

    def back(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k = steps - 1 - count
        after, stages, forcing = (values[k - ensemble.first] for values in trail)
        t, x = ensemble.times[k], stages[0]
        by_x, by_forcing = retreat(
            ensemble.system, t, ensemble.dt, stages, after, forcing, carry[0]
        )
        direct = jax.grad(lambda x, f: -parts @ ensemble.energies(k, x, f), (0, 1))(x, forcing)
        by_forcing += direct[1]
        _, through_feedback = jax.vjp(lambda x: _chosen(law, ensemble.means(k, x)), x)
        return by_x + direct[0] + through_feedback(by_forcing)[0], by_forcing

    return jax.lax.fori_loop(0, steps - ensemble.first, back, (costate, costate))


def _chosen(law: Array, options: list[Array]) -> Array:
    chosen = options[-1]
    for index, option in enumerate(options[:-1]):
        chosen = jnp.where(law == index, option, chosen)
    return chosen
