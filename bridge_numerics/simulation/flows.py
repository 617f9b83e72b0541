"""The right-hand side that is integrated: ẋ = b + Gu, and the rate of the cost."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_stencil
from bridge_numerics.discretise.system import System

_PROBES = 16


class Flow(eqx.Module):
    """A state holds copies of `system`, of `size` each, in any shape."""

    system: System
    size: int = eqx.field(static=True)

    def rates(self, t: Array, state: Array, control: Any) -> tuple[Array, Array]:
        """The rates of the state and of its cost, under `control` unless it is None."""

        def one(x: Array, u: Array | None) -> tuple[Array, Array]:
            (drift, actuation), cost = self.system.dynamics(t, x), self.system.running_cost(t, x)
            if u is None:
                return drift, cost
            return drift + actuation.apply(u), cost + actuation.cost(self.system.driven * u)

        rates, costs = jax.vmap(one)(state.reshape(-1, self.size), control)
        return rates.reshape(state.shape), costs.sum()

    def stiffness(self, t: float, state: np.ndarray) -> np.ndarray:
        """The size of the Jacobian on each mode, from its response to random signs."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, self.size))
        sizes = _sizes(self.system, np.float64(t), state.reshape(-1, self.size), signs)
        return np.nan_to_num(sizes, posinf=0)

    def damped(self, factors: Array, values: Array) -> Array:
        """`values` with each mode multiplied by its factor."""
        basis, copies = self.system.basis, values.reshape(-1, self.size)
        return jax.vmap(basis.backward)(factors * jax.vmap(basis.forward)(copies))


@compiled_stencil
@partial(jax.vmap, in_axes=(None, None, 0, None))
def _sizes(system: System, t: Array, x: Array, signs: Array) -> Array:
    basis, jacobian = system.basis, jax.linearize(partial(system.drift, t), x)[1]
    responses = jax.lax.map(lambda sign: basis.forward(jacobian(basis.backward(sign))), signs)
    return jnp.sqrt(jnp.mean(responses**2, axis=0))
