"""The cost of a path, by the midpoint rule, and its first two derivatives.

A path fixes its control: on each step u = G⁻¹(Δx/Δt − b) at the midpoint. The stationary points
of the sum solve Hamilton's equations by a symplectic, second-order scheme.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bridge_numerics.discretise.system import System
from bridge_numerics.optimise.jacobians import with_jacobian

_SIZE_MAPPED_STEP_BY_STEP = 12


class Action(NamedTuple):
    """The cost as a function of the path, an array (steps + 1, d).

    Nodes with `free` 0 are held. Steps with `active` 0 are past, and cost nothing. A component
    with no control is held to its drift by `penalty` and by the `multipliers`, one row a step.
    """

    system: System
    times: Any
    free: Any
    active: Any
    penalty: Any
    goal: Any
    multipliers: Any

    @property
    def dt(self) -> Array:
        """The step."""
        return self.times[1] - self.times[0]

    def lagrangian(self, t: Array, x: Array, velocity: Array, multiplier: Array) -> Array:
        """The cost per unit time."""
        system, control = self.system, self.system.effort(t, x, velocity)
        weights = system.weights * jnp.where(system.driven > 0, 1.0, self.penalty)
        return jnp.sum((weights * control / 2 + multiplier) * control) + system.running_cost(t, x)

    def terminal(self, x: Array) -> Array:
        """Ψ."""
        return self.system.terminal_cost(self.times[-1], x, self.goal)

    def over_steps(self, function: Callable[..., Any], path: Array) -> Any:
        """`function`(t, x, velocity, multiplier) at each step's midpoint. A past step gives 0."""
        middles = (self.times[1:] + self.times[:-1]) / 2, (path[1:] + path[:-1]) / 2
        inputs = (*middles, jnp.diff(path, axis=0) / self.dt, self.multipliers)
        if path.shape[1] < _SIZE_MAPPED_STEP_BY_STEP:
            return jax.tree.map(
                lambda values: jnp.where(self.active > 0, values.T, 0.0).T,
                jax.vmap(function)(*inputs),
            )
        # One step at a time, so that memory does not grow as steps × grid.
        return jax.lax.map(
            lambda step: unless_past(step[0], function, *step[1:]), (self.active, *inputs)
        )

    def cost(self, path: Array) -> Array:
        """The running plus the terminal cost."""
        running = self.dt * self.over_steps(self.lagrangian, path).sum()
        return running + self.terminal(path[-1])


def unless_past(active: Array, function: Callable[..., Any], *args: Any) -> Any:
    """`function`(*args) on an active step, and zeros at no cost on a past one."""
    traced_once = jax.jit(function)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced_once, *args))
    return jax.lax.cond(active > 0, traced_once, lambda *_: zeros, *args)


# Batches of copies share everything but their goals and multipliers.
COPY_AXES = Action(None, None, None, None, None, 0, 0)  # type: ignore[arg-type]


class Slope(NamedTuple):
    """A path's cost, its gradient in the free nodes, and the costate at every node."""

    cost: Array
    gradient: Array
    costate: Array


class Curvature(NamedTuple):
    """A block-tridiagonal Hessian: `upper`[k] couples node k (rows) to node k + 1 (columns)."""

    diagonal: Array
    upper: Array


def slope(action: Action, path: Array) -> Slope:
    """The first derivatives."""
    values, (by_x, by_v) = action.over_steps(jax.value_and_grad(action.lagrangian, (1, 2)), path)
    return _assemble(action, values, by_x, by_v, *jax.value_and_grad(action.terminal)(path[-1]))


def expand(action: Action, path: Array) -> tuple[Slope, Curvature]:
    """The first and second derivatives. A held node gets an identity block."""

    def local(t: Array, x: Array, v: Array, multiplier: Array) -> Any:
        def first(x: Array) -> Any:
            value, gradients = jax.value_and_grad(action.lagrangian, (1, 2))(t, x, v, multiplier)
            return gradients, value

        (xx, vx), gradients, value = with_jacobian(first, x)
        return (
            value,
            *gradients,
            (xx + xx.T) / 2,
            vx,
            jax.hessian(action.lagrangian, 2)(t, x, v, multiplier),
        )

    def terminal(x: Array) -> Any:
        value, gradient = jax.value_and_grad(action.terminal)(x)
        return gradient, (value, gradient)

    values, by_x, by_v, xx, vx, vv = action.over_steps(local, path)
    end_hessian, (end_value, end_gradient) = jax.jacfwd(terminal, has_aux=True)(path[-1])
    xx, vv, xv = xx * action.dt / 4, vv / action.dt, vx.swapaxes(1, 2)
    leaving, arriving = xx + vv - (xv + vx) / 2, xx + vv + (xv + vx) / 2
    diagonal = jnp.concatenate([leaving, end_hessian[None]]) + _delayed(arriving)
    free = action.free[:, None, None]
    curvature = Curvature(
        jnp.where(free > 0, diagonal, jnp.eye(path.shape[1])),
        jnp.where(free[:-1] * free[1:] > 0, xx - vv + (xv - vx) / 2, 0.0),
    )
    return _assemble(action, values, by_x, by_v, end_value, end_gradient), curvature


def _assemble(
    action: Action, values: Array, by_x: Array, by_v: Array, end_value: Array, end_gradient: Array
) -> Slope:
    leaving, arriving = action.dt * by_x / 2 - by_v, action.dt * by_x / 2 + by_v
    gradient = jnp.concatenate([leaving, end_gradient[None]]) + _delayed(arriving)
    return Slope(
        cost=action.dt * values.sum() + end_value,
        gradient=jnp.where(action.free[:, None] > 0, gradient, 0.0),
        costate=jnp.concatenate([leaving, -arriving[-1:]]),  # The discrete Legendre transform.
    )


def _delayed(steps: Array) -> Array:
    """Values on steps, moved to the nodes at which the steps end."""
    return jnp.concatenate([jnp.zeros_like(steps[:1]), steps])
