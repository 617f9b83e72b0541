"""The right-hand side that is integrated: ẋ, and the rate of the cost."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.discretise.grid.passive import crossing_rate
from bridge_numerics.discretise.grid.system import Grid, unflattened
from bridge_numerics.discretise.stiffness import jacobian_sizes
from bridge_numerics.discretise.system import System


class Flow(eqx.Module):
    """A state holds copies of `system`, of `size` each, in any shape.

    `feedback`, if given, maps (t, state) to the control, and takes the place of any other.
    """

    system: System
    size: int = eqx.field(static=True)
    feedback: Any = None

    def rates(self, t: Array, state: Array, control: Any) -> tuple[Array, Array]:
        """The rates of the state and of its cost, under `control` unless it is None."""

        def one(x: Array, u: Array | None) -> tuple[Array, Array]:
            if not self.system.quadratic:
                u = jnp.zeros_like(self.system.weights) if u is None else u
                cost = self.system.control_cost(t, x, u) + self.system.running_cost(t, x, u)
                return self.system.rate(t, x, u), cost
            (drift, actuation), cost = self.system.dynamics(t, x), self.system.running_cost(t, x)
            if u is None:
                return drift, cost
            return drift + actuation.apply(u), cost + actuation.cost(self.system.driven * u)

        if self.feedback is not None:
            control = self.feedback(t, state)
        rates, costs = jax.vmap(one)(state.reshape(-1, self.size), control)
        return rates.reshape(state.shape), costs.sum()

    @property
    def is_limited(self) -> bool:
        """Whether a limiter acts in the advection of a grid."""
        return isinstance(self.system, Grid) and bool(self.system.equation.terms.limited)

    def crossing_rate(self, t: Array, state: Array, control: Any) -> Array:
        """The most cells that a limited field crosses in unit time."""
        assert isinstance(self.system, Grid)
        equation = self.system.equation
        if self.feedback is not None:
            control = self.feedback(t, state)
        inputs = () if control is None else unflattened(control[0], equation.like).inputs
        return crossing_rate(equation.mesh, equation.terms, t, self.system.fields(state), inputs)

    def stiffness(self, t: float, state: np.ndarray) -> np.ndarray:
        """The size of the Jacobian on each mode, from its response to random signs."""
        return jacobian_sizes(self.system, t, state.reshape(-1, self.size))

    def damped(self, factors: Array, values: Array) -> Array:
        """`values` with each mode multiplied by its factor."""
        basis, copies = self.system.basis, values.reshape(-1, self.size)
        return jax.vmap(basis.backward)(factors * jax.vmap(basis.forward)(copies))
