"""What a user of JAX would write to steer Allen-Cahn: an adjoint gradient, and SciPy's L-BFGS.

The control is constant on each step, the steps are classical Runge-Kutta, and reverse-mode
differentiation gives the adjoint. An exact target is met by the method of multipliers. The script
shares no code with the toolkit, and makes no checks and no estimate of its error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

# The weight of the penalty in the method of multipliers, in units of 1/horizon, and the L-BFGS
# iterations between updates of the multiplier. They were the quickest of a coarse search.
PENALTY, ITERATIONS_PER_ROUND = 10.0, 10
MOST_ITERATIONS = 800


class AllenCahn(NamedTuple):
    """φ_t = 4φ(1 − φ²) + ε Δφ + S on a square. Without a `weight` the target is exact."""

    initial: np.ndarray
    target: np.ndarray
    side: float
    periodic: bool
    eps: float
    horizon: float
    weight: float | None


def compile_cost(problem: AllenCahn, steps: int) -> Callable[..., Any]:
    """A function that gives (the augmented cost, the cost and the miss), and the gradient.

    Its unknowns are scaled so that the control costs half their squared length.
    """
    cells = len(problem.initial)
    dt, h = problem.horizon / steps, problem.side / cells
    weight = problem.weight or PENALTY / problem.horizon

    def rate(phi: Any, source: Any) -> Any:
        padded = jnp.pad(phi, 1, "wrap" if problem.periodic else "edge")
        around = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
        return 4 * phi * (1 - phi**2) + problem.eps * (around - 4 * phi) / h**2 + source

    def step(phi: Any, source: Any) -> tuple[Any, None]:
        first = rate(phi, source)
        second = rate(phi + dt / 2 * first, source)
        third = rate(phi + dt / 2 * second, source)
        fourth = rate(phi + dt * third, source)
        return phi + dt / 6 * (first + 2 * second + 2 * third + fourth), None

    def augmented(unknowns: Any, multiplier: Any) -> tuple[Any, tuple[Any, Any]]:
        sources = unknowns.reshape(steps, cells, cells) / (h * np.sqrt(dt))
        miss = jax.lax.scan(step, problem.initial, sources)[0] - problem.target
        effort = jnp.sum(unknowns**2) / 2
        total = effort + h**2 * jnp.sum(multiplier * miss + weight / 2 * miss**2)
        return total, (total if problem.weight else effort, miss)

    return jax.jit(jax.value_and_grad(augmented, has_aux=True))


def solve(
    problem: AllenCahn,
    steps: int,
    cost_and_gradient: Callable[..., Any],
    is_enough: Callable[[float, np.ndarray], bool],
) -> tuple[float, int]:
    """The first cost that `is_enough` with its miss, or NaN, and the count of gradients."""
    unknowns, multiplier = np.zeros(steps * problem.initial.size), np.zeros(problem.initial.shape)
    cost, miss, count = np.nan, multiplier, 0

    def objective(trial: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal cost, miss, count
        (total, (cost, miss)), gradient = cost_and_gradient(trial, multiplier)
        count += 1
        return float(total), np.asarray(gradient)

    def stop_if_enough(intermediate_result: Any) -> None:
        if is_enough(float(cost), np.asarray(miss)):
            raise StopIteration

    iterations = MOST_ITERATIONS if problem.weight else ITERATIONS_PER_ROUND
    options = {"maxiter": iterations, "ftol": 0, "gtol": 0}
    for _ in range(MOST_ITERATIONS // iterations):
        unknowns = minimize(
            objective,
            unknowns,
            jac=True,
            method="L-BFGS-B",
            callback=stop_if_enough,
            options=options,
        ).x
        if is_enough(float(cost), np.asarray(miss)):
            return float(cost), count
        multiplier = multiplier + PENALTY / problem.horizon * np.asarray(miss)
    return np.nan, count
