"""The state, costate and tangent equations, integrated by the implicit midpoint rule.

    x̄ = x_k + Δt/2 f(x̄, u),   x_{k+1} = 2x̄ − x_k
    p̄ = p_{k+1} + Δt/2 ∂ℓ/∂x,   p_k = 2p̄ − p_{k+1}

with ℓ = cost + p̄·f. These are the equations of the action's stationary paths. Each implicit
step is solved by Anderson's method, preconditioned by the size of ∂f/∂x on each mode.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled, compiled_stencil, stored
from bridge_numerics.optimise.action import Action, midpoints


@dataclass(frozen=True)
class AndersonSettings:
    """How each implicit step is solved."""

    # The changes that are remembered. More save few iterations, and cost more than the model.
    memory: int = 8
    # The iterations in one step. A step that needs more is too long for its nonlinearity.
    most_iterations: int = 300
    # A change is kept if this fraction of it is new. Less would amplify round-off.
    independence: float = 1e-2
    # The relative error of the state's sweep. It is near round-off, so that costs can be compared.
    state_precision: float = 1e-13
    # An update under this is zero, as it is where the solution is. No unit brings a value near it.
    underflow: float = 1e-200


ANDERSON = AndersonSettings()


class Shot(NamedTuple):
    """`controls` on the steps, the `path` that they give, and its `costate` on the steps.

    `stiffness` is the size of ∂f/∂x on each mode.
    """

    action: Action
    stiffness: Any
    controls: Any
    path: Any = None
    costate: Any = None


@compiled_stencil
def forward(shot: Shot, start: Array) -> tuple[Array, Array, Array]:
    """The path from `start`, and the running cost and the controls' part of it. It may be NaN."""
    system, times = shot.action.system, midpoints(shot.action.times)
    steps = (times, shot.controls)
    path = _sweep(
        shot,
        lambda t, u: partial(system.rate, t, control=u),
        start,
        steps,
        ANDERSON.state_precision,
    )

    def costs(t: Array, x: Array, u: Array) -> tuple[Array, Array]:
        effort = jnp.where(shot.action.is_valid(t, x, u), system.control_cost(t, x, u), jnp.nan)
        return system.running_cost(t, x, u), effort

    state, effort = shot.action.each_step(costs, times, midpoints(path), shot.controls)
    dt = shot.action.dt[:, 0]
    return path, dt @ (state + effort), dt @ effort


@compiled_stencil
def tangent(shot: Shot, change: Array, start: Array, tolerance: Array) -> Array:
    """The change of the path that a `change` of the controls and of the `start` makes."""

    def rate(t: Array, x: Array, u: Array, du: Array) -> Callable[[Array], Array]:
        jacobian = jax.linearize(partial(shot.action.system.rate, t, control=u), x)[1]
        forcing = jax.jvp(partial(shot.action.system.rate, t, x), (u,), (du,))[1]
        return lambda dx: jacobian(dx) + forcing

    return _sweep(shot, rate, start, (*_steps(shot), change), tolerance)


@compiled_stencil
def backward(shot: Shot, sources: Array, jumps: Array, tolerance: Array) -> tuple[Array, ...]:
    """The solution of −ṗ = (∂f/∂x)ᵀp + `sources`, which drops by `jumps` as each step ends.

    It is zero after the last. The results are p at the start and the middle of each step, and Gᵀp.
    """
    system = shot.action.system

    def rate(t: Array, x: Array, u: Array, source: Array) -> Callable[[Array], Array]:
        transposed = jax.vjp(partial(system.rate, t, control=u), x)[1]
        return lambda p: transposed(p)[0] + source

    nodes = _sweep(shot, rate, 0 * jumps[0], (*_steps(shot), sources), tolerance, jumps)
    middles = midpoints(nodes) + jumps / 2
    forces = shot.action.each_step(
        lambda t, x, u, p: jax.vjp(partial(system.rate, t, x), u)[1](p)[0], *_steps(shot), middles
    )
    return nodes[:-1], middles, forces


@compiled_stencil
def cost_slopes(shot: Shot, path_change: Array, change: Array) -> Any:
    """∂ℓ/∂x and ∂ℓ/∂u on the steps, and their changes at a fixed costate."""
    system = shot.action.system

    def local(t: Array, x: Array, u: Array, p: Array, dx: Array, du: Array) -> Any:
        integrand = partial(system.pontryagin, t, costate=p)
        return jax.jvp(jax.grad(integrand, (0, 1)), (x, u), (dx, du))

    return shot.action.each_step(local, *_steps(shot), shot.costate, midpoints(path_change), change)


