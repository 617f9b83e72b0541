"""A preconditioner for physics that is far stiffer in some places than in others, as a film is.

One symbol cannot stand for J everywhere. So space and time are divided into a few grades of
stiffness, by a partition of unity χ. Each grade has its own tridiagonal system T = CCᵀ on each
mode, and the true response A acts between the two factors:

    P = Σ over the grades of  C⁻ᵀ G χW⁻¹ Gᵀ C⁻¹.

That is the form of the exact inverse B⁻¹AB⁻ᵀ, with B frozen in each grade.
"""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.discretise.actuation import LinearMap, ratio
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.action import midpoints
from bridge_numerics.optimise.hessian import Assembled, Point
from bridge_numerics.optimise.preconditioners import InTime, mode_sizes


@dataclass(frozen=True)
class GradeSettings:
    """A cell's stiffness is the size of its diagonal entry of J."""

    # Each grade adds two transforms to an iteration. These span a thousandfold range well.
    grades: int = 4
    # The grades span these quantiles of the stiffness. CG copes with a few cells beyond them.
    quantiles: tuple[float, float] = (0.02, 0.995)
    # A stiffness under this, over the horizon, is outweighed by the time derivative.
    least_stiffness: float = 10.0
    # One symbol serves until the stiffness varies by this factor, whose square CG must overcome.
    least_contrast: float = 8.0
    # A field is in a vacuum if its least distance from a bound is under this fraction of the mean.
    clearance: float = 0.02


GRADES = GradeSettings()


class Graded(eqx.Module):
    """`factors` has each grade's T. Each cell and control has a place among the grades.

    A place lies between 0 and the last grade. `slack` is E, which is added to A, or None.
    """

    factors: InTime
    cell_places: Any
    control_places: Any
    slack: Any
    point: Point

    def at(self, free: Array) -> LinearMap:
        """The preconditioner as a function, on the entries that are `free`."""
        action = self.point.action
        basis = action.system.basis

        def response(t: Array, x: Array, fraction: Array, costate: Array) -> Array:
            own = action.system.actuation(t, x)
            return own.apply(fraction * ratio(own.adjoint(costate), own.weights))

        def apply(residual: Array) -> Array:
            modes = jax.vmap(basis.forward_covector)(residual)

            def add(total: Array, grade: tuple[Any, InTime]) -> tuple[Array, None]:
                index, factors = grade
                costate = jax.vmap(basis.backward_covector)(factors.lower_inverse(modes))
                fractions = _hat(self.control_places - index, jnp)
                moved = jax.vmap(response)(action.times, self.point.path, fractions, costate)
                if self.slack is not None:
                    moved += self.slack * _hat(self.cell_places - index, jnp) * costate
                return total + factors.upper_inverse(jax.vmap(basis.forward)(moved)), None

            grades = (np.arange(GRADES.grades), self.factors)
            total = jax.lax.scan(add, jnp.zeros_like(modes), grades)[0]
            return free * jax.vmap(basis.backward)(total)

        return apply


def suits_grades(task: Task, path: np.ndarray) -> bool:
    """Whether the response varies, and `path` has no vacuum, into which each C⁻¹ would leak."""
    if task.system.basis.diagonalises_response or task.separable:
        return False
    return all(gap.min() > GRADES.clearance * gap.mean() for gap in task.region.gaps(path))


def needs_grades(point: Point, hessian: Assembled) -> bool:
    """Whether the stiffness of some field varies too much for one symbol."""
    low, high = _span(_stiffness(point, hessian))
    return bool((high > GRADES.least_contrast * low).any())


def graded(point: Point, hessian: Assembled, stiffening: np.ndarray | None) -> Graded:
    """Scale the sizes of J and A on each mode by their means in each grade."""
    action, stiffness = point.action, _stiffness(point, hessian)
    low, high = _span(stiffness)
    indices = np.arange(GRADES.grades)[:, None, None, None]
    spacing = np.log(np.maximum(high / low, GRADES.least_contrast)) / (GRADES.grades - 1)
    places = np.clip(np.log(stiffness / low) / spacing, 0, GRADES.grades - 1)
    sizes = mode_sizes(point, hessian, stiffening)

    # The probes gave the root mean square of each operator over the cells.
    fractions = _hat(places[sizes.steps] - indices, np)
    volumes = fractions.mean(axis=(1, 3), keepdims=True)
    local = sizes.local_response.reshape(fractions.shape[1:])
    totals = np.abs(np.mean(fractions * local, axis=(1, 3), keepdims=True))
    responses = np.divide(totals, volumes, out=np.zeros_like(totals), where=volumes > 0)
    rates = np.minimum(low * np.exp(indices * spacing), high)

    def relative(means: np.ndarray) -> np.ndarray:
        whole = np.sqrt(np.sum(volumes * means**2, axis=0))
        factors = np.divide(means, whole, out=np.ones_like(means), where=whole > 0)
        return np.repeat(factors.reshape(GRADES.grades, -1), stiffness.shape[2], axis=1)

    pairs = zip(relative(rates), relative(responses), strict=True)
    factors = [sizes.scaled(*pair).in_time(action, np.asarray) for pair in pairs]
    places = midpoints(np.concatenate([places[:1], places, places[-1:]])).reshape(point.path.shape)
    found = Graded(
        jax.tree.map(lambda *each: np.stack(each), *factors),
        places,
        action.system.basis.on_controls(places),
        action.slack if action.slack.any() else None,
        Point(action, point.path, None, None),
    )
    return jax.device_put(found)


def _stiffness(point: Point, hessian: Assembled) -> np.ndarray:
    """(steps, fields, cells). A wall changes the diagonal, so its cells take their neighbours'."""
    sparsity, horizon = hessian.jacobian.sparsity, np.sum(point.action.dt)
    sizes = np.maximum(np.abs(hessian.jacobian.diagonal()), GRADES.least_stiffness / horizon)
    for axis, (cells, periodic) in enumerate(zip(sparsity.shape, sparsity.periodic, strict=True)):
        if cells > 2 and not periodic:
            sizes = sizes.take(np.arange(cells).clip(1, cells - 2), 2 + axis)
    return sizes.reshape(*sizes.shape[:2], -1)


def _span(stiffness: np.ndarray) -> np.ndarray:
    """The stiffness of each field's first grade and of its last."""
    return np.quantile(stiffness, GRADES.quantiles, axis=(0, 2), keepdims=True)


def _hat(distance: Any, xp: Any) -> Any:
    return xp.maximum(1 - abs(distance), 0)
