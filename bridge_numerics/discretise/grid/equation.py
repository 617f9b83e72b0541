"""A field model by finite volumes: its rate, how its controls act, and its costs.

Fields and S sit at cell centres, and fluxes and u on the faces between them, so what leaves one
cell enters the next. The costate equation is never written: solvers differentiate these terms.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array

from bridge_numerics.discretise.actuation import ratio
from bridge_numerics.discretise.grid.advection import advection_of
from bridge_numerics.discretise.grid.auxiliary.preparing import with_solver
from bridge_numerics.discretise.grid.layer_search import layers_of
from bridge_numerics.discretise.grid.mesh import Mesh
from bridge_numerics.discretise.grid.passive import passive_rate
from bridge_numerics.discretise.grid.stencil import Stencil
from bridge_numerics.discretise.grid.terms import Terms, input_numbers_apart, number_apart, terms_of
from bridge_numerics.problem import Problem
from bridge_numerics.problem.regularisation import averages_fluxes
from bridge_theory.calculus.operators import Partial
from bridge_theory.models import FieldModel
from bridge_theory.models.auxiliary_structure import without_explicit_fields
from bridge_theory.models.radius import radial_components

# It only keeps a quotient finite, and is far under a mobility in any units.
VACUUM = 1e-60


class Control(NamedTuple):
    """u for each axis, (fluxes, *faces); S, (fields, *grid); each input, (*grid) or () if uniform.

    A channel that no field has is empty. The row of a field that lacks it has no effect.
    """

    flux: tuple[Any, ...]
    source: Any
    inputs: tuple[Any, ...] = ()


class Gains(NamedTuple):
    """How the controls act. On each axis's faces: m, and ∂φ of carried fields. In cells: w."""

    mobility: tuple[Any, ...]
    slope: tuple[Any, ...]
    weight: Any


class Equation(eqx.Module):
    """The discretised model. States are (fields, *grid).

    `factors` multiply the costs of the inputs in `terms`. `floor`, if given, is the least weight of
    each control. With `smooths_shares`, each density's part of a shared flux is averaged over
    the neighbouring faces.
    """

    mesh: Mesh
    gamma_u: Any
    gamma_v: Any
    terms: Terms = eqx.field(static=True)
    factors: dict[str, Any]
    floor: Any = None
    smooths_shares: bool = eqx.field(static=True, default=False)

    @property
    def like(self) -> Control:
        """A control of ones, which gives the shapes of its parts."""
        mesh, terms, count = self.mesh, self.terms, len(self.mesh.fields)
        rows, axes = 1 if terms.shared else count, range(len(mesh.shape) * terms.flux_control)
        return Control(
            tuple(np.ones((rows, *np.add(mesh.shape, mesh.faces(axis)))) for axis in axes),
            np.ones((count, *mesh.shape)) if terms.reaction_control else None,
            tuple(np.ones(() if each.uniform else mesh.shape) for each in terms.inputs),
        )

    @jax.jit
    def rate(self, t: Array, state: Array, control: Control | None = None) -> Array:
        """φ_t, under `control` if there is one."""
        if control is None:
            return passive_rate(self.mesh, self.terms, t, state, ())
        rate = passive_rate(self.mesh, self.terms, t, state, control.inputs)
        return rate + self._channelled(self.gains(t, state, control.inputs), state, control)

    @jax.jit  # Traced once, for all the solvers.
    def gains(self, t: Array, state: Array, inputs: Sequence[Any] = ()) -> Gains:
        """The coefficients of the built-in controls. Empty `inputs` are zero, here and below."""
        mesh, terms, sample = self.mesh, self.terms, Stencil(self.mesh, t, state, inputs)

        def on_faces(axis: int, index: int, expr: sp.Expr) -> Array:
            # The floor keeps u = −∇Λ/γ_u defined in a vacuum.
            values = sample(expr, mesh.faces(axis)) + VACUUM
            return mesh.passable(values, axis, 0 if terms.carried[index] else index, control=True)

        def rows(axis: int, exprs: Iterable[sp.Expr], used: Iterable[bool]) -> Array:
            pairs = enumerate(zip(exprs, used, strict=True))
            zero = jnp.zeros(np.add(mesh.shape, mesh.faces(axis)))
            return jnp.stack([on_faces(axis, k, e) if on else zero for k, (e, on) in pairs])

        def mobilities(axis: int) -> Array:
            values = rows(axis, terms.mobility, terms.steered)
            return _with_smooth_shares(mesh, values, axis) if self.smooths_shares else values

        axes = list(enumerate(mesh.coordinates)) * terms.flux_control
        carried = [c and steered for c, steered in zip(terms.carried, terms.steered, strict=True)]
        return Gains(
            tuple(mobilities(axis) for axis, _ in axes),
            tuple(
                rows(axis, [Partial(field, x) for field in mesh.fields], carried)
                for axis, x in axes
                if any(carried)
            ),
            jnp.stack([sample(weight, mesh.centres) for weight in terms.weight]),
        )

    def actuate(self, t: Array, state: Array, control: Control) -> Array:
        """The part of φ_t that `control` adds, if that is linear in it."""
        rate = self._channelled(self.gains(t, state), state, control)
        if not control.inputs:
            return rate
        zeros = jax.tree.map(jnp.zeros_like, control.inputs)
        passive = partial(passive_rate, self.mesh, self.terms, t, state)
        return rate + jax.jvp(passive, (zeros,), (control.inputs,))[1]

    def _channelled(self, gains: Gains, state: Array, control: Control) -> Array:
        """The part of φ_t that u and S add."""
        mesh = self.mesh
        rate = jnp.zeros_like(state) if control.source is None else control.source
        if not all(self.terms.fed):
            rate *= np.reshape(self.terms.fed, (-1, *(1,) * len(mesh.shape)))
        for axis, faces in enumerate(control.flux):
            velocity = mesh.joined(faces, axis)
            rate -= mesh.divergence(gains.mobility[axis] * velocity, axis)
            if gains.slope:
                rate -= mesh.shared_out(gains.slope[axis] * velocity, axis)
        return rate

    def weights(self, t: Array, state: Array, inputs: Sequence[Any] = ()) -> Control:
        """W, shaped as a control: γ_u m, γ_v w or an input's, times each value's volume."""
        mesh, terms, gains = self.mesh, self.terms, self.gains(t, state, inputs)
        fluxes = []
        for axis, mobility in enumerate(gains.mobility):
            mobility = mobility.sum(axis=0, keepdims=True) if terms.shared else mobility
            fluxes.append(self.gamma_u * mesh.face_volumes(axis) * mobility)
        source = mesh.volumes * self.gamma_v * gains.weight if terms.reaction_control else None
        weights = Control(tuple(fluxes), source, self.input_factors("weight", t, state))
        if self.floor is None:
            return weights
        return jax.tree.map(lambda w, low: w + low * jnp.exp(-ratio(w, low)), weights, self.floor)

    def input_factors(self, name: str, t: Array, state: Array) -> tuple[Array, ...]:
        """Each input's "weight" or "sparsity", times the volume of a cell unless it is uniform."""
        mesh, factors = self.mesh, []
        for index, each in enumerate(self.terms.inputs):
            factor = self.factors[name][index] * self.in_cells(getattr(each, name), t, state)
            factors.append(mesh.mean(factor) if each.uniform else mesh.volumes * factor)
        return tuple(factors)

    def in_cells(self, expr: sp.Expr, t: Array, state: Array, inputs: Sequence[Any] = ()) -> Array:
        """An expression at the cell centres."""
        return Stencil(self.mesh, t, state, inputs)(expr, self.mesh.centres)