def ending(shot: Shot, moved: np.ndarray, change: np.ndarray) -> list[Any]:
    """Ψ, and then its gradient and its Hessian times these changes, each as (path, controls)."""
    ends = (shot.path[-1], shot.controls[-1]), (moved[-1], change[-1])
    value, *rows = jax.device_get(_terminal(shot.action, *ends))
    pushes = [(np.zeros(shot.path.shape), np.zeros(shot.controls.shape)) for _ in rows]
    for push, row in zip(pushes, rows, strict=True):
        push[0][-1], push[1][-1] = row
    return [value, *pushes]


@compiled
def _terminal(action: Action, end: tuple[Array, Array], change: tuple[Array, Array]) -> Any:
    (value, gradient), (_, bent) = jax.jvp(jax.value_and_grad(action.terminal, (0, 1)), end, change)
    return value, gradient, bent


def _steps(shot: Shot) -> tuple[Array, Array, Array]:
    return midpoints(shot.action.times), midpoints(shot.path), shot.controls


def _sweep(
    shot: Shot,
    rate_on: Callable[..., Callable[[Array], Array]],
    start: Array,
    steps: tuple[Array, ...],
    tolerance: Any,
    jumps: Array | None = None,
) -> Array:
    """The nodes of ẏ = rate(y), where `rate_on`(*row of `steps`) gives each step's rate.

    With `jumps` it runs backward, and adds one to y before each step.
    """
    basis, reverse = shot.action.system.basis, jumps is not None
    # Anderson's method compares fields, so it works in the metric. A costate has the dual unit.
    unit = basis.relative_volumes / shot.action.unit if reverse else shot.action.unit

    def step(carry: tuple[Array, Array], row: tuple[Any, ...]) -> tuple[Any, Array]:
        (node, before), half, rate = carry, row[0] / 2, rate_on(*row[2:])
        node = node + row[1] if reverse else node
        damping = 1 / (1 + half * shot.stiffness)

        def update(y: Array) -> Array:
            defect = basis.forward(stored((node + half * rate(stored(unit * y))) / unit - y))
            return basis.backward(stored(defect * damping))

        middle = unit * _anderson(update, before / unit, tolerance)
        return (2 * middle - node, middle), 2 * middle - node

    rows = (shot.action.dt, jumps, *steps)
    nodes = jax.lax.scan(step, (start, start), rows, reverse=reverse)[1]
    return jnp.concatenate([nodes, start[None]] if reverse else [start[None], nodes])


class _Memory(NamedTuple):
    """Orthonormal `changes` of the update, and the change of y + update that goes with each.

    Only the rows that are `kept` count, so that forgetting the others copies nothing.
    """

    changes: Array
    images: Array
    kept: Array

    def added(self, count: Array, change: Array, move: Array) -> "_Memory":
        """With the `change` that a `move` of y made, by the Gram-Schmidt process."""
        row, whole = count % ANDERSON.memory, change @ change
        overlaps = self.kept * (self.changes @ change)
        # A change that adds little would amplify noise, so the memory then starts afresh.
        keep = (row != 1) & (whole - overlaps @ overlaps > ANDERSON.independence**2 * whole)
        overlaps, kept = keep * overlaps, keep * self.kept
        new, image = change - overlaps @ self.changes, change + move - overlaps @ self.images
        unit = jnp.where((count > 0) & (whole > 0), jax.lax.rsqrt(new @ new), 0.0)
        changes, images = (
            self.changes.at[row].set(unit * new),
            self.images.at[row].set(unit * image),
        )
        return _Memory(changes, images, kept.at[row].set(1.0))


def _anderson(update: Callable[[Array], Array], start: Array, tolerance: Any) -> Array:
    """The zero of `update`, by y ← y + update(y) with Anderson acceleration, or else NaN."""

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, y, last_y, last, memory, _ = state
        now = stored(update(y))
        # An iterate may leave the model's domain, as a density under a logarithm can. It then
        # retreats halfway, and adds nothing to the memory.
        finite = jnp.isfinite(now @ now)
        now, here = jnp.where(finite, now, last), jnp.where(finite, y, last_y)
        memory = memory.added(count, now - last, here - last_y)
        after = y + now - (memory.kept * (memory.changes @ now)) @ memory.images
        after = jnp.where(finite, after, (y + last_y) / 2)
        done = ~(jnp.abs(now).max() > tolerance * jnp.abs(after).max() + ANDERSON.underflow)
        count = jnp.where(finite | (count > 0), count + 1, ANDERSON.most_iterations)
        return count, after, here, now, memory, done & finite

    rows = jnp.zeros((ANDERSON.memory, len(start)))
    first: Any = (jnp.array(0), start, start, start, _Memory(rows, rows, rows[:, 0]), False)
    _, y, *_, done = jax.lax.while_loop(
        lambda s: ~s[-1] & (s[0] < ANDERSON.most_iterations), iterate, first
    )
    return jnp.where(done, y, jnp.nan)
