"""A staggered grid: its points, and the differences and means between them.

An array with `margin` m along an axis of n cells has n + m points, centred on the box: 0 is the
cell centres, 1 the faces, 2 the centres with a ghost at each end.

A round geometry changes only the weights along the first axis: each cell has the exact volume of
its ring or shell, and each face its exact area. A face at r = 0 has none, so nothing crosses it.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array, lax

from bridge_numerics.compiling import stored
from bridge_numerics.discretise.grid.boundary import Boundary, Periodic, Walls
from bridge_numerics.discretise.grid.radial_modes import half_cell_factors
from bridge_theory.calculus.geometry import Geometry
from bridge_theory.models import Wall

Margin = tuple[int, ...]


class Unstated(NamedTuple):
    """A side with no stated wall, at which an auxiliary field is not its own mirror image.

    Its ghost makes `flux` vanish, in which `slope` multiplies its gradient. With no flux the
    equation needs no condition there, and the ghost continues the field in a straight line.
    """

    field: int
    axis: int
    side: int
    flux: sp.Expr | None = None
    slope: sp.Expr | None = None


class Mesh(eqx.Module):
    """The cells, and the symbols that an expression on them may hold.

    `boundaries` has a row for each field, with an entry for each axis. `data` holds the values of
    the functions `given`, at `knots`, as `at_time` takes them. A round mesh that `reaches_axis`
    starts at r = 0, about which the `odd` fields change sign and all others are even.

    The `auxiliary` fields count after the `fields`, in `boundaries` and `walls` too. `solver` maps
    the stencil of a state to their values. `layers` averages the fluxes whose coefficients are
    sharp, if there are any. The formula of each of the `walls` is multiplied by its entry in
    `wall_numbers`, so that a new value on a wall needs no new code.
    """

    lower: Any
    spacing: Any
    parameters: Any
    data: tuple[Any, ...]
    knots: tuple[Any, ...]
    horizon: Any
    wall_numbers: Any
    shape: tuple[int, ...] = eqx.field(static=True)
    boundaries: tuple[tuple[Boundary, ...], ...] = eqx.field(static=True)
    walls: tuple[Wall, ...] = eqx.field(static=True)
    fields: tuple[sp.Expr, ...] = eqx.field(static=True)
    inputs: tuple[sp.Expr, ...] = eqx.field(static=True)
    given: tuple[sp.Expr, ...] = eqx.field(static=True)
    coordinates: tuple[sp.Symbol, ...] = eqx.field(static=True)
    symbols: tuple[sp.Symbol, ...] = eqx.field(static=True)
    geometry: Geometry = eqx.field(static=True, default=Geometry.CARTESIAN, kw_only=True)
    reaches_axis: bool = eqx.field(static=True, default=False, kw_only=True)
    odd: tuple[sp.Expr, ...] = eqx.field(static=True, default=(), kw_only=True)
    auxiliary: tuple[sp.Expr, ...] = eqx.field(static=True, default=(), kw_only=True)
    unstated: tuple[Unstated, ...] = eqx.field(static=True, default=(), kw_only=True)
    solver: Any = eqx.field(default=None, kw_only=True)
    layers: Any = eqx.field(default=None, kw_only=True)

    @property
    def all_fields(self) -> tuple[sp.Expr, ...]:
        """The fields, and then the auxiliary fields."""
        return (*self.fields, *self.auxiliary)

    @property
    def wraps(self) -> tuple[bool, ...]:
        """Whether each axis is periodic."""
        return tuple(isinstance(boundary, Periodic) for boundary in self.boundaries[0])

    @property
    def periodic(self) -> bool:
        """Whether every axis is."""
        return all(self.wraps)

    @property
    def centres(self) -> Margin:
        """The margin of the cell centres."""
        return (0,) * len(self.shape)

    @property
    def volumes(self) -> Any:
        """The volume of each cell, shaped to broadcast. In a box it is one number."""
        volume = jnp.prod(self.spacing)
        return volume * self._cell_weights(self.centres) if self.geometry.is_round else volume

    def face_volumes(self, axis: int) -> Any:
        """The volume that each face of `axis` stands for: its area times the way across it."""
        shares = np.ones(self.shape[axis] + 1)
        shares[[0, -1]] = (0, 1) if self.wraps[axis] else (0.5, 0.5)
        if not self._is_radial(axis):
            return self.volumes * self._along(shares, axis)
        widths = self._along(shares, axis) / self.wall_factors((True, True))
        return jnp.prod(self.spacing) * self._face_weights(self.centres) * widths

    def wall_factors(self, sides: tuple[bool, bool]) -> Array:
        """On the radial faces, the `half_cell_factors` of these two `sides`, and otherwise 1."""
        inner = self.lower[0] / self.spacing[0]
        ends = half_cell_factors(self.shape[0], self.geometry.angles, inner, jnp)
        ends = jnp.where(np.array(sides), ends, 1.0)
        return self._along(jnp.concatenate([ends[:1], np.ones(self.shape[0] - 1), ends[1:]]), 0)

    def integral(self, values: Array) -> Array:
        """The integral of values at the cell centres, summed over any axes before the grid's."""
        if self.geometry.is_round:
            return jnp.sum(self.volumes * values)
        return self.volumes * values.sum()

    def mean(self, values: Array) -> Array:
        """The mean over the body of values at the cell centres, (*grid)."""
        if self.geometry.is_round:
            return self.integral(values) / self.integral(jnp.ones(self.shape))
        return values.mean()

    def faces(self, axis: int) -> Margin:
        """The margin of the faces that are normal to `axis`."""
        return wider(self.centres, axis)

    def kinds(self, axis: int, side: int) -> set[str]:
        """The kinds of condition that are stated on one side, for any field."""
        return {wall.kind for wall in self.walls if (wall.axis, wall.side) == (axis, side)}

    def places(self, margin: Margin) -> list[Array]:
        """The coordinates, each shaped to broadcast.

        A ghost has those of the cell that it copies, unless its side has a stated condition.
        Beyond the axis the radius is negative, so that r φ is odd where φ is even.
        """
        result = []
        for axis, (cells, extra) in enumerate(zip(self.shape, margin, strict=True)):
            index = np.arange(cells + extra) + (1 - extra) / 2
            copied = index % cells if self.wraps[axis] else cells - abs(index % (2 * cells) - cells)
            low = bool(self.kinds(axis, 0)) or (axis == 0 and self.reaches_axis)
            stated = np.where(index < 0, low, bool(self.kinds(axis, 1)))
            index = self._along(np.where(stated, index, copied), axis)
            result.append(self.lower[axis] + self.spacing[axis] * index)
        return result

    def padded(self, values: Array, axis: int, width: int = 1) -> Array:
        """`values` wrapped or mirrored into ghosts. `axis` counts the grid's axes, the last."""
        boundary = Periodic() if self.wraps[axis] else Walls()
        return boundary.padded(values, axis + values.ndim - len(self.shape), width)

    def difference(self, values: Array, axis: int) -> Array:
        """The derivative along `axis`, between the points of `values`."""
        before, after = self._neighbours(values, axis)
        return stored((after - before) * (1 / self.spacing[axis]))

    def average(self, values: Array, axis: int) -> Array:
        """`values` between its points along `axis`."""
        before, after = self._neighbours(values, axis)
        return stored(0.5 * (after + before))

    def divergence(self, flux: Array, axis: int) -> Array:
        """The part of ∇·F that the component `flux` along `axis` gives, between its points.

        It is the net outflow over the volume, so the integral of it is what crosses the walls.
        """
        if not self._is_radial(axis):
            return self.difference(flux, axis)
        margin = self._margin_between(flux)
        outflow = self.difference(self._face_weights(margin) * flux, axis)
        return outflow * (1 / self._cell_weights(margin))

    def shared_out(self, product: Array, axis: int) -> Array:
        """The `product` of two components along `axis`, between its points.

        Each face gives half of its volume to either cell, so the integral is kept, and the adjoint
        of v·∇ is `divergence`. The product vanishes as r² on the axis, which keeps the order there.
        """
        if not self._is_radial(axis):
            return self.average(product, axis)
        margin = self._margin_between(product)
        halves = self.average(self._face_weights(margin) * product, axis)
        return halves * (1 / self._cell_weights(margin))

    def passable(self, flux: Array, axis: int, field: int, control: bool = False) -> Array:
        """A field's `flux` on the faces of `axis`, with nothing through a wall that stops it."""
        crossed = self.boundaries[field][axis].passable(self.shape[axis], control)
        return flux if crossed.all() else jnp.where(self._along(crossed, axis), flux, 0.0)

    def joined(self, faces: Array, axis: int) -> Array:
        """Values on the faces of `axis`. If it is periodic, the first is a copy of the last."""
        if not self.wraps[axis]:
            return faces
        axis += faces.ndim - len(self.shape)
        parts = [lax.slice_in_dim(faces, start, None, axis=axis) for start in (-1, 1)]
        return lax.concatenate(parts, axis)

    def _is_radial(self, axis: int) -> bool:
        return axis == 0 and self.geometry.is_round

    def _margin_between(self, values: Array) -> Margin:
        """A margin whose radii lie between those of `values`."""
        return wider(self.centres, 0, values.shape[-len(self.shape)] - self.shape[0] - 1)

    def _face_weights(self, margin: Margin) -> Any:
        """The weight at the radii on either side of the points of `margin`."""
        return self._weights(wider(margin, 0))

    def _weights(self, margin: Margin) -> Any:
        """The weight of the measure, 2πr or 4πr², at the points of `margin`."""
        radii = self.places(margin)[0]
        return float(self.geometry.full_angle) * abs(radii) ** self.geometry.angles

    def _cell_weights(self, margin: Margin) -> Any:
        """Its mean about each of them, over a cell that may straddle the axis."""
        radii = self.places(wider(margin, 0))[0]
        inner, outer = radii[:-1], radii[1:]
        if self.geometry is Geometry.SPHERICAL:
            mean = (inner**2 + inner * outer + outer**2) / 3
        else:
            both = abs(inner) + abs(outer)
            mean = both / 2 + jnp.minimum(inner * outer, 0) / both
        return float(self.geometry.full_angle) * mean

    def _along(self, values: Any, axis: int) -> Any:
        return values.reshape(-1, *(1,) * (len(self.shape) - 1 - axis))

    def _neighbours(self, values: Array, axis: int) -> tuple[Array, Array]:
        axis += values.ndim - len(self.shape)
        return (
            lax.slice_in_dim(values, 0, -1, axis=axis),
            lax.slice_in_dim(values, 1, None, axis=axis),
        )


def wider(margin: Margin, axis: int, by: int = 1) -> Margin:
    """`margin`, with more points along `axis`."""
    return tuple(extra + by * (other == axis) for other, extra in enumerate(margin))
