"""Second-order differences of any symbolic expression, on a staggered grid.

A derivative differences its operand at the next margin (see `mesh`), so Δ and ∇·(g∇) get their
compact stencils. A wall's condition sets the ghost cells of its field, at second order.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, lru_cache, singledispatch
from typing import Any

import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array, lax
from sympy.core.function import AppliedUndef

from bridge_numerics.discretise.grid.axis import (
    continued_across_axis,
    is_singular_on_axis,
    odd_about_axis,
    odd_on_faces,
    slope_in_cells,
)
from bridge_numerics.discretise.grid.boundary import Walls
from bridge_numerics.discretise.grid.convolution import convolved, kernel_values
from bridge_numerics.discretise.grid.mesh import Margin, Mesh, Unstated, wider
from bridge_numerics.lambdify import Formula, lambdify
from bridge_numerics.problem.data import at_time
from bridge_theory.calculus.derivatives import Operator, derivative
from bridge_theory.calculus.operators import (
    Convolve,
    Div,
    DomainIntegral,
    Dot,
    Laplacian,
    Named,
    Partial,
)
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.models import Wall
from bridge_theory.models.symbols import TIME


class Stencil:
    """Evaluates expressions in one state, (fields, *grid), each at most once.

    With no `inputs` they are zero. The ghosts of a wall that holds an input are extrapolated from
    inside, and then moved by the share `imposed` towards those that its condition asks for.
    The auxiliary fields are solved for when an expression first needs one.
    """

    def __init__(
        self, mesh: Mesh, t: Array, state: Array, inputs: Sequence[Any] = (), imposed: Any = 0.0
    ) -> None:
        self.inputs, self.imposed = inputs or [0.0] * len(mesh.inputs), imposed
        self.mesh, self.t, self.state = mesh, t, state
        self.space = VectorCalculus(mesh.coordinates, geometry=mesh.geometry)
        self._known: dict[tuple[sp.Expr, Margin], Array] = {}

    def __call__(self, expr: sp.Expr, margin: Margin) -> Array:
        """A scalar expression at the points of `margin`."""
        if (expr, margin) not in self._known:
            layers, plain = self.mesh.layers, self._without_layers
            found = plain(expr, margin) if layers is None else layers(self, expr, margin, plain)
            self._known[expr, margin] = found
        return self._known[expr, margin]

    def _without_layers(self, expr: sp.Expr, margin: Margin) -> Array:
        shape = tuple(np.add(self.mesh.shape, margin))
        return jnp.broadcast_to(_discretised(expr, self, margin), shape)

    def at(self, expr: sp.Expr, places: list[Any], value: Callable[[sp.Expr], Any]) -> Array:
        """`expr` at any `places`, where each outermost operator or function has this `value`."""
        formula, leaves, _ = _pointwise(expr, self.mesh)
        return formula(self.t, places, list(map(value, leaves)), self.mesh.parameters)[0]

    def with_values(self, values: Mapping[sp.Expr, Array], margin: Margin) -> "Stencil":
        """A stencil in which some operators or functions have these `values` at one margin."""
        other = copy(self)
        other._known = {(leaf, margin): value for leaf, value in values.items()}
        return other

    @cached_property
    def auxiliary(self) -> Array:
        """The auxiliary fields at the cell centres, (fields, *grid)."""
        return self.mesh.solver(self)

    def with_auxiliary(self, values: Array, mesh: Mesh | None = None) -> "Stencil":
        """A stencil of the same state, in which the auxiliary fields have these `values`."""
        other = Stencil(mesh or self.mesh, self.t, self.state, self.inputs, self.imposed)
        other.auxiliary = values
        return other

    def component(self, vector: sp.Expr, axis: int, margin: Margin) -> Array:
        """One component of a vector expression."""
        return self(sp.S.Zero if vector == 0 else self.space.along(vector, axis), margin)

    def function(self, function: sp.Expr, margin: Margin) -> Any:
        """A field, a datum or an input, continued into the ghosts and averaged onto the faces."""
        mesh = self.mesh
        if len(function.args) == 1:  # A uniform input.
            return self.inputs[mesh.inputs.index(function)]
        if margin[0] == 1 and function in mesh.odd:
            return odd_on_faces(self(function, wider(margin, 0)), mesh.geometry.angles)
        for axis, extra in enumerate(margin):
            if extra % 2:
                return mesh.average(self(function, wider(margin, axis)), axis)
        for axis, extra in reversed(list(enumerate(margin))):
            if extra:
                padded = self._padded(function, wider(margin, axis, -extra), axis, extra // 2)
                is_odd = axis == 0 and function in mesh.odd
                return odd_about_axis(padded, extra // 2) if is_odd else padded
        if function in mesh.fields:
            return self.state[mesh.fields.index(function)]
        if function in mesh.auxiliary:
            return self.auxiliary[mesh.auxiliary.index(function)]
        if function in mesh.inputs:
            return self.inputs[mesh.inputs.index(function)]
        index = mesh.given.index(function)
        return at_time(mesh.data[index], mesh.knots[index], self.t / mesh.horizon, jnp)

    def formula(self, expr: sp.Expr, margin: Margin) -> Array:
        """A function of the place, of fields and of operators.

        Beyond a wall of given value, a function of the fields is extrapolated through its value on
        the wall. So Δ(φ²) has a flux where φ = 0, and log φ is never taken of a ghost. On the axis,
        a quotient such as ∂ᵣφ/r is the mean of its values on either side.
        """
        mesh = self.mesh
        formula, leaves, located = _pointwise(expr, mesh)
        places = mesh.places(margin) if located else [jnp.zeros(())] * len(margin)
        values = [self(leaf, margin) for leaf in leaves]
        sides = [
            (axis, side)
            for axis, extra in enumerate(margin)
            for side in (0, 1)
            if extra == 2 and mesh.kinds(axis, side) == {"value"} and not expr.has(Operator)
        ]
        for axis, side in sides:
            values = [_ghost_scaled(value, axis, side, 0.5) for value in values]
            if located:
                places[axis] = _ghost_scaled(places[axis], 0, side, 0.5)
        meets_axis = located and mesh.reaches_axis and margin[0] % 2
        if meets_axis and is_singular_on_axis(expr, mesh.coordinates[0]):
            on_axis = places[0] == 0
            places[0] = jnp.where(on_axis, mesh.spacing[0], places[0])
            limit = mesh.average(self(expr, wider(margin, 0)), 0)
            result = jnp.where(on_axis, limit, formula(self.t, places, values, mesh.parameters)[0])
        else:
            result = formula(self.t, places, values, mesh.parameters)[0]
        for axis, side in sides:
            whole = jnp.broadcast_to(result, tuple(np.add(mesh.shape, margin)))
            result = _ghost_scaled(whole, axis, side, 2.0)
        return result

    def _padded(self, function: sp.Expr, inner: Margin, axis: int, width: int) -> Array:
        mesh, values = self.mesh, self(function, inner)
        is_mirrored = not (mesh.kinds(axis, 0) or mesh.kinds(axis, 1) or function in mesh.auxiliary)
        if function in mesh.inputs or is_mirrored:
            return mesh.padded(values, axis, width)
        given: list[Any] = [0.0, 0.0]
        if function in mesh.given:
            given = [_outward_change(values, axis, s) * bool(mesh.kinds(axis, s)) for s in (0, 1)]
            return Walls().padded(values, axis, width, given)
        index = mesh.all_fields.index(function)
        for wall in mesh.walls:
            if (wall.field, wall.axis) == (index, axis):
                given[wall.side] = self._condition(wall, inner)
        for each in mesh.unstated:
            if (each.field, each.axis) == (index, axis):
                given[each.side] = self._unstated(each, inner)
        return mesh.boundaries[index][axis].padded(values, axis, width, given)

    @cached_property
    def _mirrored(self) -> "Stencil":
        return self.with_auxiliary(self.auxiliary, replace(self.mesh, unstated=()))

    def _unstated(self, wall: Unstated, inner: Margin) -> Array:
        """The outward gradient there, times the cell's side."""
        axis, side = wall.axis, wall.side
        if wall.flux is None:
            values = self(self.mesh.all_fields[wall.field], inner)
            return _layer(values, axis, side, 0) - _layer(values, axis, side, 1)
        flux, slope = (
            _layer(self._mirrored(expr, wider(inner, axis)), axis, side, 0)
            for expr in (wall.flux, wall.slope)
        )
        gradient = jnp.where(slope == 0, 0.0, -flux / jnp.where(slope == 0, 1.0, slope))
        return (2 * side - 1) * self.mesh.spacing[axis] * gradient

    def _condition(self, wall: Wall, inner: Margin) -> Array:
        """A wall's value, or its gradient times the cell's side.

        A gradient e(φ) is solved for the field on the wall, φ₀ + e Δx/2, by one step of Newton's
        method. That is exact for a linear Robin condition. So is a value that holds its own field.
        """
        mesh, axis, side = self.mesh, wall.axis, wall.side
        own, step = mesh.all_fields[wall.field], mesh.spacing[axis]
        places = mesh.places(inner)
        places[axis] = mesh.lower[axis] + step * mesh.shape[axis] * side

        def on_wall(leaf: sp.Expr) -> Array:
            values = self(leaf, inner)
            nearest = _layer(values, axis, side, 0)
            if leaf in mesh.given:
                return nearest + _outward_change(values, axis, side) / 2
            return nearest if leaf == own else 1.5 * nearest - _layer(values, axis, side, 1) / 2

        stated = mesh.wall_numbers[mesh.walls.index(wall)] * self.at(wall.expr, places, on_wall)
        slope = derivative(wall.expr, own)
        if wall.kind == "gradient":
            stated *= step / (1 - step / 2 * self.at(slope, places, on_wall))
        elif slope != 0:
            stated = on_wall(own) + (stated - on_wall(own)) / (1 - self.at(slope, places, on_wall))
        if own in mesh.auxiliary or not wall.expr.has(*mesh.inputs):
            return stated
        nearest, second = (_layer(self(own, inner), axis, side, depth) for depth in (0, 1))
        inside = nearest - second if wall.kind == "gradient" else 1.5 * nearest - second / 2
        return inside + self.imposed * (stated - inside)


