"""A field model by finite volumes: its rate, its controls and its Hamiltonian.

Fields and S sit at cell centres, and fluxes and u on the faces between them, so what leaves one
cell enters the next. The costate equation is never written: it is the derivative of `hamiltonian`.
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
    """The discretised model. States and costates are (fields, *grid).

    `value_gradient`, if given, maps (t, φ) to δF/δφ, whose control joins the passive physics.
    """

    mesh: Mesh
    gamma_u: Any
    gamma_v: Any
    terminal_weight: Any
    terms: Terms = eqx.field(static=True)
    value_gradient: Any = None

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
        if self.value_gradient is not None:
            rate += self.actuate(t, state, self.control(t, state, self.value_gradient(t, state)))
        return rate if control is None else rate + self.actuate(t, state, control)

    def gains(self, t: Array, state: Array) -> Gains:
        """The coefficients of the controls."""
        mesh, terms, sample = self.mesh, self.terms, Stencil(self.mesh, t, state)

        def on_faces(axis: int, exprs: Any) -> Array:
            return mesh.passable(jnp.stack([sample(e, mesh.faces(axis)) for e in exprs]), axis)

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
        for axis, velocity in enumerate(control.flux):
            rate -= mesh.difference(gains.mobility[axis] * velocity, axis)
            if gains.slope:
                rate -= mesh.average(gains.slope[axis] * velocity, axis)
        return rate

    def control(self, t: Array, state: Array, costate: Array) -> Control:
        """The control that minimises the cost plus ⟨Λ, φ_t⟩: u = −∇Λ/γ_u and S = −Λ/(γ_v w)."""
        mesh, terms, gains = self.mesh, self.terms, self.gains(t, state)
        fluxes = []
        for axis in range(len(mesh.shape) * terms.flux_control):
            padded = mesh.padded(costate, axis)
            pull = mesh.difference(padded, axis)
            if terms.shared:
                force = gains.mobility[axis] * pull
                if gains.slope:
                    force -= gains.slope[axis] * mesh.average(padded, axis)
                pull = _ratio(force.sum(axis=0), gains.mobility[axis].sum(axis=0))[None]
            fluxes.append(-pull / self.gamma_u)
        source = -_ratio(costate, self.gamma_v * gains.weight) if terms.reaction_control else None
        return Control(tuple(fluxes), source)

    def effort(self, t: Array, state: Array, control: Control) -> Array:
        """The cost of `control` per unit time, summed over the cells."""
        gains, total = self.gains(t, state), jnp.zeros(())
        for axis, velocity in enumerate(control.flux):
            density = self.mesh.average(gains.mobility[axis] * velocity**2, axis)
            total += self.gamma_u / 2 * density.sum()
        if control.source is not None:
            total += self.gamma_v / 2 * jnp.sum(gains.weight * control.source**2)
        return total

    def running_cost(self, t: Array, state: Array) -> Array:
        """The model's running cost, summed over the cells."""
        return Stencil(self.mesh, t, state)(self.terms.running_cost, self.mesh.centres).sum()

    def terminal_cost(self, t: Array, state: Array, goal: Array) -> Array:
        """Ψ, summed over the cells."""
        stated = Stencil(self.mesh, t, state)(self.terms.terminal_cost, self.mesh.centres)
        return stated.sum() + self.terminal_weight / 2 * jnp.sum((state - goal) ** 2)

    def hamiltonian(self, t: Array, state: Array, costate: Array) -> Array:
        """H, summed over the cells."""
        effort = self.effort(t, state, self.control(t, state, costate))
        return jnp.sum(costate * self.rate(t, state)) + self.running_cost(t, state) - effort

    def flow(self, t: Array, state: Array, costate: Array) -> tuple[Array, Array]:
        """∂H/∂φ and ∂H/∂Λ."""
        return jax.grad(self.hamiltonian, (1, 2))(t, state, costate)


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
    numbers = (problem.gamma_u, problem.gamma_v, problem.terminal_weight or 0)
    gamma_u, gamma_v, weight = map(np.float64, numbers)
    return Equation(mesh, gamma_u, gamma_v, weight, _terms(model))


@lru_cache(maxsize=64)
def _terms(model: FieldModel) -> Terms:
    space = VectorCalculus(model.coordinates)
    physics = FieldPhysics(model, space, Notation(()))
    flux, reaction = "flux" in model.controls, "reaction" in model.controls
    shared = model.shared_flux and len(model.fields) > 1
    prices = sp.Tuple(*model.mobility * flux, *model.reaction_weight * reaction)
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
        uniform=not (shared and flux) and not prices.has(TIME, *model.coordinates),
    )


def _ratio(above: Array, below: Array) -> Array:
    """above/below, and 0 where nothing is there to control."""
    return jnp.where(below > 0, above / jnp.where(below > 0, below, 1.0), 0.0)
