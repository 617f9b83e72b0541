"""The gradient of a value function F(t, φ), to first order about an optimal path.

    δF/δφ = Λ*(t) + P(t) (φ − φ*(t))

P is F's Hessian, which obeys the Riccati equation of Hamilton's equations linearised along the
path. This is exact for linear physics and quadratic costs. Otherwise it is exact on the path, and
errs by the square of the distance from it.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_stencil
from bridge_numerics.discretise.system import System
from bridge_numerics.errors import SolveError
from bridge_numerics.optimise.local import Bridge
from bridge_numerics.optimise.riccati import Expansion, Feedback, sweep


class ValueGradient(eqx.Module):
    """The map (t, x) → `offset` + `slope` x, known in the middle of each step, linear between."""

    offset: Any
    slope: Any
    dt: Any

    def __call__(self, t: Array, state: Array) -> Array:
        place = t / self.dt - 0.5
        k = jnp.clip(jnp.floor(place).astype(int), 0, len(self.offset) - 2)
        before, after = (self.offset[j] + self.slope[j] @ state for j in (k, k + 1))
        return before + (place - k) * (after - before)

    def joined(self, earlier: "ValueGradient | None") -> "ValueGradient":
        """The sum with an `earlier` one. Controls are linear in Λ, so they add too."""
        if earlier is None:
            return self
        return ValueGradient(self.offset + earlier.offset, self.slope + earlier.slope, self.dt)


def value_gradient_of(bridge: Bridge) -> ValueGradient:
    """The value gradient about `bridge`, an optimum on even steps with a terminal cost."""
    system, t = bridge.action.system, bridge.action.times
    offsets, slopes = _expanded(system, t, bridge.path[0], bridge.costate[0])
    for k in np.flatnonzero(~np.isfinite(offsets).all(axis=1))[-1:]:
        raise SolveError(
            f"the value function has no Hessian on step {k} (t = {t[k]:.4g}). "
            "Use smooth costs, or raise control.steps."
        )
    return ValueGradient(offsets, slopes, t[1] - t[0])


@compiled_stencil
def _expanded(system: System, times: Array, path: Array, costates: Array) -> Any:
    """The sweep linearises the midpoint rule, so it gives the discrete problem's own feedback."""
    size, dt = path[0].size, times[1] - times[0]
    identity, zero = jnp.eye(size), jnp.zeros(size)

    def expand(t: Array, state: Array, costate: Array) -> Any:
        w, j = jax.jacfwd(system.flow, 1)(t, state, costate)
        # With the best control eliminated, any G with GGᵀ = −∂²H/∂Λ² acts at the cost |u|²/2.
        b = jax.jacfwd(lambda p: system.flow(t, state, p)[1])(costate)
        responses, directions = jnp.linalg.eigh(-b)
        g = directions * jnp.sqrt(responses.clip(0))
        middle = jnp.linalg.solve(identity - dt / 2 * j, jnp.hstack([identity, dt / 2 * g]))
        jacobian = 2 * middle - jnp.eye(size, 2 * size)
        hessian = dt * (middle.T @ w @ middle + jnp.diag(jnp.append(zero, zero + 1)))

        def in_the_middle(feedback: Feedback) -> tuple[Array, Array]:
            onward = jacobian @ jnp.vstack([identity, feedback.gain])
            both = feedback.before + feedback.after @ onward
            slope = jnp.linalg.solve((identity + onward).T, both.T).T
            return costate - slope @ state, slope

        return Expansion(jacobian, jnp.zeros(2 * size), hessian, zero, zero), in_the_middle

    end = jax.hessian(system.terminal_cost, 1)(times[-1], path[-1], path[-1])
    steps = tuple((nodes[1:] + nodes[:-1]) / 2 for nodes in (times, path, costates))
    return sweep(expand, steps, jnp.ones(len(times) - 1), (zero, end))
