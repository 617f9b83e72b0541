"""A field carried by smoothed particles: the reduction of the paper's S4.

    φ(z) = background + Σ aᵢ K(z − xᵢ)
    ẋᵢ = Mᵢ (−∂E₁/∂xᵢ + aᵢ ∫ Kᵢ v) + √Mᵢ uᵢ        Mᵢ = ⟨m⟩ᵢ
    ȧᵢ = −∂E₂/∂aᵢ + ∫ Kᵢ R + Sᵢ/√⟨w⟩ᵢ

where ⟨·⟩ᵢ averages over the kernel, and v and R are the physics that is given rather than derived
from an energy. With m = 1 this is the paper's particle descent. It is a model in its own right,
and does not converge to the PDE as N grows.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import sympy as sp
from jax import Array

from bridge_numerics.discretise.actuation import Diagonal
from bridge_numerics.discretise.kernels import Factors, Kernels, superpose
from bridge_numerics.discretise.system import System
from bridge_numerics.lambdify import Formula, lambdify
from bridge_theory.calculus.jets import Jet, to_jets
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import TIME


class Density(NamedTuple):
    """Lambdified functions of time, place and these `jets`. `uniform` ones depend on neither."""

    formula: Formula
    jets: tuple[Jet, ...]
    uniform: bool


class FieldFormulas(NamedTuple):
    """A field model's lambdified terms. One that the model lacks is None."""

    transport_energy: Density | None
    reaction_energy: Density | None
    velocity: Density | None
    reaction: Density | None
    mobility: Density
    reaction_weight: Density
    running_cost: Density | None
    terminal_cost: Density | None

    @property
    def highest_order(self) -> int:
        """The most derivatives taken along one axis."""
        return max((max(jet.orders) for term in self if term for jet in term.jets), default=0)


@lru_cache(maxsize=64)
def field_formulas(model: FieldModel, parameters: tuple[sp.Symbol, ...]) -> FieldFormulas:
    """Lambdify `model`. Particles carry all fields together, at the mean of their mobilities."""
    z, space = model.coordinates, model.space

    def density(exprs: Sequence[sp.Expr]) -> Density:
        plain, jets = to_jets([space.explicit(expr) for expr in exprs], model.fields, z)
        formula = lambdify(plain, TIME, z, tuple(jets.values()), parameters)
        return Density(formula, tuple(jets), not jets and not sp.Tuple(*plain).has(*z))

    def optional(exprs: Sequence[sp.Expr | None] | None) -> Density | None:
        return density(exprs) if exprs and any(e not in (None, 0) for e in exprs) else None

    return FieldFormulas(
        transport_energy=optional([model.transport_energy]),
        reaction_energy=optional([model.reaction_energy]),
        velocity=optional([part for v in model.velocity or () for part in space.components(v)]),
        reaction=optional(model.reaction),
        mobility=density([sp.Add(*model.mobility) / len(model.fields)]),
        reaction_weight=density(model.reaction_weight),
        running_cost=optional([model.running_cost]),
        terminal_cost=optional([model.terminal_cost]),
    )


