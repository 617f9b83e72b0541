"""The action: the cost of a path by the midpoint rule, and its first two derivatives.

    L(x, v) = max over p of  H(x, p) − p·v − (p − λ)ᵀE (p − λ)/2,      cost = Σ Δt L + Ψ

with x in the middle of a step and v = Δx/Δt. Stationary paths solve Hamilton's equations by the
implicit midpoint rule, which is symplectic and of second order. Where the controls cannot set every
rate, the diagonal slack E and the multipliers λ make this an augmented Lagrangian.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.actuation import LinearMap, has_no_negative
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.jacobians import with_jacobian
from bridge_numerics.optimise.pointwise import best_response
from bridge_numerics.small_matrices import product


@dataclass(frozen=True)
class ActionSettings:
    """How the steps of a path are evaluated."""

    # A step with more numbers is evaluated alone, so that it stays in the cache.
    largest_vectorised: int = 256


ACTION = ActionSettings()


class Step(NamedTuple):
    """The costate p of a step, the control's cost, ẋ − b − Gu, and the map ∂²L/∂v²."""

    costate: Array
    effort: Array
    residual: Array
    inverse: Any


class Action(NamedTuple):
    """The cost as a function of the path, an array (steps + 1, d).

    Entries with `free` 0 are held. Steps with `active` 0 are past, and cost nothing; None says
    that there are none.
    """

    system: System
    times: Any
    free: Any
    active: Any
    metric: Any
    slack: Any
    goal: Any
    multipliers: Any

    @property
    def dt(self) -> Any:
        """The steps, as a column."""
        return (self.times[1:] - self.times[:-1])[:, None]

    @property
    def unit(self) -> Any:
        """The change of each variable that has unit length in the metric, in a mean cell."""
        return (self.metric / self.system.basis.relative_volumes) ** -0.5

    def lagrangian(self, t: Array, x: Array, v: Array, multiplier: Array) -> tuple[Array, Step]:
        """L. It is stationary in p, so its derivative may treat p as a constant."""
        if not self.system.quadratic:
            return self._separable_lagrangian(t, x, v, multiplier)
        drift, actuation = self.system.dynamics(t, x)
        fixed, rate = jax.lax.stop_gradient((actuation, v - drift))
        p, inverse = fixed.costate(rate, self.slack, multiplier)
        value = jnp.sum(p * (drift - v) - self.slack * (p - multiplier) ** 2 / 2)
        value += actuation.hamiltonian(p) + self.system.running_cost(t, x)
        step = Step(p, fixed.cost(fixed.optimal(p)), rate + fixed.response(p), inverse)
        return value + jnp.where(fixed.is_valid(self.system.weights), 0.0, jnp.nan), step

    def _separable_lagrangian(
        self, t: Array, x: Array, v: Array, multiplier: Array
    ) -> tuple[Array, Step]:
        """L is stationary in u too."""
        system = self.system
        best = best_response(system, t, *jax.lax.stop_gradient((x, v)), self.slack, multiplier)
        miss, effort = system.rate(t, x, best.control) - v, system.control_cost(t, x, best.control)
        value = effort + system.running_cost(t, x, best.control)
        value += jnp.sum(miss * (multiplier + miss / (2 * self.slack)))
        step = Step(multiplier + miss / self.slack, effort, -miss, best)
        return jnp.where(self.is_valid(t, x, best.control), value, jnp.nan), step

    def is_valid(self, t: Array, x: Array, control: Array) -> Array:
        """Whether no control has a negative weight."""
        return has_no_negative(self.system.control_weights(t, x, control) / self.system.weights)

    def control(self, t: Array, x: Array, v: Array, multiplier: Array) -> Array:
        """The control under which x has the velocity v, as nearly as any can."""
        drift, actuation = self.system.dynamics(t, x)
        return actuation.optimal(actuation.costate(v - drift, self.slack, multiplier)[0])

    def terminal(self, x: Array, control: Array | None = None) -> Array:
        """Ψ. It needs the `control` only if that has static inputs."""
        if control is None and self.system.inputs is not None:
            control = self.system.inputs.rest
        return self.system.terminal_cost(self.times[-1], x, self.goal, control)

    def each_step(self, function: Callable[..., Any], *inputs: Any, tangents: int = 1) -> Any:
        """Map `function` over the steps of `inputs`. A past step gives zeros."""
        if tangents * self.system.footprint(self.free.shape[1]) > ACTION.largest_vectorised:
            if self.active is None:
                return jax.lax.map(lambda step: function(*step), inputs)
            return jax.lax.map(
                lambda step: unless_past(step[0], function, *step[1:]), (self.active, *inputs)
            )
        values = jax.vmap(function)(*inputs)
        if self.active is None:
            return values
        return jax.tree.map(lambda x: jnp.where(self.active > 0, x.T, 0.0).T, values)

    def over_steps(self, function: Callable[..., Any], path: Array, tangents: int = 1) -> Any:
        """`function`(t, x, velocity, multiplier) in the middle of each step."""
        inputs = (midpoints(self.times), midpoints(path), jnp.diff(path, axis=0) / self.dt)
        return self.each_step(function, *inputs, self.multipliers, tangents=tangents)

    def cost_and_effort(self, path: Array) -> Array:
        """The running plus the terminal cost, and the controls' part of it."""

        def local(*inputs: Array) -> tuple[Array, Array]:
            value, step = self.lagrangian(*inputs)
            return value, step.effort

        running, effort = (jnp.sum(self.dt[:, 0] * x) for x in self.over_steps(local, path))
        return jnp.stack([running + self.terminal(path[-1]), effort])

    def on_nodes(self, force: Array, costate: Array, end: Array) -> Array:
        """The gradient in the free nodes, from ∂H/∂x and p on the steps, and ∇Ψ."""
        half = self.dt / 2 * force
        nodes = jnp.concatenate([half + costate, end[None]]) + _delayed(half - costate)
        return jnp.where(self.free > 0, nodes, 0.0)


