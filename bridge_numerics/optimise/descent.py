"""Matrix-free minimisation of the action by L-BFGS, for systems with many unknowns.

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
from bridge_numerics.optimise.action import COPY_AXES, Action, slope

slopes = compiled(jax.vmap(slope, in_axes=(COPY_AXES, 0)))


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
    """Minimise from `paths` until the estimated excess cost is under `tolerance` of the cost.

    Returns the paths and whether that was reached in `most` iterations.
    """
    active, free = action.active[:, None], action.free[:, None]
    unit = active * np.sqrt(float(action.dt) / action.system.weights)
    # The mean increment moves the end point: it is held, or scaled down as Ψ is stiff.
    mean_scale = _end_softness(action, paths) if free[-1] else 0.0

    def balanced(increments: np.ndarray) -> np.ndarray:
        mean = (active * increments).sum(axis=1, keepdims=True) / active.sum()
        return active * (increments - (1 - mean_scale) * mean)

    def path_of(flat: np.ndarray) -> np.ndarray:
        increments = unit * balanced(flat.reshape(paths[:, 1:].shape))
        return paths + free * np.pad(np.cumsum(increments, axis=1), ((0, 0), (1, 0), (0, 0)))

    latest = {"excess": np.inf, "cost": np.inf}

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        costs, by_node, _ = map(np.asarray, slopes(action, path_of(flat)))
        if not (np.isfinite(costs).all() and np.isfinite(by_node).all()):
            return 2 * abs(latest["cost"]) + 1, np.zeros_like(
                flat
            )  # Makes the line search retreat.
        gradient = balanced(unit * np.cumsum(by_node[:, :0:-1], axis=1)[:, ::-1]).ravel()
        latest.update(cost=float(costs.sum()), excess=float(np.sum(gradient**2)) / 2)
        return latest["cost"], gradient

    def done() -> bool:
        return bool(
            np.isfinite(latest["cost"]) and latest["excess"] <= tolerance * abs(latest["cost"])
        )

    def after_iteration(intermediate_result: Any) -> None:
        report(path_of(intermediate_result.x))
        if done():
            raise StopIteration

    result = minimize(
        objective,
        np.zeros(paths[:, 1:].size),
        jac=True,
        method="L-BFGS-B",
        callback=after_iteration,
        options={"maxiter": most, "maxfun": 3 * most, "ftol": 0, "gtol": 0},
    )
    return path_of(result.x), done()


def _end_softness(action: Action, paths: np.ndarray) -> float:
    probe = np.random.default_rng(0).choice([-1.0, 1.0], paths.shape[2])
    curvature = np.asarray(terminal_curvature(action, paths[:, -1], probe))
    stiffness = abs(np.mean(curvature * probe / action.system.weights))
    remaining = float(action.dt) * action.active.sum()
    return float(np.nan_to_num((1 + stiffness * remaining) ** -0.5, nan=1.0))