@singledispatch
def _discretised(expr: sp.Expr, sample: Stencil, margin: Margin) -> Any:
    """Each operator registers its own rule."""
    if isinstance(expr, AppliedUndef):
        return sample.function(expr, margin)
    return sample.formula(expr, margin)


@_discretised.register
def _named(expr: Named, sample: Stencil, margin: Margin) -> Any:
    return sample(expr.value, margin)


@_discretised.register
def _partial(expr: Partial, sample: Stencil, margin: Margin) -> Any:
    mesh, (operand, x) = sample.mesh, expr.args
    axis = mesh.coordinates.index(x)
    is_even_unknown = operand in (*mesh.all_fields, *mesh.inputs) and operand not in mesh.odd
    if mesh.reaches_axis and axis == 0 and margin[0] == 0 and is_even_unknown:
        return slope_in_cells(sample(expr, wider(margin, 0)), mesh.geometry.angles)
    slope = mesh.difference(sample(operand, wider(margin, axis)), axis)
    if mesh.geometry.is_round and axis == 0 and margin[0] == 1 and operand in mesh.all_fields:
        walls = mesh.boundaries[mesh.all_fields.index(operand)][0]
        assert isinstance(walls, Walls)
        is_inner_wall = walls.low.fixes_value and not mesh.reaches_axis
        return slope * mesh.wall_factors((is_inner_wall, walls.high.fixes_value))
    return slope