def _with_smooth_shares(mesh: Mesh, mobilities: Array, normal: int) -> Array:
    """The same total mobility on each face, shared among the fields as it is on the faces around.

    Otherwise the optimum sorts the fields into lanes one cell wide, in which one flux moves each
    apart. That is cheap only on the grid. The weights 1, 2, 1 along each axis hide such lanes from
    the flux, and keep the second order.
    """
    smooth = mobilities
    for axis in range(len(mesh.shape)):
        if axis == normal:
            smooth = mesh.average(mesh.padded(mesh.average(smooth, axis), axis), axis)
        else:
            smooth = mesh.average(mesh.average(mesh.padded(smooth, axis), axis), axis)
    smooth *= mobilities != 0  # A wall that is shut to a field stays shut.
    return smooth * ratio(mobilities.sum(axis=0), smooth.sum(axis=0))


def equation_of(problem: Problem) -> Equation:
    """The discretised model of a field problem. Its numbers are leaves, so code is reused."""
    model, domain = problem.model, problem.domain
    assert isinstance(model, FieldModel) and domain is not None
    limited = advection_of(model) if problem.advection == "limited" else ()
    terms, model = terms_of(model)._replace(limited=limited), without_explicit_fields(model)
    walls = {wall: number_apart(wall.expr) for wall in model.all_walls}
    mesh = Mesh(
        lower=domain.lower,
        spacing=domain.spacing,
        parameters=problem.parameter_values,
        shape=domain.shape,
        data=tuple(problem.data.values()),
        knots=tuple(map(problem.data_knots, problem.data)),
        horizon=np.float64(problem.horizon),
        boundaries=terms.boundaries,
        walls=tuple(replace(wall, expr=expr) for wall, (_, expr) in walls.items()),
        wall_numbers=np.array([number for number, _ in walls.values()]),
        inputs=tuple(each.variable for each in model.inputs),
        given=model.data,
        fields=model.fields,
        coordinates=model.coordinates,
        symbols=problem.parameter_symbols,
        geometry=domain.geometry,
        reaches_axis=domain.reaches_axis,
        layers=layers_of(problem),
        odd=radial_components(model) if domain.reaches_axis else (),
    )
    if model.auxiliary:
        mesh = with_solver(problem, replace(mesh, auxiliary=model.auxiliary_fields))
    gamma_u, gamma_v = np.float64(problem.gamma_u), np.float64(problem.gamma_v)
    terms, factors = input_numbers_apart(terms)
    return Equation(mesh, gamma_u, gamma_v, terms, factors, smooths_shares=averages_fluxes(problem))
