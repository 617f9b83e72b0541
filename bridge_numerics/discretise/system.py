"""The controlled system that every discretisation presents. It is all that a solver knows.

    ẋ = rate(t, x, u),    cost = ∫ (control_cost + running_cost)(t, x, u) dt + terminal_cost

under `constraints`, whose `constraint_values` may not exceed their `constraint_limits`. The state x
and the control u are flat vectors, and need not be of one size. Those methods hold for any problem.

A `quadratic` system is the special case in which u stands nowhere but in

    ẋ = b(t, x) + G(t, x) u,    cost = ∫ (uᵀW u/2 + V) dt + Ψ(x_T),    H = V + p·b − pᵀA p/2

and is free to vary in time. Only that has an `actuation`, `dynamics`, a `hamiltonian` and a `flow`,
and only its costs may be asked for without a control. Any other raises `NotQuadraticError`.
"""

from abc import abstractmethod
from dataclasses import fields, replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.discretise.actuation import Actuation, Diagonal
from bridge_numerics.discretise.descriptions import Condition, Inputs


class NotQuadraticError(TypeError):
    """Code that assumes affine dynamics and a quadratic cost was given another system."""


class Basis(eqx.Module):
    """Orthonormal modes that nearly diagonalise ∂b/∂x. By default they are the variables.

    They are orthonormal in the product Σ ρ x y, where ρ is `relative_volumes`. A covector, such as
    a costate or a force, holds a factor ρ already, so it has a pair of transforms of its own.
    """

    # Whether the response A is constant, and diagonal in these modes.
    diagonalises_response: bool = eqx.field(static=True, default=False)

    @property
    def relative_volumes(self) -> Any:
        """For each entry, the volume of its cell over the mean. It is 1 if all are alike."""
        return 1.0

    def forward(self, x: Array) -> Array:
        """The amplitude of each mode."""
        return x

    def backward(self, amplitudes: Array) -> Array:
        """The inverse of `forward`."""
        return amplitudes

    def forward_covector(self, p: Array) -> Array:
        """The amplitudes of a covector. This is the transpose of `backward`."""
        return self.forward(p / self.relative_volumes)

    def backward_covector(self, amplitudes: Array) -> Array:
        """The inverse of `forward_covector`, and the transpose of `forward`."""
        return self.relative_volumes * self.backward(amplitudes)

    def forward_control(self, control: Array) -> Array:
        """The amplitudes of a control times the root of its `weights`, in modes of its own."""
        return control

    def backward_control(self, amplitudes: Array) -> Array:
        """The transpose of `forward_control`."""
        return amplitudes

    def on_controls(self, values: np.ndarray) -> np.ndarray:
        """For each component of the control, the mean of `values` over the entries it moves."""
        return values

    def on_control_modes(self, values: np.ndarray) -> np.ndarray:
        """For each mode of the control, the mean of `values` over the modes that it moves."""
        return values


