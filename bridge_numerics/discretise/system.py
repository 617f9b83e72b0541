"""The controlled system that every discretisation presents. It is all that a solver knows.

    ẋ = b(t, x) + G(t, x) u,    cost = ∫ (uᵀW u/2 + V) dt + Ψ(x_T),    H = V + p·b − pᵀA p/2

The state x and the control u are flat vectors, and need not be of one size.
"""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.discretise.actuation import Actuation, Diagonal


class Basis(eqx.Module):
    """Orthonormal modes that nearly diagonalise ∂b/∂x. By default they are the variables."""

    # Whether the response A is constant, and diagonal in these modes.
    diagonalises_response: bool = eqx.field(static=True, default=False)

    def forward(self, x: Array) -> Array:
        """The amplitude of each mode."""
        return x

    def backward(self, amplitudes: Array) -> Array:
        """The inverse of `forward`."""
        return amplitudes

    def forward_control(self, control: Array) -> Array:
        """The amplitudes of a control, in modes of its own."""
        return control

    def backward_control(self, amplitudes: Array) -> Array:
        """The transpose of `forward_control`."""
        return amplitudes

    def on_control_modes(self, values: np.ndarray) -> np.ndarray:
        """For each mode of the control, the mean of `values` over the modes that it moves."""
        return values


class System(eqx.Module):
    """Numbers are array leaves and formulas are static, so new values reuse compiled code.

    `weights` is W, or its constant factor γ if W depends on the state. `driven` is 0 for a
    component of u that is switched off. `physics` multiplies b: 0 switches the physics off.
    `bounds` limits u, as in `Actuation`. `constrained` is 0 for a variable that the target leaves
    free.
    """

    weights: Any
    driven: Any
    terminal_weight: Any
    physics: Any
    bounds: tuple[Any, Any] | None = eqx.field(default=None, kw_only=True)
    constrained: Any = eqx.field(default=None, kw_only=True)

    @abstractmethod
    def passive_drift(self, t: Array, x: Array) -> Array:
        """The drift of the model."""

    @abstractmethod
    def running_cost(self, t: Array, x: Array) -> Array:
        """V."""

    @abstractmethod
    def stated_terminal_cost(self, t: Array, x: Array) -> Array:
        """The model's own part of Ψ."""

    @abstractmethod
    def squared_error(self, x: Array, goal: Array) -> Array:
        """The squared distance of the pattern from `goal`."""

    def actuation(self, t: Array, x: Array) -> Actuation:
        """G and W."""
        return Diagonal(self.weights, self.driven)

    def dynamics(self, t: Array, x: Array) -> tuple[Array, Actuation]:
        """b and the actuation. A system in which they share work overrides this."""
        return self.drift(t, x), self.actuation(t, x)

    def field(self, x: Array) -> Array | None:
        """The field that the state carries, if the state is not itself what users see."""
        return None

    @property
    def basis(self) -> Basis:
        """The modes on which preconditioners work."""
        return Basis()

    def footprint(self, size: int) -> int:
        """About how many numbers one evaluation holds, for a state of this size."""
        return size

    def drift(self, t: Array, x: Array) -> Array:
        """b."""
        return self.physics * self.passive_drift(t, x)

    def rate(self, t: Array, x: Array, control: Array) -> Array:
        """ẋ."""
        drift, actuation = self.dynamics(t, x)
        return drift + actuation.apply(control)

    def terminal_cost(self, t: Array, x: Array, goal: Array) -> Array:
        """Ψ."""
        mismatch = self.terminal_weight / 2 * self.squared_error(x, goal)
        return mismatch + self.stated_terminal_cost(t, x)

    def hamiltonian(self, t: Array, x: Array, costate: Array) -> Array:
        """H."""
        drift, actuation = self.dynamics(t, x)
        return jnp.sum(costate * drift) + actuation.hamiltonian(costate) + self.running_cost(t, x)

    def flow(self, t: Array, x: Array, costate: Array) -> tuple[Array, Array]:
        """∂H/∂x and ∂H/∂p."""
        return jax.grad(self.hamiltonian, (1, 2))(t, x, costate)
