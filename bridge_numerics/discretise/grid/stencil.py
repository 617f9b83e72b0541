"""Second-order differences of any symbolic expression, on a staggered grid.

An array with `margin` m along an axis of n cells has n + m points, centred on the box: 0 is the
cell centres, 1 the faces, 2 the centres with a ghost at each end. A derivative differences its
operand at the next margin, so Δ and ∇·(g∇) get their compact stencils. Ghosts wrap round a
periodic side and mirror at a wall.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array, lax

from bridge_numerics.lambdify import Formula, lambdify
from bridge_theory.calculus.derivatives import Operator
from bridge_theory.calculus.operators import Div, Dot, Laplacian, Named, Partial
from bridge_theory.calculus.variation import Space
from bridge_theory.models.symbols import TIME

Margin = tuple[int, ...]


class Mesh(eqx.Module):
    """The cells, and the symbols that an expression on them may hold."""

    lower: Any
    spacing: Any
    parameters: Any
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    fields: tuple[sp.Expr, ...] = eqx.field(static=True)
    coordinates: tuple[sp.Symbol, ...] = eqx.field(static=True)
    symbols: tuple[sp.Symbol, ...] = eqx.field(static=True)

    @property
    def centres(self) -> Margin:
        """The margin of the cell centres."""
        return (0,) * len(self.shape)

    def faces(self, axis: int) -> Margin:
        """The margin of the faces that are normal to `axis`."""
        return _wider(self.centres, axis)

    def places(self, margin: Margin) -> list[Array]:
        """The coordinates, each shaped to broadcast. A ghost has those of the cell it copies."""
        result = []
        for axis, (cells, extra) in enumerate(zip(self.shape, margin, strict=True)):
            index = np.arange(cells + extra) + (1 - extra) / 2
            index = index % cells if self.periodic else cells - abs(index % (2 * cells) - cells)
            index = index.reshape(-1, *(1,) * (len(margin) - 1 - axis))
            result.append(self.lower[axis] + self.spacing[axis] * index)
        return result

    def padded(self, values: Array, axis: int) -> Array:
        """`values` with a ghost at each end of `axis`, which counts from the last grid axis."""
        axis += values.ndim - len(self.shape)
        ends = [lax.index_in_dim(values, index, axis) for index in (0, -1)]
        first, last = ends[::-1] if self.periodic else ends
        return lax.concatenate([first, values, last], axis)

    def difference(self, values: Array, axis: int) -> Array:
        """The derivative along `axis`, between the points of `values`."""
        before, after = self._neighbours(values, axis)
        return (after - before) * (1 / self.spacing[axis])

    def average(self, values: Array, axis: int) -> Array:
        """`values` between its points along `axis`."""
        before, after = self._neighbours(values, axis)
        return 0.5 * (after + before)

    def passable(self, flux: Array, axis: int) -> Array:
        """`flux` on the faces of `axis`, with nothing through a wall."""
        if self.periodic:
            return flux
        inside = np.pad(np.ones(self.shape[axis] - 1, bool), 1)
        return jnp.where(inside.reshape(-1, *(1,) * (len(self.shape) - 1 - axis)), flux, 0.0)

    def _neighbours(self, values: Array, axis: int) -> tuple[Array, Array]:
        axis += values.ndim - len(self.shape)
        return (
            lax.slice_in_dim(values, 0, -1, axis=axis),
            lax.slice_in_dim(values, 1, None, axis=axis),
        )


class Stencil:
    """Evaluates expressions in one state, (fields, *grid), each at most once."""

    def __init__(self, mesh: Mesh, t: Array, state: Array) -> None:
        self.mesh, self.t, self.state = mesh, t, state
        self.space = Space(mesh.coordinates)
        self._known: dict[tuple[sp.Expr, Margin], Array] = {}

    def __call__(self, expr: sp.Expr, margin: Margin) -> Array:
        """A scalar expression at the points of `margin`."""
        if (expr, margin) not in self._known:
            shape = tuple(np.add(self.mesh.shape, margin))
            self._known[expr, margin] = jnp.broadcast_to(self._value(expr, margin), shape)
        return self._known[expr, margin]

    def component(self, vector: sp.Expr, axis: int, margin: Margin) -> Array:
        """One component of a vector expression."""
        return self(sp.S.Zero if vector == 0 else self.space.along(vector, axis), margin)

    def _value(self, expr: sp.Expr, margin: Margin) -> Any:
        mesh = self.mesh
        if expr in mesh.fields:
            return self._field(expr, margin)
        if isinstance(expr, Named):
            return self(expr.value, margin)
        if isinstance(expr, Partial):
            axis = mesh.coordinates.index(expr.args[1])
            return mesh.difference(self(expr.args[0], _wider(margin, axis)), axis)
        if isinstance(expr, Laplacian | Div | Dot):
            first, *others = (self._term(expr, axis, margin) for axis in range(len(margin)))
            return sum(others, first)
        formula, leaves, located = _pointwise(expr, mesh.fields, mesh.coordinates, mesh.symbols)
        places = mesh.places(margin) if located else [0.0] * len(margin)
        return formula(self.t, places, [self(leaf, margin) for leaf in leaves], mesh.parameters)[0]

    def _term(self, expr: sp.Expr, axis: int, margin: Margin) -> Array:
        """The part of a sum over the axes that belongs to `axis`."""
        mesh, wider = self.mesh, _wider(margin, axis)
        if isinstance(expr, Laplacian):
            return mesh.difference(self(Partial(expr.args[0], mesh.coordinates[axis]), wider), axis)
        if isinstance(expr, Div):
            return mesh.difference(self.component(expr.args[0], axis, wider), axis)
        if margin[axis] % 2:
            left, right = (self.component(vector, axis, margin) for vector in expr.args)
            return left * right
        left, right = (self.component(vector, axis, wider) for vector in expr.args)
        return mesh.average(left * right, axis)

    def _field(self, field: sp.Expr, margin: Margin) -> Array:
        mesh = self.mesh
        for axis, extra in enumerate(margin):
            if extra % 2:
                return mesh.average(self(field, _wider(margin, axis)), axis)
        values = self.state[mesh.fields.index(field)]
        for axis, extra in enumerate(margin):
            if extra == 2:
                values = mesh.padded(values, axis)
            elif extra:
                widths = [(extra // 2 * (other == axis),) * 2 for other in range(len(margin))]
                values = jnp.pad(values, widths, "wrap" if mesh.periodic else "symmetric")
        return values


def _wider(margin: Margin, axis: int) -> Margin:
    return tuple(extra + (other == axis) for other, extra in enumerate(margin))


@lru_cache(maxsize=1024)
def _pointwise(
    expr: sp.Expr,
    fields: tuple[sp.Expr, ...],
    coordinates: tuple[sp.Symbol, ...],
    parameters: tuple[sp.Symbol, ...],
) -> tuple[Formula, tuple[sp.Expr, ...], bool]:
    """`expr` as a function of its outermost operators and fields, and whether it holds a place."""

    def outermost(node: sp.Basic) -> Iterator[sp.Expr]:
        if node in fields or isinstance(node, Operator):
            yield node
        else:
            for argument in node.args:
                yield from outermost(argument)

    leaves = tuple(dict.fromkeys(outermost(expr)))
    slots = [sp.Symbol(f"leaf {index}", real=True) for index in range(len(leaves))]
    plain = expr.xreplace(dict(zip(leaves, slots, strict=True)))
    return lambdify([plain], TIME, coordinates, slots, parameters), leaves, plain.has(*coordinates)
