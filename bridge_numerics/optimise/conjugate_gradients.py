"""Preconditioned conjugate gradients on the Hessian, as one loop on the device.

With Steihaug's rule they give a Newton step within a trust region. Carried on through negative
curvature they are the Lanczos process, which gives the lowest eigenvalue and its vector.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import eigh_tridiagonal

from bridge_numerics.compiling import compiled_in_parts, compiled_stencil, stored
from bridge_numerics.discretise.actuation import LinearMap
from bridge_numerics.optimise.graded import Graded
from bridge_numerics.optimise.hessian import Assembled, Hessian
from bridge_numerics.optimise.penalty import Expansion
from bridge_numerics.optimise.preconditioners import Spectral

UNFINISHED, SOLVED, AT_EDGE, CONCAVE, BROKEN = range(5)


@dataclass(frozen=True)
class ConjugateGradientSettings:
    """Curvatures are in units of the preconditioner."""

    # Added to the Hessian. It admits a symmetry's zero modes, and is far under a flat curvature.
    shift: float = 1e-7
    # The iterations of the Lanczos process. The built-in PDEs decide within a quarter of them.
    most_iterations: int = 3000


CG = ConjugateGradientSettings()


class Model(NamedTuple):
    """A quadratic model of the cost, among the paths that keep their conserved masses.

    `stiffening` is a diagonal that a barrier adds to the Hessian, and `weights` say where a
    conserved mass is restored. `penalty` is that of the constraints. Each is None if there is none.
    A mass is the sum over a field, weighted by the `volumes` of its cells.
    """

    hessian: Hessian
    stiffening: Any
    weights: Any
    penalty: Expansion | None = None
    volumes: Any = 1.0

    def curvature(self, change: Array) -> Array:
        """The Hessian of the action and the penalty, times `change`."""
        bent = self.hessian(change)
        if self.penalty is None:
            return bent
        return bent + self.hessian.action.free * self.penalty.product(change)[0]


class Stop(NamedTuple):
    """When to stop. For Lanczos, `radius` is NaN, and `change` gathers this `combination`."""

    radius: Any
    accuracy: Any
    most: Any
    combination: Any = np.zeros(CG.most_iterations)


class Progress(NamedTuple):
    """The step so far, and the `gain` that the model predicts for it.

    `length2`, `along` and `span2` are the products of the step and the direction with themselves
    and each other, in the preconditioner's norm. `history` holds each iteration's r·Pr and d·Hd.
    """

    change: Any
    residual: Any
    direction: Any
    image: Any
    gain: Any
    length2: Any
    along: Any
    span2: Any
    history: Any
    iterations: Any
    outcome: Any


def solve(model: Model, precondition: Any, right: np.ndarray, stop: Stop) -> Progress:
    """Iterate on Hessian · change = `right`. A preconditioner of the host is called from there."""
    zeros, zero, history = np.zeros_like(right), np.float64(0), np.zeros((CG.most_iterations, 2))
    if model.weights is not None:
        right = _levelled(model, right)
    counts = (np.int64(0), np.int64(UNFINISHED))
    state = Progress(zeros, right, zeros, zeros, zero, zero, zero, zero, history, *counts)
    stop = jax.tree.map(np.float64, stop)
    if isinstance(precondition, Spectral | Graded):
        return jax.tree.map(np.asarray, _on_device(model, precondition, state, stop))
    model = jax.device_put(model)
    while state.outcome == UNFINISHED and state.iterations < stop.most:
        smoothed = precondition(np.asarray(state.residual))
        state = jax.tree.map(np.asarray, _from_host(model, smoothed, state, stop))
    return state


def lowest_curvature(
    model: Model, precondition: Any, start: np.ndarray, below: float, accuracy: float
) -> tuple[np.ndarray | None, bool, int]:
    """The lowest eigenvector, at unit length, if its eigenvalue is under `below`.

    Then whether the process decided that, rather than ran out or broke down, and its work. It
    decides when its residual has shrunk by `accuracy`, since it has then found every eigenvector
    that holds more of the `start` than that.
    """
    stop = Stop(np.nan, accuracy, CG.most_iterations)
    first = solve(model, precondition, start, stop)
    decided = bool(first.outcome == SOLVED)
    count = int(first.iterations - (first.outcome == BROKEN))
    sizes, bends = first.history[:count].T
    if not (bends <= 0).any():
        return None, decided, count
    inverse_strides, ratios = bends / sizes, sizes[1:] / sizes[:-1]
    diagonal = inverse_strides + np.append(0, ratios * inverse_strides[:-1])
    beside = -np.sqrt(ratios) * inverse_strides[:-1]
    (value,), vector = eigh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))
    if not value < below:
        return None, decided, count
    combination = np.pad(vector[:, 0] / np.sqrt(sizes), (0, CG.most_iterations - count))
    second = stop._replace(most=count, combination=combination)
    return solve(model, precondition, start, second).change, True, 2 * count


@compiled_in_parts
def _on_device(model: Model, precondition: Spectral | Graded, start: Progress, stop: Stop) -> Any:
    # Linearising moves the model's work out of the loop. Stencils and symbols hold none, and to
    # linearise them would only copy their slices, which is slower both to compile and to run.
    times, inverse = model.curvature, precondition.at(model.hessian.action.free)
    if model.penalty is not None or not isinstance(model.hessian, Assembled):
        times = jax.linearize(times, start.residual)[1]
    if isinstance(precondition, Graded) or precondition.controls is not None:
        inverse = jax.linearize(inverse, start.residual)[1]
    return jax.lax.while_loop(
        lambda state: (state.outcome == UNFINISHED) & (state.iterations < stop.most),
        lambda state: _iterate(model, times, inverse(state.residual), state, stop),
        start,
    )


@compiled_stencil
def _from_host(model: Model, smoothed: Array, state: Progress, stop: Stop) -> Progress:
    return _iterate(model, model.curvature, smoothed, state, stop)


def _iterate(
    model: Model, times: LinearMap, smoothed: Array, last: Progress, rule: Stop
) -> Progress:
    """One iteration, given the preconditioned residual."""
    count, weights, lanczos = last.iterations, model.weights, jnp.isnan(rule.radius)
    if weights is not None:
        masses = (model.volumes * smoothed.reshape(weights.shape)).sum(axis=2, keepdims=True)
        smoothed -= (weights * masses).reshape(smoothed.shape)
    size = jnp.sum(last.residual * smoothed)
    solved = size <= rule.accuracy**2 * last.history[0, 0]
    ratio = jnp.where(count > 0, size / last.history[count - 1, 0], 0.0)
    direction, image = smoothed + ratio * last.direction, last.residual + ratio * last.image
    along, span2 = ratio * last.along, size + ratio**2 * last.span2
    bent = stored(times(stored(direction)))
    bent = bent if model.stiffening is None else bent + model.stiffening * direction
    bent = (bent if weights is None else _levelled(model, bent)) + CG.shift * image
    bend = jnp.sum(direction * bent)

    stride = size / bend
    beyond = last.length2 + stride * (2 * along + stride * span2) >= rule.radius**2
    concave, broken = (bend <= 0) & ~lanczos, ~jnp.isfinite(bend)
    to_edge = (jnp.sqrt(along**2 + span2 * (rule.radius**2 - last.length2)) - along) / span2
    stride = jnp.where(solved | broken, 0.0, jnp.where(concave | beyond, to_edge, stride))
    reasons = [solved, broken, concave, beyond], [SOLVED, BROKEN, CONCAVE, AT_EDGE]
    added = jnp.where(lanczos, rule.combination[count] * smoothed, stride * direction)
    return Progress(
        change=jnp.where(solved | broken, last.change, last.change + added),
        residual=last.residual - stride * bent,
        direction=direction,
        image=image,
        gain=last.gain + jnp.where(broken, 0.0, stride * size - stride**2 * bend / 2),
        length2=last.length2 + jnp.where(broken, 0.0, stride * (2 * along + stride * span2)),
        along=along + stride * span2,
        span2=span2,
        history=last.history.at[count].set(jnp.stack([size, bend])),
        iterations=count + ~solved,
        outcome=jnp.select(*reasons, UNFINISHED),
    )


def _levelled(model: Model, force: Any) -> Any:
    """`force` without the part that could only change a conserved mass."""
    parts = force.reshape(model.weights.shape)
    level = (model.weights * parts).sum(axis=2, keepdims=True)
    return (parts - model.volumes * level).reshape(force.shape)
