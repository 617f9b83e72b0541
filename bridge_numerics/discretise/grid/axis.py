"""Fields, and formulas in the radius r, on the axis and beyond it."""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array

from bridge_numerics.discretise.grid.radial_modes import Radius


def odd_about_axis(padded: Array, ghosts: int) -> Array:
    """`padded`, with its first `ghosts` layers as the negative images of the cells after them."""
    cells = padded[ghosts:]
    return jnp.concatenate([-cells[:ghosts][::-1], cells])


def slope_in_cells(slopes: Array, angles: int) -> Array:
    """∂ᵣφ of an even field in the cells, from its values on their faces.

    With the plain mean, the adjoint of v ∂ᵣφ would miss ∇·(v Λ) by a fixed fraction at the axis.
    """
    lower, upper = _slope_weights(Radius(len(slopes) - 1, angles, 0.0))
    return _column(lower, slopes) * slopes[:-1] + _column(upper, slopes) * slopes[1:]


def odd_on_faces(padded: Array, angles: int) -> Array:
    """An odd field on the faces, from its cells and a ghost at each end.

    It is the adjoint of `slope_in_cells`, so that ∇·v and −∇φ are adjoints, and sound keeps its
    energy. The two faces at the ends have the plain mean.
    """
    radius = Radius(len(padded) - 2, angles, 0.0)
    lower, upper = radius.volumes * _slope_weights(radius)
    inner, outer = (
        np.pad(each / radius.areas[1:-1], 1, constant_values=0.5)
        for each in (upper[:-1], lower[1:])
    )
    return _column(inner, padded) * padded[:-1] + _column(outer, padded) * padded[1:]


def odd_weights(cells: int, angles: int, axes: int) -> tuple[np.ndarray, np.ndarray]:
    """Factors for a radial component's flux on the faces, and for its `hoop_terms` in the cells.

    Both tend to 1 away from the axis. They make Δv the Laplacian of v/r in two more dimensions,
    times r, which is symmetric and is exact for r and r³. Without them its error would be Δr²/r.
    """
    radius, faces = Radius(cells, angles, 0.0), np.arange(1.0, cells + 1)
    centres = faces - 0.5
    areas = (angles + 3) * np.cumsum(radius.volumes * centres**2) / (faces * (faces**2 - 0.25))
    on_faces = np.append(1.0, areas / radius.areas[1:])
    in_cells = np.diff(areas, prepend=0.0) * centres / (angles * radius.volumes)
    column = (-1, *(1,) * (axes - 1))
    return on_faces.reshape(column), in_cells.reshape(column)


def _slope_weights(radius: Radius) -> np.ndarray:
    """The weights of each cell's lower and upper face, which tend to ½ away from the axis.

    As in summation by parts, they make the mean exact for the slope r, and its adjoint exact too.
    """
    faces = np.arange(radius.cells + 1.0)
    centres = faces[1:] - 0.5
    # The integral of r², as the cells and as the faces have it, is matched from the axis outward.
    in_cells, on_faces = radius.volumes * centres**2, radius.areas * faces**2
    upper = np.cumsum(in_cells - on_faces[:-1]) / in_cells
    return centres * np.stack([(1 - upper) / faces[:-1].clip(1), upper / faces[1:]])


def _column(weights: np.ndarray, like: Array) -> np.ndarray:
    return weights.reshape(-1, *(1,) * (like.ndim - 1))


@lru_cache(maxsize=64)
def hoop_terms(source: sp.Expr, radius: sp.Symbol, fields: tuple[sp.Expr, ...]) -> sp.Expr:
    """The terms of a radial component's `source` that divide the `fields` by r, as −2v/r² does."""
    terms = sp.Add.make_args(sp.expand_mul(source, deep=False))
    return sp.Add(*(x for x in terms if x.has(*fields) and is_singular_on_axis(x, radius)))


@lru_cache(maxsize=1024)
def is_singular_on_axis(expr: sp.Expr, radius: sp.Symbol) -> bool:
    """Whether `expr` divides by something that vanishes at r = 0, or takes its logarithm."""
    divisors = [power.base for power in expr.atoms(sp.Pow) if not power.exp.is_positive]
    arguments = [each.args[0] for each in expr.atoms(sp.log)]
    return any(x.has(radius) and x.xreplace({radius: sp.S.Zero}) == 0 for x in divisors + arguments)


def continued_across_axis(expr: sp.Expr, radius: sp.Symbol) -> sp.Expr:
    """`expr` with |r| under each root and logarithm, which a negative radius would make NaN."""

    def needs_magnitude(node: sp.Basic) -> bool:
        is_root = isinstance(node, sp.Pow) and not node.exp.is_integer
        return (is_root or isinstance(node, sp.log)) and node.args[0].has(radius)

    def with_magnitude(node: sp.Expr) -> sp.Expr:
        operand = node.args[0].xreplace({radius: sp.Abs(radius, evaluate=False)})
        return node.func(operand, *node.args[1:], evaluate=False)

    return expr.replace(needs_magnitude, with_magnitude)