class System(eqx.Module):
    """Numbers are array leaves and formulas are static, so new values reuse compiled code.

    `weights` is W, or its constant factor γ if W depends on the state. `driven` is 0 for a
    component of u that is switched off. `physics` multiplies b: 0 switches the physics off.
    `bounds` limits u, as in `Actuation`. `constrained` is 0 for a variable that the target leaves
    free. `end_weights` has each variable's δ over `terminal_weight`, if they differ.

    Only a system that is not `quadratic` has `inputs`. Its `drift` is the rate at their `rest`, and
    its `weights` are positive numbers of the size of W, by which a control is measured.
    """

    weights: Any
    driven: Any
    terminal_weight: Any
    physics: Any
    bounds: tuple[Any, Any] | None = eqx.field(default=None, kw_only=True)
    constrained: Any = eqx.field(default=None, kw_only=True)
    end_weights: Any = eqx.field(default=None, kw_only=True)
    inputs: Inputs | None = eqx.field(default=None, kw_only=True)
    constraints: tuple[Condition, ...] = eqx.field(default=(), kw_only=True, static=True)
    # Whether the formulas hold the horizon, as the last of the problem's parameters.
    names_horizon: bool = eqx.field(default=False, kw_only=True, static=True)

    @abstractmethod
    def passive_drift(self, t: Array, x: Array) -> Array:
        """The drift of the model."""

    @abstractmethod
    def running_cost(self, t: Array, x: Array, control: Array | None = None) -> Array:
        """The model's running cost V."""

    @abstractmethod
    def stated_terminal_cost(self, t: Array, x: Array, control: Array | None = None) -> Array:
        """The model's own part of Ψ. Of the control, only the static inputs count."""

    @abstractmethod
    def squared_error(self, x: Array, goal: Array) -> Array:
        """The squared distance of the pattern from `goal`."""

    @property
    def quadratic(self) -> bool:
        """Whether the dynamics are affine in u, and u is otherwise only in the cost uᵀW u/2."""
        return self.inputs is None

    def require_quadratic(self) -> None:
        """Raise unless it is."""
        if not self.quadratic:
            raise NotQuadraticError("these inputs are general: use rate and the costs with u.")

    def resting_at(self, control: np.ndarray) -> Self:
        """A system that is not quadratic, with its drift taken under this control."""
        assert self.inputs is not None
        return replace(self, inputs=self.inputs._replace(rest=control))

    def actuation(self, t: Array, x: Array) -> Actuation:
        """G and W."""
        self.require_quadratic()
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

    def control_weights(self, t: Array, x: Array, control: Array) -> Array:
        """The diagonal of W, which may be zero."""
        return self.actuation(t, x).weights

    def sparsity(self, t: Array, x: Array) -> Array:
        """The s of each component in the cost Σ s|u|."""
        return jnp.zeros_like(self.weights)

    def smooth_cost(self, t: Array, x: Array, control: Array) -> Array:
        """uᵀW u/2, and any cost on the inputs' gradients."""
        return jnp.sum(self.control_weights(t, x, control) * control**2) / 2

    def control_cost(self, t: Array, x: Array, control: Array) -> Array:
        """`smooth_cost` + Σ s|u|. The derivative of |u| at zero is zero."""
        cost = self.smooth_cost(t, x, control)
        if self.quadratic:
            return cost
        return cost + jnp.sum(self.sparsity(t, x) * jnp.sign(control) * control)

    def terminal_cost(self, t: Array, x: Array, goal: Array, control: Array | None = None) -> Array:
        """Ψ. Of the control, only the static inputs count."""
        weighed = self if self.end_weights is None else replace(self, constrained=self.end_weights)
        mismatch = self.terminal_weight / 2 * weighed.squared_error(x, goal)
        return mismatch + self.stated_terminal_cost(t, x, control)

    def constraint_values(
        self, t: Array, x: Array, control: Array | None = None
    ) -> tuple[Array, ...]:
        """The signed expression of each constraint, as a vector of one entry unless it is local.

        That of a total is its integrand in time, so it is already summed over the domain or bodies.
        """
        return ()

    def constraint_limits(self) -> tuple[Array, ...]:
        """The limit of each constraint, which is zero except for a total."""
        return ()

    def at_horizon(self, horizon: Any) -> Self:
        """The system with this horizon in its formulas and its data. It may be a traced value."""
        raise NotImplementedError

    def pontryagin(self, t: Array, x: Array, control: Array, costate: Array) -> Array:
        """ℓ + p·f at any control. Its least value is H."""
        cost = self.control_cost(t, x, control) + self.running_cost(t, x, control)
        return cost + costate @ self.rate(t, x, control)

    def hamiltonian(self, t: Array, x: Array, costate: Array) -> Array:
        """H."""
        drift, actuation = self.dynamics(t, x)
        return jnp.sum(costate * drift) + actuation.hamiltonian(costate) + self.running_cost(t, x)

    def flow(self, t: Array, x: Array, costate: Array) -> tuple[Array, Array]:
        """∂H/∂x and ∂H/∂p."""
        return jax.grad(self.hamiltonian, (1, 2))(t, x, costate)


class Rewritten(System):
    """A system that is made from a `stated` one, and has the same state."""

    stated: System

    @classmethod
    def of(cls, stated: System, **changes: Any) -> Self:
        """It has the fields of `stated`, but for these `changes`."""
        kept = {each.name: getattr(stated, each.name) for each in fields(System)}
        return cls(stated=stated, **(kept | changes))

    @property
    def basis(self) -> Basis:
        return self.stated.basis

    def footprint(self, size: int) -> int:
        return self.stated.footprint(size)

    def squared_error(self, x: Array, goal: Array) -> Array:
        return replace(self.stated, constrained=self.constrained).squared_error(x, goal)
