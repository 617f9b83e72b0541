"""A field model by finite volumes: its rate, how its controls act, and its costs.

Fields and S sit at cell centres, and fluxes and u on the faces between them, so what leaves one
cell enters the next. The costate equation is never written: solvers differentiate these terms.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array

from bridge_numerics.discretise.grid.balance import Balance, balance_of
from bridge_numerics.discretise.grid.boundary import Periodic, Walls
from bridge_numerics.discretise.grid.stencil import Mesh, Stencil
from bridge_numerics.problem import Problem
from bridge_theory.calculus.operators import Partial
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.derivation.field_physics import FieldPhysics
from bridge_theory.latex.notation import Notation
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import TIME

_VACUUM = 1e-60


class Terms(NamedTuple):
    """The symbolic parts of φ_t + ∇·(m (v + u)) = R + S, with one entry for each field."""

    mobility: tuple[sp.Expr, ...]
    velocity: tuple[sp.Expr, ...]
    reaction: tuple[sp.Expr, ...]
    balance: tuple[Balance, ...]
    weight: tuple[sp.Expr, ...]
    carried: tuple[bool, ...]
    running_cost: sp.Expr
    terminal_cost: sp.Expr
    flux_control: bool
    reaction_control: bool
    shared: bool
    uniform: bool


class Control(NamedTuple):
    """u for each axis, (fluxes, *faces), and S, (fields, *grid). An absent channel is empty."""

    flux: tuple[Any, ...]
    source: Any


class Gains(NamedTuple):
    """How the controls act. On each axis's faces: m, and ∂φ of carried fields. In cells: w."""

    mobility: tuple[Any, ...]
    slope: tuple[Any, ...]
    weight: Any


class Equation(eqx.Module):
    """The discretised model. States are (fields, *grid)."""

    mesh: Mesh
    gamma_u: Any
    gamma_v: Any
    terms: Terms = eqx.field(static=True)

    @jax.jit
    def rate(self, t: Array, state: Array, control: Control | None = None) -> Array:
        """φ_t, under `control` if there is one."""
        mesh, terms, sample = self.mesh, self.terms, Stencil(self.mesh, t, state)
        rates = [sample(balance.source, mesh.centres) for balance in terms.balance]
        for index, balance in enumerate(terms.balance):
            for factor, axis, flux in balance.fluxes:
                net = mesh.difference(mesh.passable(sample(flux, mesh.faces(axis)), axis), axis)
                rates[index] += sample(factor, mesh.centres) * net
        rate = jnp.stack(rates)
        if any(velocity != 0 for velocity in terms.velocity):
            velocities = [
                jnp.stack([sample.component(v, axis, mesh.faces(axis)) for v in terms.velocity])
                for axis in range(len(mesh.shape))
            ]
            rate += self.actuate(t, state, Control(tuple(velocities), None))
        return rate if control is None else rate + self.actuate(t, state, control)

    @jax.jit  # Traced once, for all the solvers.
    def gains(self, t: Array, state: Array) -> Gains:
        """The coefficients of the controls."""
        mesh, terms, sample = self.mesh, self.terms, Stencil(self.mesh, t, state)

        def on_faces(axis: int, exprs: Any) -> Array:
            # The floor keeps u = −∇Λ/γ_u defined in a vacuum.
            values = jnp.stack([sample(e, mesh.faces(axis)) for e in exprs]) + _VACUUM
            return mesh.passable(values, axis)

        axes, pairs = (
            list(enumerate(mesh.coordinates)),
            list(zip(mesh.fields, terms.carried, strict=True)),
        )
        return Gains(
            tuple(on_faces(axis, terms.mobility) for axis, _ in axes),
            tuple(
                on_faces(
                    axis, [Partial(field, x) if carried else sp.S.Zero for field, carried in pairs]
                )
                for axis, x in axes
                if any(terms.carried)
            ),
            jnp.stack([sample(weight, mesh.centres) for weight in terms.weight]),
        )

    def actuate(self, t: Array, state: Array, control: Control) -> Array:
        """The part of φ_t that `control` adds."""
        mesh, gains = self.mesh, self.gains(t, state)
        rate = jnp.zeros_like(state) if control.source is None else control.source
        for axis, faces in enumerate(control.flux):
            velocity = mesh.joined(faces, axis)
            rate -= mesh.difference(gains.mobility[axis] * velocity, axis)
            if gains.slope:
                rate -= mesh.average(gains.slope[axis] * velocity, axis)
        return rate

    def weights(self, t: Array, state: Array) -> Control:
        """W, shaped as a control: γ_u m or γ_v w, times the volume that each value stands for."""
        mesh, terms, gains = self.mesh, self.terms, self.gains(t, state)
        volume, fluxes = jnp.prod(mesh.spacing), []
        for axis, mobility in enumerate(gains.mobility * terms.flux_control):
            mobility = mobility.sum(axis=0, keepdims=True) if terms.shared else mobility
            fluxes.append(volume * self.gamma_u * mesh.face_shares(axis) * mobility)
        source = volume * self.gamma_v * gains.weight if terms.reaction_control else None
        return Control(tuple(fluxes), source)

    def running_cost(self, t: Array, state: Array) -> Array:
        """The model's running cost, summed over the cells."""
        return Stencil(self.mesh, t, state)(self.terms.running_cost, self.mesh.centres).sum()

    def terminal_cost(self, t: Array, state: Array) -> Array:
        """The model's terminal cost, summed over the cells."""
        return Stencil(self.mesh, t, state)(self.terms.terminal_cost, self.mesh.centres).sum()


def equation_of(problem: Problem) -> Equation:
    """The discretised model of a field problem. Its numbers are leaves, so code is reused."""
    model, domain = problem.model, problem.domain
    assert isinstance(model, FieldModel) and domain is not None
    mesh = Mesh(
        lower=domain.lower,
        spacing=domain.spacing,
        parameters=problem.parameter_values,
        shape=domain.shape,
        boundaries=(Periodic() if domain.boundary == "periodic" else Walls(),) * len(domain.shape),
        fields=model.fields,
        coordinates=model.coordinates,
        symbols=problem.parameter_symbols,
    )
    return Equation(mesh, np.float64(problem.gamma_u), np.float64(problem.gamma_v), _terms(model))


@lru_cache(maxsize=64)
def _terms(model: FieldModel) -> Terms:
    space = VectorCalculus(model.coordinates)
    physics = FieldPhysics(model, space, Notation(()))
    flux, reaction = "flux" in model.controls, "reaction" in model.controls
    shared = model.shared_flux and len(model.fields) > 1
    weights = sp.Tuple(*model.mobility * flux, *model.reaction_weight * reaction)
    return Terms(
        mobility=tuple(map(space.compact, physics.mobilities)),
        velocity=tuple(physics.velocities),
        reaction=tuple(physics.reactions),
        balance=tuple(
            balance_of(reaction, field, space)
            for reaction, field in zip(
                model.reaction or physics.reactions, model.fields, strict=True
            )
        ),
        weight=tuple(map(space.compact, model.reaction_weight)),
        carried=tuple(physics.carried),
        running_cost=physics.running_cost,
        terminal_cost=space.compact(model.terminal_cost or sp.S.Zero),
        flux_control=flux,
        reaction_control=reaction,
        shared=shared,
        uniform=not (shared and flux) and not weights.has(TIME, *model.coordinates),
    )
