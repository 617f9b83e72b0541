"""What is integrated: a field on its grid, or the copies of a controlled system."""

from abc import abstractmethod
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.fft import dctn, idctn

from bridge_numerics.compiling import compiled_stencil
from bridge_numerics.discretise.grid import probing
from bridge_numerics.discretise.grid.equation import Equation
from bridge_numerics.discretise.grid.spectrum import Spectrum
from bridge_numerics.discretise.system import System


class Flow(eqx.Module):
    """A state's rate, and the rate of its cost. The first axis of a state counts like parts."""

    @abstractmethod
    def rates(self, t: Array, state: Array, control: Any) -> tuple[Array, Array]:
        """The two rates, under `control` unless it is None."""

    def stiffness(self, t: float, state: np.ndarray) -> np.ndarray:
        """The size of the Jacobian on each mode, or 0 if that is not known."""
        return np.zeros(())

    def damped(self, factors: Array, values: Array) -> Array:
        """`values` with each mode multiplied by its factor."""
        return factors * values


class GridFlow(Flow):
    """The method of lines. States are (fields, *grid), and a control is the equation's."""

    equation: Equation

    def rates(self, t: Array, state: Array, control: Any) -> tuple[Array, Array]:
        equation = self.equation
        effort = 0.0 if control is None else equation.effort(t, state, control)
        cost = jnp.prod(equation.mesh.spacing) * (effort + equation.running_cost(t, state))
        return equation.rate(t, state, control), cost

    def stiffness(self, t: float, state: np.ndarray) -> np.ndarray:
        def jacobian(change: np.ndarray) -> np.ndarray:
            return np.asarray(_linearised(self.equation, np.float64(t), state, change[0]))[None]

        shape, spectrum = (1, *state.shape), Spectrum(self.equation.mesh)
        with np.errstate(all="ignore"):
            squares = probing.symbol(jacobian, shape, probing.reach(jacobian, shape), spectrum)[1]
        return np.sqrt(np.nan_to_num(squares, posinf=0))

    def damped(self, factors: Array, values: Array) -> Array:
        mesh, axes = self.equation.mesh, tuple(range(1, values.ndim))
        if mesh.periodic:
            return jnp.fft.irfftn(factors * jnp.fft.rfftn(values, axes=axes), mesh.shape, axes)
        return idctn(factors * dctn(values, axes=axes), axes=axes)


class SystemFlow(Flow):
    """States and controls are (copies, d)."""

    system: System

    def rates(self, t: Array, state: Array, control: Any) -> tuple[Array, Array]:
        system = self.system
        rate = jax.vmap(partial(system.drift, t))(state)
        cost = jax.vmap(partial(system.running_cost, t))(state).sum()
        if control is None:
            return rate, cost
        effort = jnp.sum(system.weights * system.driven * control**2) / 2
        return rate + jax.vmap(partial(system.actuate, t))(state, control), cost + effort


@compiled_stencil
def _linearised(equation: Equation, t: Array, state: Array, change: Array) -> Array:
    return jax.jvp(partial(equation.rate, t), (state,), (change,))[1]
