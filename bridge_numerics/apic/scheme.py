"""The discrete system that APIC both samples and steers.

Over a step, control and noise act as one constant forcing f = u + √(θ/γ) ΔW/Δt, and the state
advances by Heun's method. That is second order for the mean, and reads a state-dependent G in
Stratonovich's sense.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.system import System
from bridge_numerics.problem import Problem
from bridge_theory.models import LandscapeModel

_SMALLEST_LOOPED = 16


def advance(system: System, t: Array, dt: Array, x: Array, forcing: Array) -> tuple[Array, Array]:
    """The state after one step, and ∫ V over that step by the trapezoid rule."""
    # The mean of x and two Euler steps from it. As a loop, a large model is compiled only once.
    twice, _ = jax.lax.scan(
        lambda y, time: (y + dt * system.rate(time, y, forcing), None),
        x,
        jnp.stack([t, t + dt]),
        unroll=x.size < _SMALLEST_LOOPED,
    )
    after = (x + twice) / 2
    return after, dt / 2 * (system.running_cost(t, x) + system.running_cost(t + dt, after))


step_plant = compiled(jax.vmap(advance, in_axes=(None, None, None, 0, 0)))


@compiled
@partial(jax.vmap, in_axes=(None, None, 0, 0))
def terminal_costs(system: System, t: Array, x: Array, goal: Array) -> tuple[Array, Array]:
    """Ψ and its gradient, for each copy."""
    return jax.value_and_grad(system.terminal_cost, 1)(t, x, goal)


def temperature(problem: Problem) -> float:
    """θ = 2γ_u D_ξ = 2γ_v D_η. Refuses a problem to which the path integral does not apply."""
    if problem.on_grid:
        raise problem.error(
            "particles",
            "APIC steers particles, not a grid. Add a [particles] table, or use the bridge method.",
        )
    if problem.exact_target:
        raise problem.error(
            "control.terminal_weight",
            "noisy paths never hit an exact target, so APIC needs a terminal cost. Add "
            f"terminal_weight = {1000 * problem.gamma_u / problem.horizon:g}, or use the bridge.",
        )
    controls = ("flux",) if isinstance(problem.model, LandscapeModel) else problem.model.controls
    flux, reaction = problem.gamma_u * problem.noise, problem.gamma_v * problem.reaction_noise
    half = flux if "flux" in controls else reaction
    if half == 0:
        raise problem.error(
            "control.noise",
            "APIC samples noisy paths, so it needs noise. Set it above 0 (apic.plant_noise = false "
            "keeps the steered system itself quiet), or use the bridge method.",
        )
    if len(controls) == 2 and not np.isclose(flux, reaction, rtol=1e-9, atol=0):
        also = f", or noise = {reaction / problem.gamma_u:.12g} with reaction_noise kept"
        raise problem.error(
            "control.reaction_noise",
            f"APIC is biased unless gamma_u*noise = gamma_v*reaction_noise, and here they are "
            f"{flux:g} and {reaction:g}. Set reaction_noise = {flux / problem.gamma_v:.12g}"
            + (
                f"{also} at {problem.reaction_noise:.12g}, "
                f"or gamma_v = {flux / problem.reaction_noise:.12g}."
                if reaction
                else "."
            ),
        )
    return 2 * half
