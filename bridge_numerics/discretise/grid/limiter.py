"""Advection that makes no new extremum: van Leer's MUSCL scheme with Koren's limiter.

Each cell gives the field a limited value on either face. A conservative term takes Rusanov's flux
between the two values on a face, which is the upwind flux if it is linear. A term v·∇φ takes the
path-conservative form of the same scheme, so that φ ∂φ moves a shock as ∂(φ²/2) does. The order is
at least two where the field is smooth and monotone, and falls towards one at an extremum.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array, lax

from bridge_numerics.discretise.grid.advection import Advection, CarryingFlux, CarryingSource
from bridge_numerics.discretise.grid.mesh import Margin, Mesh, wider
from bridge_numerics.discretise.grid.stencil import Stencil
from bridge_theory.calculus.derivatives import derivative
from bridge_theory.hamilton import leaves_of

# Boole's rule, on the way from one value of the field to another. Its inner points also find a
# speed that vanishes at both ends, as Buckley and Leverett's does.
_FRACTIONS, _WEIGHTS = np.linspace(0, 1, 5), np.array([7, 32, 12, 32, 7]) / 90


class Change(NamedTuple):
    """What the limiter adds to a field's `rate` of central differences.

    `crossings` is the number of cells that the field crosses in unit time, at each cell.
    """

    rate: Array
    crossings: Array


class _Sides(NamedTuple):
    """The field on each cell's lower and upper face, and just before and after each face."""

    lower: Array
    upper: Array
    before: Array
    after: Array


def limiting(sample: Stencil, advection: Advection, field: int) -> Change:
    """The sum of the changes in all terms that carry one `field`."""
    changes = [Change(*jnp.zeros((2, *sample.mesh.shape)))]
    for each in advection:
        if each.field == field and isinstance(each, CarryingFlux):
            changes.append(_of_flux(sample, each))
        elif each.field == field and isinstance(each, CarryingSource):
            changes.append(_of_source(sample, each))
    return Change(*map(sum, zip(*changes, strict=True)))  # type: ignore[arg-type]


def _of_flux(sample: Stencil, term: CarryingFlux) -> Change:
    mesh, axis = sample.mesh, term.axis
    field, faces = mesh.fields[term.field], mesh.faces(axis)
    flux, (_, _, before, after) = _law(sample, term.flux, field, faces), _sides(sample, field, axis)

    def slope(value: Array) -> Array:
        return jax.jvp(flux, (value,), (jnp.ones_like(value),))[1]

    is_linear = field not in leaves_of(derivative(term.flux, field))
    _, speed = _mean_and_greatest(slope, before, after, is_linear)
    factor = sample(term.factor, mesh.centres)
    direction = jnp.sign(mesh.average(mesh.padded(factor, axis), axis))
    limited = (flux(before) + flux(after) + direction * speed * (after - before)) / 2
    change = mesh.passable(limited - sample(term.flux, faces), axis, term.field)
    crossings = jnp.abs(factor) * jnp.maximum(*_pairs(speed, axis)) / mesh.spacing[axis]
    return Change(factor * mesh.divergence(change, axis), crossings)


def _of_source(sample: Stencil, term: CarryingSource) -> Change:
    mesh, field = sample.mesh, sample.mesh.fields[term.field]
    rate = sample(term.rest, mesh.centres) - sample(term.term, mesh.centres)
    crossings = jnp.zeros(mesh.shape)
    for axis, velocity in enumerate(term.velocity):
        if velocity == 0:
            continue
        lower, upper, before, after = _sides(sample, field, axis)
        on_faces, in_cells = (
            _law(sample, velocity, field, margin) for margin in (mesh.faces(axis), mesh.centres)
        )
        is_linear = field not in leaves_of(velocity)
        mean, speed = _mean_and_greatest(on_faces, before, after, is_linear)
        within, _ = _mean_and_greatest(in_cells, lower, upper, is_linear)
        from_below = _pairs((mean + speed) * (after - before) / 2, axis)[0]
        from_above = _pairs((mean - speed) * (after - before) / 2, axis)[1]
        rate -= (from_below + within * (upper - lower) + from_above) / mesh.spacing[axis]
        crossings += jnp.maximum(*_pairs(speed, axis)) / mesh.spacing[axis]
    return Change(rate, crossings)


def _law(
    sample: Stencil, expr: sp.Expr, field: sp.Expr, margin: Margin
) -> Callable[[Array], Array]:
    """`expr` at the points of `margin`, as a function of the value that `field` has there."""
    others = {x: sample(x, margin) for x in leaves_of(expr) if not x.is_Symbol and x != field}
    return lambda value: sample.with_values(others | {field: value}, margin)(expr, margin)


def _mean_and_greatest(
    speed: Callable[[Array], Array], first: Array, last: Array, is_constant: bool
) -> tuple[Array, Array]:
    """The mean of `speed` between two values of the field, and its greatest magnitude."""
    if is_constant:
        return speed(first), jnp.abs(speed(first))
    speeds = jnp.stack([speed(first + fraction * (last - first)) for fraction in _FRACTIONS])
    return jnp.tensordot(_WEIGHTS, speeds, 1), jnp.abs(speeds).max(axis=0)


def _sides(sample: Stencil, field: sp.Expr, axis: int) -> _Sides:
    """Outside a wall the field has its value on that wall."""
    mesh: Mesh = sample.mesh
    values = sample(field, mesh.centres)
    below, above = _pairs(jnp.diff(sample(field, wider(mesh.centres, axis, 2)), axis=axis), axis)
    lower, upper = values - _koren(above, below) / 2, values + _koren(below, above) / 2
    on_faces = sample(field, mesh.faces(axis))
    first = lax.index_in_dim(*((upper, -1) if mesh.wraps[axis] else (on_faces, 0)), axis)
    last = lax.index_in_dim(*((lower, 0) if mesh.wraps[axis] else (on_faces, -1)), axis)
    before, after = lax.concatenate([first, upper], axis), lax.concatenate([lower, last], axis)
    return _Sides(lower, upper, before, after)


def _koren(behind: Array, ahead: Array) -> Array:
    """The limited change over a cell, from the differences `behind` and `ahead` of it."""
    slopes = jnp.stack([2 * behind, (behind + 2 * ahead) / 3, 2 * ahead])
    return jnp.maximum(slopes.min(axis=0), 0) + jnp.minimum(slopes.max(axis=0), 0)


def _pairs(faces: Array, axis: int) -> tuple[Array, Array]:
    """The values on the lower face of each cell, and those on its upper face."""
    return lax.slice_in_dim(faces, 0, -1, 1, axis), lax.slice_in_dim(faces, 1, None, 1, axis)