class Smoothed(System):
    """x holds the `columns` of each particle's row (position, amplitudes) that can change.

    The other columns keep their values in `resting`. `goal` is the target field.
    """

    parameters: Any
    background: Any
    resting: Any
    kernels: Kernels
    formulas: FieldFormulas = eqx.field(static=True)
    columns: tuple[int, int] = eqx.field(static=True)

    def split(self, x: Array) -> tuple[Array, Array]:
        """The positions (N, dimensions) and the amplitudes (N, fields)."""
        dimensions = len(self.kernels.axes)
        moving = x.reshape(len(self.resting), -1)
        first, last = self.columns
        positions = moving[:, :dimensions] if first == 0 else self.resting[:, :dimensions]
        amplitudes = moving[:, dimensions - first :] if last > dimensions else None
        return positions, self.resting[:, dimensions:] if amplitudes is None else amplitudes

    def join(self, positions: Array, amplitudes: Array) -> Array:
        """The inverse of `split`."""
        first, last = self.columns
        parts = [positions] * (first == 0) + [amplitudes] * (last > positions.shape[1])
        return jnp.concatenate(parts, axis=1).ravel()

    def field(self, x: Array) -> Array:
        """φ, (fields, *grid)."""
        positions, amplitudes = self.split(x)
        factors, flat = self.kernels.factors(positions), (0,) * positions.shape[1]
        return self.background + jnp.stack([superpose(factors, a, flat) for a in amplitudes.T])

    def evaluate(self, density: Density, t: Array, factors: Factors, a: Array) -> list[Array]:
        """Each function of `density` on the grid, for the amplitudes `a`."""
        jets = [
            superpose(factors, a[:, field], orders) + self.background * (not any(orders))
            for field, orders in density.jets
        ]
        return density.formula.each(t, self.kernels.mesh(), jets, self.parameters)

    def _total(self, density: Density | None, t: Array, factors: Factors, a: Array) -> Array:
        if density is None:
            return jnp.zeros(())
        return self.kernels.cell_volume * self.evaluate(density, t, factors, a)[0].sum()

    def integral(self, density: Density | None, t: Array, positions: Array, a: Array) -> Array:
        """∫ `density`."""
        return self._total(density, t, self.kernels.factors(positions), a)

    @jax.jit  # Traced once, for all the solvers.
    def _drift_and_gain(self, t: Array, x: Array) -> tuple[Array, Array]:
        """Both at once, since they share the kernels and the mobility."""
        terms, (positions, a) = self.formulas, self.split(x)
        factors, by_positions = jax.vjp(self.kernels.factors, positions)

        def overlaps(density: Density) -> Array:
            values = self.evaluate(density, t, factors, a)
            return jnp.stack([self.kernels.overlaps(factors, f) for f in values], axis=1)

        def averages(density: Density) -> Array:
            if density.uniform:
                return density.formula(t, [0.0] * positions.shape[1], [], self.parameters)[None]
            return overlaps(density) / (jnp.sqrt(jnp.pi) * self.kernels.width) ** positions.shape[1]

        force = jnp.zeros_like(positions)
        if terms.transport_energy is not None:
            force -= by_positions(jax.grad(self._total, 2)(terms.transport_energy, t, factors, a))[
                0
            ]
        if terms.velocity is not None:
            force += jnp.sum(a[:, :, None] * overlaps(terms.velocity).reshape(*a.shape, -1), axis=1)
        growth = -jax.grad(self._total, 3)(terms.reaction_energy, t, factors, a)
        if terms.reaction is not None:
            growth += overlaps(terms.reaction)
        mobility, weight = averages(terms.mobility), averages(terms.reaction_weight)
        gain = self.join(
            jnp.broadcast_to(jnp.sqrt(mobility), positions.shape),
            jnp.broadcast_to(1 / jnp.sqrt(weight), a.shape),
        )
        return self.join(mobility * force, growth), gain

    def passive_drift(self, t: Array, x: Array) -> Array:
        return self._drift_and_gain(t, x)[0]

    def actuation(self, t: Array, x: Array) -> Diagonal:
        return self.dynamics(t, x)[1]

    def dynamics(self, t: Array, x: Array) -> tuple[Array, Diagonal]:
        drift, gain = self._drift_and_gain(t, x)
        return self.physics * drift, Diagonal(self.weights, self.driven * gain)

    def footprint(self, size: int) -> int:
        cells = [len(axis) for axis in self.kernels.axes]
        return 30 * (math.prod(cells) + sum(cells) * len(self.resting))

    def running_cost(self, t: Array, x: Array, control: Array | None = None) -> Array:
        return self.integral(self.formulas.running_cost, t, *self.split(x))

    def stated_terminal_cost(self, t: Array, x: Array, control: Array | None = None) -> Array:
        return self.integral(self.formulas.terminal_cost, t, *self.split(x))

    def squared_error(self, x: Array, goal: Array) -> Array:
        return self.kernels.cell_volume * jnp.sum((self.field(x) - goal) ** 2)
