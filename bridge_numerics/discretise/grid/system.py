"""A field on its grid as a controlled system, by the method of lines.

x holds each field's cells in turn. Costs are sums over the cells times their volume, so the
costate p is the field Λ times that volume.
"""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array
from jax.tree_util import Partial

from bridge_numerics.discretise.actuation import Actuation, LinearMap, ratio
from bridge_numerics.discretise.grid import elliptic
from bridge_numerics.discretise.grid.equation import Control, Equation
from bridge_numerics.discretise.grid.sparsity import Sparsity
from bridge_numerics.discretise.grid.spectrum import Spectrum
from bridge_numerics.discretise.system import System


class Grid(System):
    """`weights` holds γ times the volume for which each value of a control stands.

    A annihilates a constant in each `singular` field. `regularisation` is a faint source in each
    cell, which keeps A invertible in a vacuum. `value_gradient`, if given, maps (t, x) to a
    costate, whose control joins the passive physics. `pointwise` has, for each input that acts only
    in its own cell, the fields on which it does.
    """

    equation: Equation
    regularisation: Any
    spectrum: Spectrum
    neighbours: Sparsity = eqx.field(static=True)
    singular: tuple[bool, ...] = eqx.field(static=True)
    pointwise: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())
    value_gradient: Any = None

    @property
    def basis(self) -> Spectrum:
        return self.spectrum

    @property
    def volume(self) -> Array:
        """The volume of the cell of each entry of x. In a box it is one number."""
        volumes = self.equation.mesh.volumes
        return jnp.broadcast_to(volumes, self.spectrum.shape).ravel() if volumes.ndim else volumes

    def fields(self, x: Array) -> Array:
        """x as (fields, *grid)."""
        return x.reshape(self.spectrum.shape)

    def passive_drift(self, t: Array, x: Array) -> Array:
        if self.inputs is not None:
            return self.rate(t, x, self.inputs.rest)
        rate = self.equation.rate(t, self.fields(x)).ravel()
        if self.value_gradient is None:
            return rate
        return rate - self.actuation(t, x).response(self.value_gradient(t, x))

    def actuation(self, t: Array, x: Array) -> "GridActuation":
        self.require_quadratic()
        parts = self.equation.weights(t, self.fields(x))
        return GridActuation(flattened(parts), parts, self, t, self.fields(x), bounds=self.bounds)

    def rate(self, t: Array, x: Array, control: Array) -> Array:
        if self.quadratic:
            return super().rate(t, x, control)
        return self.equation.rate(t, self.fields(x), self._parts(control)).ravel()

    def control_weights(self, t: Array, x: Array, control: Array) -> Array:
        return flattened(self.equation.weights(t, self.fields(x), self._inputs(control)))

    def sparsity(self, t: Array, x: Array) -> Array:
        factors = self.equation.input_factors("sparsity", t, self.fields(x))
        return flattened(self._parts(jnp.zeros_like(self.weights))._replace(inputs=factors))

    def smooth_cost(self, t: Array, x: Array, control: Array) -> Array:
        cost, further = super().smooth_cost(t, x, control), self.equation.terms.gradient_cost
        if further == 0:
            return cost
        factor = self.equation.factors["gradient_cost"]
        return cost + factor * self._integral(further, t, x, control)

    def running_cost(self, t: Array, x: Array, control: Array | None = None) -> Array:
        return self._integral(self.equation.terms.running_cost, t, x, control)

    def stated_terminal_cost(self, t: Array, x: Array, control: Array | None = None) -> Array:
        return self._integral(self.equation.terms.terminal_cost, t, x, control)

    def constraint_values(
        self, t: Array, x: Array, control: Array | None = None
    ) -> tuple[Array, ...]:
        found = []
        for each, expr in zip(self.constraints, self.equation.terms.constraints, strict=True):
            values = self.equation.in_cells(expr, t, self.fields(x), self._inputs(control))
            if each.kind == "total":
                values = self.equation.mesh.integral(values)
            found.append(values.ravel() if each.local else values.ravel()[:1])
        return tuple(found)

    def constraint_limits(self) -> tuple[Array, ...]:
        equation, zero, state = self.equation, jnp.zeros(()), jnp.zeros(self.spectrum.shape)
        return tuple(equation.in_cells(x, zero, state).ravel()[0] for x in equation.terms.limits)

    def at_horizon(self, horizon: Any) -> Self:
        mesh = replace(self.equation.mesh, horizon=horizon)
        if self.names_horizon:
            mesh = replace(mesh, parameters=jnp.append(mesh.parameters[:-1], horizon))
        return replace(self, equation=replace(self.equation, mesh=mesh))

    def _parts(self, control: Array) -> Control:
        return unflattened(control, self.equation.like)

    def _inputs(self, control: Array | None) -> tuple[Any, ...]:
        """The inputs in `control`. Nothing that a quadratic system asks them for holds any."""
        if control is None:
            self.require_quadratic()
        return () if control is None or self.quadratic else self._parts(control).inputs

    def _integral(self, expr: sp.Expr, t: Array, x: Array, control: Array | None) -> Array:
        values = self.equation.in_cells(expr, t, self.fields(x), self._inputs(control))
        return self.equation.mesh.integral(values)

    def squared_error(self, x: Array, goal: Array) -> Array:
        misses = (x - goal) ** 2 * (1 if self.constrained is None else self.constrained)
        return self.equation.mesh.integral(self.fields(misses))