@_discretised.register
def _laplacian(expr: Laplacian, sample: Stencil, margin: Margin) -> Any:
    mesh = sample.mesh
    return sum(
        mesh.divergence(sample(Partial(expr.args[0], x), wider(margin, axis)), axis)
        for axis, x in enumerate(mesh.coordinates)
    )


@_discretised.register
def _divergence(expr: Div, sample: Stencil, margin: Margin) -> Any:
    return sum(
        sample.mesh.divergence(sample.component(expr.args[0], axis, wider(margin, axis)), axis)
        for axis in range(len(margin))
    )


@_discretised.register
def _dot(expr: Dot, sample: Stencil, margin: Margin) -> Any:
    """Each product is taken on the faces of its axis, where a gradient is compact."""

    def product(axis: int) -> Array:
        faces = margin if margin[axis] % 2 else wider(margin, axis)
        left, right = (sample.component(vector, axis, faces) for vector in expr.args)
        return left * right if faces == margin else sample.mesh.shared_out(left * right, axis)

    return sum(map(product, range(len(margin))))


@_discretised.register
def _integral(expr: DomainIntegral, sample: Stencil, margin: Margin) -> Any:
    return sample.mesh.integral(sample(expr.args[0], sample.mesh.centres))


@_discretised.register
def _convolution(expr: Convolve, sample: Stencil, margin: Margin) -> Any:
    """It is found once, on centres that reach one cell beyond every wall."""
    mesh, (kernel, operand) = sample.mesh, expr.args
    pairs = zip(mesh.wraps, margin, strict=True)
    found = tuple(0 if wraps else max(2, extra + extra % 2) for wraps, extra in pairs)
    if found == margin:
        weights = kernel_values(kernel, mesh, sample.t, margin)
        return convolved(weights, sample(operand, mesh.centres), mesh, margin)
    values = sample(expr, found)
    for axis, (has, extra) in enumerate(zip(found, margin, strict=True)):
        width = (extra + 1) // 2 - has // 2
        if width:
            trimmed = lax.slice_in_dim(values, 1, -1, 1, axis)
            values = mesh.padded(values, axis, width) if width > 0 else trimmed
        values = mesh.average(values, axis) if extra % 2 else values
    return values