def action_of(task: Task) -> Action:
    """The action of every copy of `task`. Map over it with `COPY_AXES`."""
    return Action(
        task.system,
        times=task.times,
        free=task.free,
        active=(np.arange(task.steps) >= task.first).astype(float),
        metric=task.metric,
        slack=task.slack,
        goal=task.goal,
        multipliers=np.zeros((len(task.initial), task.steps, task.initial.shape[1])),
    )


# Copies share everything but their goals and multipliers.
COPY_AXES = Action(None, None, None, None, None, None, 0, 0)  # type: ignore[arg-type]


def first_copy(action: Action) -> Action:
    """The action of a task's only copy."""
    active = None if action.active.all() else action.active
    return action._replace(active=active, goal=action.goal[0], multipliers=action.multipliers[0])


def each_copy(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`(action, *arrays) for each copy in turn, so that each stays in the cache."""

    def mapped(action: Action, *arrays: Any) -> Any:
        def one(copy: Any) -> Any:
            return function(action._replace(goal=copy[0], multipliers=copy[1]), *copy[2:])

        return jax.lax.map(one, (action.goal, action.multipliers, *arrays))

    return mapped


@compiled
@each_copy
def step_controls(action: Action, path: Array) -> Array:
    """The control on each step."""
    return action.over_steps(action.control, path)


def unless_past(active: Array, function: Callable[..., Any], *args: Any) -> Any:
    """`function`(*args) on an active step, and zeros at no cost on a past one."""
    traced_once = jax.jit(lambda *args: function(*args))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced_once, *args))
    return jax.lax.cond(active > 0, traced_once, lambda *_: zeros, *args)


def midpoints(nodes: Any) -> Any:
    """The mean of each pair of neighbours along the first axis."""
    return (nodes[1:] + nodes[:-1]) / 2


class Slope(NamedTuple):
    """A path's cost, the controls' part of it, and its gradient. The rest is given on each step."""

    cost: Any
    effort: Any
    gradient: Any
    costate: Any
    force: Any
    residual: Any


class Curvature(NamedTuple):
    """A block-tridiagonal Hessian: `upper`[k] couples node k (rows) to node k + 1 (columns)."""

    diagonal: Array
    upper: Array


def slope(action: Action, path: Array) -> tuple[Slope, LinearMap]:
    """The first derivatives, and ∂²L/∂v² on each step."""
    local = jax.value_and_grad(action.lagrangian, 1, has_aux=True)
    (values, steps), force = action.over_steps(local, path)
    end = jax.value_and_grad(action.terminal)(path[-1])
    return _assembled(action, values, steps, force, *end), steps.inverse


def expand(action: Action, path: Array) -> tuple[Slope, Curvature]:
    """The first and second derivatives, as dense blocks. A held entry gets a unit diagonal."""
    size = path.shape[1]
    typical = action.unit * jnp.abs(path / action.unit).mean()

    def local(t: Array, x: Array, v: Array, multiplier: Array) -> Any:
        value, step = action.lagrangian(t, x, v, multiplier)
        (hessian, jacobian), (force, _), _ = with_jacobian(
            lambda x: (action.system.flow(t, x, step.costate), None), x, typical
        )
        vv, vx = (jax.vmap(step.inverse, 1, 1)(m) for m in (jnp.eye(size), -jacobian))
        xx = hessian - product(jacobian.T, vx)
        return value, step._replace(inverse=None), force, (xx + xx.T) / 2, vx, (vv + vv.T) / 2

    def terminal(x: Array) -> Any:
        value, gradient = jax.value_and_grad(action.terminal)(x)
        return gradient, (value, gradient)

    values, steps, force, xx, vx, vv = action.over_steps(local, path, tangents=size)
    end_hessian, end = jax.jacfwd(terminal, has_aux=True)(path[-1])
    dt, xv = action.dt[:, :, None], vx.swapaxes(1, 2)
    xx, vv = xx * dt / 4, vv / dt
    leaving, arriving = xx + vv - (xv + vx) / 2, xx + vv + (xv + vx) / 2
    diagonal = jnp.concatenate([leaving, end_hessian[None]]) + _delayed(arriving)
    rows, columns = action.free[:, :, None], action.free[:, None]
    curvature = Curvature(
        jnp.where(rows * columns > 0, diagonal, jnp.eye(size)),
        jnp.where(rows[:-1] * columns[1:] > 0, xx - vv + (xv - vx) / 2, 0.0),
    )
    return _assembled(action, values, steps, force, *end), curvature


def _assembled(
    action: Action, values: Array, steps: Step, force: Array, end: Array, end_gradient: Array
) -> Slope:
    dt, gradient = action.dt[:, 0], action.on_nodes(force, steps.costate, end_gradient)
    cost, effort = jnp.sum(dt * values) + end, jnp.sum(dt * steps.effort)
    return Slope(cost, effort, gradient, steps.costate, force, steps.residual)


def _delayed(steps: Array) -> Array:
    """Values on steps, moved to the nodes at which the steps end."""
    return jnp.concatenate([jnp.zeros_like(steps[:1]), steps])
