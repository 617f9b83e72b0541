"""Second-order differences of any symbolic expression, on a staggered grid.

An array with `margin` m along an axis of n cells has n + m points, centred on the box: 0 is the
cell centres, 1 the faces, 2 the centres with a ghost at each end. A derivative differences its
operand at the next margin, so Δ and ∇·(g∇) get their compact stencils. Each axis's
`Boundary` supplies the ghosts.
"""

from collections.abc import Iterator
from functools import lru_cache, singledispatch
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array, lax

from bridge_numerics.discretise.grid.boundary import Boundary, Periodic
from bridge_numerics.lambdify import Formula, lambdify
from bridge_theory.calculus.derivatives import Operator
from bridge_theory.calculus.operators import Div, Dot, Laplacian, Named, Partial
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.models.symbols import TIME

Margin = tuple[int, ...]


class Mesh(eqx.Module):
    """The cells, and the symbols that an expression on them may hold."""

    lower: Any
    spacing: Any
    parameters: Any
    shape: tuple[int, ...] = eqx.field(static=True)
    boundaries: tuple[Boundary, ...] = eqx.field(static=True)
    fields: tuple[sp.Expr, ...] = eqx.field(static=True)
    coordinates: tuple[sp.Symbol, ...] = eqx.field(static=True)
    symbols: tuple[sp.Symbol, ...] = eqx.field(static=True)

    @property
    def periodic(self) -> bool:
        """Whether every axis is."""
        return all(isinstance(boundary, Periodic) for boundary in self.boundaries)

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
            index = self.boundaries[axis].folded(np.arange(cells + extra) + (1 - extra) / 2, cells)
            index = index.reshape(-1, *(1,) * (len(margin) - 1 - axis))
            result.append(self.lower[axis] + self.spacing[axis] * index)
        return result

    def padded(self, values: Array, axis: int) -> Array:
        """`values` with a ghost at each end of `axis`, which counts from the last grid axis."""
        return self.boundaries[axis].padded(values, axis + values.ndim - len(self.shape))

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
        inside = self.boundaries[axis].passable(self.shape[axis])
        return jnp.where(inside.reshape(-1, *(1,) * (len(self.shape) - 1 - axis)), flux, 0.0)

    def joined(self, faces: Array, axis: int) -> Array:
        """Values on the faces of `axis`. If it is periodic, the first copies the last."""
        if not isinstance(self.boundaries[axis], Periodic):
            return faces
        axis += faces.ndim - len(self.shape)
        parts = [lax.slice_in_dim(faces, start, None, axis=axis) for start in (-1, 1)]
        return lax.concatenate(parts, axis)

    def face_shares(self, axis: int) -> np.ndarray:
        """The share of a cell that each face of `axis` stands for, shaped to broadcast."""
        shares = np.ones(self.shape[axis] + 1)
        shares[[0, -1]] = (0, 1) if isinstance(self.boundaries[axis], Periodic) else (0.5, 0.5)
        return shares.reshape(-1, *(1,) * (len(self.shape) - 1 - axis))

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
        self.space = VectorCalculus(mesh.coordinates)
        self._known: dict[tuple[sp.Expr, Margin], Array] = {}

    def __call__(self, expr: sp.Expr, margin: Margin) -> Array:
        """A scalar expression at the points of `margin`."""
        if (expr, margin) not in self._known:
            shape = tuple(np.add(self.mesh.shape, margin))
            self._known[expr, margin] = jnp.broadcast_to(_discretised(expr, self, margin), shape)
        return self._known[expr, margin]

    def component(self, vector: sp.Expr, axis: int, margin: Margin) -> Array:
        """One component of a vector expression."""
        return self(sp.S.Zero if vector == 0 else self.space.along(vector, axis), margin)

    def field(self, field: sp.Expr, margin: Margin) -> Array:
        """A field, continued into the ghosts and averaged onto the faces."""
        mesh = self.mesh
        for axis, extra in enumerate(margin):
            if extra % 2:
                return mesh.average(self(field, _wider(margin, axis)), axis)
        values = self.state[mesh.fields.index(field)]
        for axis, extra in enumerate(margin):
            values = mesh.boundaries[axis].padded(values, axis, extra // 2) if extra else values
        return values


@singledispatch
def _discretised(expr: sp.Expr, sample: Stencil, margin: Margin) -> Any:
    """A field, or a function of fields and operators. Each operator registers its own rule."""
    mesh = sample.mesh
    if expr in mesh.fields:
        return sample.field(expr, margin)
    formula, leaves, located = _pointwise(expr, mesh.fields, mesh.coordinates, mesh.symbols)
    places = mesh.places(margin) if located else [0.0] * len(margin)
    return formula(sample.t, places, [sample(leaf, margin) for leaf in leaves], mesh.parameters)[0]


@_discretised.register
def _named(expr: Named, sample: Stencil, margin: Margin) -> Any:
    return sample(expr.value, margin)


@_discretised.register
def _partial(expr: Partial, sample: Stencil, margin: Margin) -> Any:
    axis = sample.mesh.coordinates.index(expr.args[1])
    return sample.mesh.difference(sample(expr.args[0], _wider(margin, axis)), axis)


@_discretised.register
def _laplacian(expr: Laplacian, sample: Stencil, margin: Margin) -> Any:
    axes = sample.mesh.coordinates
    return sum(sample(Partial(Partial(expr.args[0], x), x), margin) for x in axes)


@_discretised.register
def _divergence(expr: Div, sample: Stencil, margin: Margin) -> Any:
    return sum(
        sample.mesh.difference(sample.component(expr.args[0], axis, _wider(margin, axis)), axis)
        for axis in range(len(margin))
    )


@_discretised.register
def _dot(expr: Dot, sample: Stencil, margin: Margin) -> Any:
    """Each product is taken on the faces of its axis, where a gradient is compact."""

    def product(axis: int) -> Array:
        faces = margin if margin[axis] % 2 else _wider(margin, axis)
        left, right = (sample.component(vector, axis, faces) for vector in expr.args)
        return left * right if faces == margin else sample.mesh.average(left * right, axis)

    return sum(map(product, range(len(margin))))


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