def _layer(values: Array, axis: int, side: int, depth: int) -> Array:
    """The points that lie `depth` in from one end of `axis`, or the deepest that there are."""
    depth = min(depth, values.shape[axis] - 1)
    return lax.index_in_dim(values, -1 - depth if side else depth, axis)


def _ghost_scaled(values: Array, axis: int, side: int, factor: float) -> Array:
    """`values`, with the change from the last cell to its ghost multiplied by `factor`."""
    ghost, cell = (_layer(values, axis, side, depth) for depth in (0, 1))
    rest = lax.slice_in_dim(values, 1 - side, values.shape[axis] - side, 1, axis)
    return lax.concatenate([cell + factor * (ghost - cell), rest][:: 1 - 2 * side], axis)


def _outward_change(data: Array, axis: int, side: int) -> Array:
    """The change of data from the last cell to its ghost, by a parabola through three cells.

    It is limited, so that rough data does not overshoot and positive data stays so on the wall.
    """
    first, second, third = (_layer(data, axis, side, depth) for depth in range(3))
    slopes = jnp.stack([2 * first - 3 * second + third, 2 * (first - second), 2 * (second - third)])
    change = jnp.maximum(slopes.min(axis=0), 0) + jnp.minimum(slopes.max(axis=0), 0)
    return jnp.where(data.min() > 0, jnp.maximum(change, -2 * first), change)


def _pointwise(expr: sp.Expr, mesh: Mesh) -> tuple[Formula, tuple[sp.Expr, ...], bool]:
    """`expr` in its outermost operators and functions, those, and whether it holds a place."""
    return _compiled(expr, mesh.coordinates, mesh.symbols, mesh.reaches_axis)


@lru_cache(maxsize=1024)
def _compiled(
    expr: sp.Expr,
    coordinates: tuple[sp.Symbol, ...],
    parameters: tuple[sp.Symbol, ...],
    reaches_axis: bool,
) -> tuple[Formula, tuple[sp.Expr, ...], bool]:
    def outermost(node: sp.Basic) -> Iterator[sp.Expr]:
        if isinstance(node, Operator | AppliedUndef):
            yield node
        else:
            for argument in node.args:
                yield from outermost(argument)

    leaves = tuple(dict.fromkeys(outermost(expr)))
    slots = [sp.Symbol(f"leaf {index}", real=True) for index in range(len(leaves))]
    plain = expr.xreplace(dict(zip(leaves, slots, strict=True)))
    if reaches_axis:
        plain = continued_across_axis(plain, coordinates[0])
    return lambdify([plain], TIME, coordinates, slots, parameters), leaves, plain.has(*coordinates)
