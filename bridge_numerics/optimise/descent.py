"""A start for Newton's method by L-BFGS, where a Hessian costs as much as hundreds of gradients.

The unknowns are the path's increments, scaled so that the kinetic term is the identity. The
iteration count then does not grow with the number of steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.action import COPY_AXES, Action, slope

_SMALLEST_COSTLY = 32
_MOST_REMEMBERED = 500_000  # A long memory halves the iterations where kernels overlap.

slopes = compiled(jax.vmap(lambda action, path: slope(action, path)[0], in_axes=(COPY_AXES, 0)))


def is_costly(task: Task) -> bool:
    """Whether L-BFGS should go first. It has no preconditioner for a stiff stencil."""
    size = task.initial.shape[1]
    if 2 * size < _SMALLEST_COSTLY:
        return False
    heavy = task.system.footprint(size) > 100 * size
    return not task.space.stiff and size * (1 + heavy) >= _SMALLEST_COSTLY


@compiled
@partial(jax.vmap, in_axes=(COPY_AXES, 0, None))
def terminal_curvature(action: Action, end: Array, direction: Array) -> Array:
    """Hess Ψ times `direction`."""
    return jax.jvp(jax.grad(action.terminal), (end,), (jnp.asarray(direction),))[1]


def descend(
    action: Action,
    paths: np.ndarray,
    tolerance: float,
    most: int,
    report: Callable[[np.ndarray], None],
) -> tuple[np.ndarray, bool]:
    """The path reached, and whether its estimated excess cost is under `tolerance` of the cost."""
    active, free = action.active[:, None], action.free
    unit = active * np.sqrt(action.dt / action.metric)
    # The mean increment moves the end point: it is held, or scaled down as Ψ is stiff.
    mean_scale = free[-1] * _end_softness(action, paths) if free[-1].any() else 0.0
    along = active * np.sqrt(action.dt / np.sum(active * action.dt))

    def balanced(increments: np.ndarray) -> np.ndarray:
        mean = along * (along * increments).sum(axis=1, keepdims=True)
        return active * (increments - (1 - mean_scale) * mean)

    def path_of(flat: np.ndarray) -> np.ndarray:
        increments = unit * balanced(flat.reshape(paths[:, 1:].shape))
        return paths + free * np.pad(np.cumsum(increments, axis=1), ((0, 0), (1, 0), (0, 0)))

    latest = {"excess": np.inf, "cost": np.inf}

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        costs, _, by_node = map(np.asarray, slopes(action, path_of(flat))[:3])
        if not (np.isfinite(costs).all() and np.isfinite(by_node).all()):
            return 2 * abs(latest["cost"]) + 1, 0 * flat  # Makes the line search retreat.
        gradient = balanced(unit * np.cumsum(by_node[:, :0:-1], axis=1)[:, ::-1]).ravel()
        latest.update(cost=float(costs.sum()), excess=float(np.sum(gradient**2)) / 2)
        return latest["cost"], gradient

    def converged() -> bool:
        return latest["excess"] <= tolerance * abs(latest["cost"]) < np.inf

    def after_iteration(intermediate_result: Any) -> None:
        report(path_of(intermediate_result.x))
        if converged():
            raise StopIteration

    memory = int(np.clip(_MOST_REMEMBERED // paths.size, 10, 100))
    result = minimize(
        objective,
        np.zeros(paths[:, 1:].size),
        jac=True,
        method="L-BFGS-B",
        callback=after_iteration,
        options={"maxiter": most, "maxfun": 3 * most, "maxcor": memory, "ftol": 0, "gtol": 0},
    )
    return path_of(result.x), converged()


def _end_softness(action: Action, paths: np.ndarray) -> float:
    probe = np.random.default_rng(0).choice([-1.0, 1.0], paths.shape[2])
    curvature = np.asarray(terminal_curvature(action, paths[:, -1], probe))
    stiffness = abs(np.mean(curvature * probe / action.metric))
    remaining = action.active @ action.dt[:, 0]
    return float(np.nan_to_num((1 + stiffness * remaining) ** -0.5, nan=1.0))
