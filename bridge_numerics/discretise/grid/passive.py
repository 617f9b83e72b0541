"""The passive rate of a field, R − ∇·(m v), by finite volumes."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bridge_numerics.discretise.grid.axis import hoop_terms, odd_weights
from bridge_numerics.discretise.grid.balance import Balance
from bridge_numerics.discretise.grid.limiter import limiting
from bridge_numerics.discretise.grid.mesh import Mesh
from bridge_numerics.discretise.grid.stencil import Stencil
from bridge_numerics.discretise.grid.terms import Terms
from bridge_theory.calculus.operators import Partial


def passive_rate(mesh: Mesh, terms: Terms, t: Array, state: Array, inputs: Sequence[Any]) -> Array:
    """φ_t with no u and no S. Empty `inputs` are zero.

    Nonlinear physics would feel an input at a wall nonlinearly. So the rate is linearised about
    ghosts that are extrapolated from inside. Those are within O(Δx²) of the true ones, so the
    order is kept, and linear physics is not changed.
    """

    def rate(imposed: Any) -> Array:
        sample = Stencil(mesh, t, state, inputs, imposed)
        return jnp.stack([_field_rate(sample, terms, k) for k in range(len(mesh.fields))])

    if not any(wall.expr.has(*mesh.inputs) for wall in mesh.walls if wall.field < len(state)):
        return rate(1.0)
    return jnp.add(*jax.jvp(rate, (0.0,), (1.0,)))


def crossing_rate(mesh: Mesh, terms: Terms, t: Array, state: Array, inputs: Sequence[Any]) -> Array:
    """The most cells that limited advection carries any field across in unit time."""
    sample = Stencil(mesh, t, state, inputs, 1.0)
    return jnp.stack(
        [limiting(sample, terms.limited, k).crossings for k in range(len(state))]
    ).max()


def balance_rate(sample: Stencil, balance: Balance, index: int) -> Array:
    """Σ g ∇·F + s, with no flux through the walls that are closed to the field `index`."""
    mesh = sample.mesh
    rate = sample(balance.source, mesh.centres)
    is_odd = mesh.all_fields[index] in mesh.odd and any(k == 0 for _, k, _ in balance.fluxes)
    if is_odd:
        on_faces, in_cells = odd_weights(mesh.shape[0], mesh.geometry.angles, len(mesh.shape))
        hoop = hoop_terms(balance.source, mesh.coordinates[0], mesh.all_fields)
        rate += (in_cells - 1) * sample(hoop, mesh.centres)
    for factor, axis, flux in balance.fluxes:
        passing = mesh.passable(sample(flux, mesh.faces(axis)), axis, index)
        net = mesh.divergence(on_faces * passing if is_odd and axis == 0 else passing, axis)
        rate += net if factor == 1 else sample(factor, mesh.centres) * net
    return rate


def _field_rate(sample: Stencil, terms: Terms, index: int) -> Array:
    mesh, velocity = sample.mesh, terms.velocity[index]
    rate = balance_rate(sample, terms.balance[index], index)
    for axis, x in enumerate(mesh.coordinates if velocity != 0 else ()):
        faces = mesh.faces(axis)
        if terms.carried[index]:
            speed = sample.component(velocity, axis, faces)
            slope = sample(Partial(mesh.fields[index], x), faces)
            rate -= mesh.shared_out(mesh.passable(slope * speed, axis, 0), axis)
        else:
            flux = sample(terms.transport(sample.space, index, axis), faces)
            rate -= mesh.divergence(mesh.passable(flux, axis, index), axis)
    return rate + limiting(sample, terms.limited, index).rate if terms.limited else rate
