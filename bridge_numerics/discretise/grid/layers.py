"""Average a flux over the faces at which its coefficients are sharp.

`problem.layers.faces` gives the formula and chooses the nodes. The coefficients are evaluated at
those nodes with each rate, so they follow the time, the fields and the parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array

from bridge_numerics.discretise.grid.mesh import Margin, Mesh
from bridge_numerics.discretise.grid.stencil import Stencil
from bridge_numerics.problem.layers.faces import FaceRule
from bridge_numerics.problem.layers.survey import LEAST_CONDUCTANCE
from bridge_theory.calculus.derivatives import derivative


class LayeredFlux(NamedTuple):
    """A flux along one `axis`, the factors of its gradient that hold the place, and its rule."""

    expr: sp.Expr
    axis: int
    conductance: sp.Expr
    rule: int


class Layers(eqx.Module):
    """The `fluxes` that are averaged, and the `rules` that they count.

    `products` pairs each term such as k|∇φ|² with the form (k∇φ)·∇φ, which holds such a flux.
    `gradients` pairs each ∂ψ of an auxiliary field with the flux of that field's equation.
    """

    rules: tuple[FaceRule, ...]
    fluxes: tuple[LayeredFlux, ...] = eqx.field(static=True)
    products: tuple[tuple[sp.Expr, sp.Expr], ...] = eqx.field(static=True)
    gradients: tuple[tuple[sp.Expr, LayeredFlux], ...] = eqx.field(static=True)

    def __call__(
        self,
        sample: Stencil,
        expr: sp.Expr,
        margin: Margin,
        plain: Callable[[sp.Expr, Margin], Array],
    ) -> Array:
        """`expr` at the points of `margin`. `plain` takes its coefficients at those very points."""
        across = [axis for axis, extra in enumerate(margin) if extra % 2]
        if not across and (own := dict(self.gradients).get(expr)) is not None:
            in_cells = plain(expr, sample.mesh.centres)
            change = _change_of_gradient(sample, expr, in_cells, own, self.rules[own.rule])
            return plain(expr, margin) + _continued(sample.mesh, change, margin)
        flux = next((x for x in self.fluxes if x.expr == expr and [x.axis] == across), None)
        if flux is None:
            return plain(expr if across else expr.xreplace(dict(self.products)), margin)
        mesh, rule = sample.mesh, self.rules[flux.rule]
        faces = mesh.faces(flux.axis)
        pointwise = plain(expr, faces)
        if margin != faces:
            return plain(expr, margin) + _continued(mesh, sample(expr, faces) - pointwise, margin)
        averaged = pointwise.ravel().at[rule.faces].set(_means(sample, flux, rule))
        return averaged.reshape(pointwise.shape)


def _means(sample: Stencil, flux: LayeredFlux, rule: FaceRule) -> Array:
    mesh, faces = sample.mesh, sample.mesh.faces(flux.axis)

    def at_nodes(leaf: sp.Expr) -> Any:
        if leaf not in mesh.given:
            return sample(leaf, faces).ravel()[rule.faces[rule.owner]]
        on_face = sample.function(leaf, faces).ravel()[rule.faces[rule.owner]]
        return jnp.where(rule.in_series, sample(leaf, mesh.centres).ravel()[rule.cells], on_face)

    def summed(values: Array) -> Array:
        return jax.ops.segment_sum(values, rule.owner, len(rule.faces))

    places = list(mesh.lower[:, None] + mesh.spacing[:, None] * rule.places)
    values, conductance = (sample.at(x, places, at_nodes) for x in (flux.expr, flux.conductance))
    conductance = jnp.where(abs(conductance) > LEAST_CONDUCTANCE, conductance, LEAST_CONDUCTANCE)
    weights = rule.weight / jnp.where(rule.in_series, abs(conductance), 1.0)
    return summed(weights * values) / summed(weights)


def _change_of_gradient(
    sample: Stencil, gradient: sp.Expr, plain: Array, flux: LayeredFlux, rule: FaceRule
) -> Array:
    """What the `plain` gradient lacks in each cell, to give the mean of the flux on its faces.

    Beside a layer it mixes the slopes of two media, so Darcy's k ∂p would be wrong by the ratio of
    their k. Along a layer it is continuous, and is kept.
    """
    mesh, axis = sample.mesh, flux.axis

    def in_cells(leaf: sp.Expr) -> Array:
        return plain if leaf == gradient else sample(leaf, mesh.centres)

    places, exprs = mesh.places(mesh.centres), (flux.expr, derivative(flux.expr, gradient))
    own, slope = (sample.at(expr, places, in_cells) for expr in exprs)
    field = mesh.all_fields.index(gradient.args[0])
    on_faces = mesh.passable(sample(flux.expr, mesh.faces(axis)), axis, field)
    along = jnp.zeros(on_faces.size).at[rule.faces[rule.owner]].add(1.0 - rule.in_series)
    kept = (mesh.average(along.reshape(on_faces.shape), axis) > 0) | (slope == 0)
    return jnp.where(kept, 0, (mesh.average(on_faces, axis) - own) / jnp.where(kept, 1, slope))


def _continued(mesh: Mesh, changes: Array, margin: Margin) -> Array:
    """Changes in the cells or on faces, at a wider `margin`. Faces beyond a wall have none."""
    for axis, (cells, extra) in enumerate(zip(mesh.shape, margin, strict=True)):
        width = extra // 2
        if width and extra % 2 == 0:
            changes = mesh.padded(changes, axis, width)
        elif width and mesh.wraps[axis]:
            changes = jnp.take(changes, (np.arange(cells + extra) - width) % cells, axis)
        elif width:
            changes = jnp.pad(changes, [(width * (k == axis),) * 2 for k in range(len(margin))])
    return changes
