"""The gradient of a value function F(t, φ), to first order about an optimal path.

    δF/δφ = Λ*(t) + P(t) (φ − φ*(t))

P is F's Hessian, which obeys the Riccati equation of Hamilton's equations linearised along the
path. This is exact for linear physics and quadratic costs. Otherwise it is exact on the path, and
errs by the square of the distance from it.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_stencil
from bridge_numerics.discretise.grid.equation import Equation
from bridge_numerics.errors import SolveError
from bridge_numerics.grid.action import midpoints
from bridge_numerics.runs import Run


class Lesson(eqx.Module):
    """The map (t, φ) → `offset` + `slope` φ, known in the middle of each step, linear between."""

    offset: Any
    slope: Any
    dt: Any

    def __call__(self, t: Array, state: Array) -> Array:
        place = t / self.dt - 0.5
        k = jnp.clip(jnp.floor(place).astype(int), 0, len(self.offset) - 2)
        before, after = (self.offset[j] + self.slope[j] @ state.ravel() for j in (k, k + 1))
        return (before + (place - k) * (after - before)).reshape(state.shape)

    def joined(self, earlier: "Lesson | None") -> "Lesson":
        """The sum with an `earlier` lesson. Controls are linear in Λ, so they add too."""
        if earlier is None:
            return self
        return Lesson(self.offset + earlier.offset, self.slope + earlier.slope, self.dt)


def lesson_of(equation: Equation, run: Run) -> Lesson:
    """The value gradient about `run`, an optimum of `equation` with a terminal cost.

    The sweep linearises the midpoint rule itself, so it is the discrete problem's own feedback.
    """
    problem, half = run.problem, (run.t[1] - run.t[0]) / 2
    shape = (len(run.t), *problem.start.values.shape)
    path, size = run.state.reshape(shape), problem.start.values.size
    states, costates = midpoints(path), midpoints(run.costate.reshape(shape))
    hessian, identity = np.asarray(_terminal_hessian(equation, run.t[-1], path[-1])), np.eye(size)
    slopes = np.empty((len(states), size, size))
    for k, t in reversed(list(enumerate(midpoints(run.t)))):
        # ẋ = Jx + Bp and ṗ = −Wx − Jᵀp, with p = slope·x in the middle of the step.
        w, j, b = (
            half * np.asarray(block) for block in _blocks(equation, t, states[k], costates[k])
        )
        try:
            slopes[k] = np.linalg.solve(identity - j.T - hessian @ b, hessian @ (identity + j) + w)
            leaving = (identity + j.T) @ slopes[k] + w
            hessian = np.linalg.solve((identity - j - b @ slopes[k]).T, leaving.T)
        except np.linalg.LinAlgError:
            hessian = np.nan * identity
        if not np.isfinite(hessian).all():
            raise SolveError(
                f"the value function has no Hessian on step {k} (t = {t:.4g}). "
                "Use smooth costs, or raise control.steps."
            )
        hessian = (hessian + hessian.T) / 2
    flat = (len(states), size)
    offsets = costates.reshape(flat) - np.einsum("kij,kj->ki", slopes, states.reshape(flat))
    return Lesson(jax.device_put(offsets), jax.device_put(slopes), 2 * half)


@compiled_stencil
def _blocks(equation: Equation, t: Array, state: Array, costate: Array) -> tuple[Array, ...]:
    """H's second derivatives in (φ, φ), (Λ, φ) and (Λ, Λ)."""
    w, j = jax.jacfwd(equation.flow, 1)(t, state, costate)
    b = jax.jacfwd(lambda p: equation.flow(t, state, p)[1])(costate)
    return tuple(block.reshape(state.size, -1) for block in (w, j, b))


@compiled_stencil
def _terminal_hessian(equation: Equation, t: Array, state: Array) -> Array:
    return jax.hessian(equation.terminal_cost, 1)(t, state, state).reshape(state.size, -1)