class GridActuation(Actuation):
    """The channels of `grid` at time `t` and `state`. `parts` is `weights` as a `Control`."""

    parts: Control
    grid: Grid
    t: Any
    state: Any

    def apply(self, control: Array) -> Array:
        return self._apply(unflattened(control, self.parts))

    def hamiltonian(self, costate: Array) -> Array:
        if self.bounds is not None:
            return super().hamiltonian(costate) - jnp.sum(self.grid.regularisation * costate**2) / 2
        # This form is stationary in u, so a vacuum does not magnify the round-off of its Hessian.
        parts = zip(*map(jax.tree.leaves, (self._forces(costate), self.parts)), strict=True)
        controls = ((-ratio(force, weights), force, weights) for force, weights in parts)
        least = sum(jnp.sum(u * (weights * u / 2 + force)) for u, force, weights in controls)
        return least - jnp.sum(self.grid.regularisation * costate**2) / 2

    def response(self, costate: Array) -> Array:
        if self.bounds is not None:
            return super().response(costate)
        return -self._apply(self._optimal(costate))

    def inverse(self, slack: Array) -> LinearMap:
        """A uniform input adds a matrix of rank one to A, which Woodbury's identity takes up."""
        inputs = self.grid.equation.terms.inputs
        if any(
            not (each.uniform or own) for each, own in zip(inputs, self.grid.pointwise, strict=True)
        ):
            return super().inverse(slack + self.grid.regularisation)
        local, zeros = self._local_inverse(slack), jax.tree.map(jnp.zeros_like, self.parts)
        columns = []
        for index in (k for k, each in enumerate(inputs) if each.uniform):
            unit = list(zeros.inputs)
            unit[index] = self.parts.inputs[index] ** -0.5
            columns.append(self._apply(zeros._replace(inputs=tuple(unit))))
        if not columns:
            return local
        gains = jnp.stack(columns)
        solved = jax.vmap(local)(gains)
        mixed = jnp.linalg.solve(jnp.eye(len(gains)) + solved @ gains.T, solved)
        return Partial(_corrected, local, solved, mixed)

    def _local_inverse(self, slack: Array) -> LinearMap:
        """The same without the uniform inputs."""
        grid, ones = self.grid, jnp.ones_like(slack)

        def operator(costate: Array) -> Array:
            control = self._optimal(costate)
            local = tuple(each * (each.ndim > 0) for each in control.inputs)
            return (slack + grid.regularisation) * costate - self._apply(
                control._replace(inputs=local)
            )

        if not self.parts.flux and not any(len(row) > 1 for row in grid.pointwise):
            return Partial(jnp.multiply, 1 / operator(ones))
        if not grid.spectrum.diagonalises_response:
            return elliptic.factor(operator, grid.neighbours, grid.singular)
        symbol = grid.spectrum.forward(operator(grid.spectrum.backward_covector(ones)))
        constant = np.arange(ones.size // len(grid.singular)) == 0
        return Partial(
            _filtered,
            grid.spectrum,
            ratio(ones, symbol * ~np.outer(grid.singular, constant).ravel()),
        )

    # A flat control is a concatenation, which XLA does not vectorise. These avoid it.
    def _apply(self, control: Control) -> Array:
        return self.grid.equation.actuate(self.t, self.state, control).ravel()

    def _forces(self, costate: Array) -> Control:
        return jax.vjp(self._apply, jax.tree.map(jnp.zeros_like, self.parts))[1](costate)[0]

    def _optimal(self, costate: Array) -> Control:
        forces = self._forces(costate)
        return jax.tree.map(lambda force, weights: -ratio(force, weights), forces, self.parts)


def flattened(control: Control) -> Array:
    """`control` as one vector."""
    return jnp.concatenate([part.ravel() for part in jax.tree.leaves(control)])


def unflattened(vectors: Any, like: Control) -> Control:
    """The inverse of `flattened`, along the last axis. `like` gives the shapes."""
    parts, tree = jax.tree.flatten(like)
    ends = np.cumsum([part.size for part in parts])
    return jax.tree.unflatten(
        tree,
        (
            vectors[..., end - part.size : end].reshape(vectors.shape[:-1] + part.shape)
            for part, end in zip(parts, ends, strict=True)
        ),
    )


def _corrected(local: LinearMap, solved: Array, mixed: Array, values: Array) -> Array:
    return local(values) - (solved @ values) @ mixed


def _filtered(spectrum: Spectrum, factors: Array, values: Array) -> Array:
    return spectrum.backward_covector(factors * spectrum.forward(values))
