"""(K ∗ f)(x) = ∫ K(x − x′) f(x′) dx′ over the box, by the midpoint rule and the FFT.

Along a periodic axis x − x′ is the displacement to the nearest image. Between walls f is padded
with zeros. A kernel that jumps, or is singular at the origin, is averaged over each cell.
"""

from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array
from scipy.fft import next_fast_len

from bridge_numerics.discretise.grid.mesh import Margin, Mesh
from bridge_numerics.lambdify import lambdify
from bridge_theory.models.symbols import TIME

# Points along each axis in the mean over a cell, by dimension. They are even, to miss the origin.
_SUBCELLS = {1: 64, 2: 6, 3: 2}


def kernel_values(kernel: sp.Expr, mesh: Mesh, t: Array, margin: Margin) -> Array:
    """K at the displacements of a circular convolution that reaches the centres of `margin`."""
    count = _SUBCELLS[len(margin)] if _is_rough(kernel, mesh.coordinates) else 1
    places = []
    for axis, (cells, extra, wraps) in enumerate(zip(mesh.shape, margin, mesh.wraps, strict=True)):
        reach = cells // 2 if wraps else cells - 1 + extra // 2
        apart = np.add.outer(np.arange(-reach, reach + 1), (np.arange(count) + 0.5) / count - 0.5)
        if wraps and count > 1:
            apart = (apart + cells / 2) % cells - cells / 2
        places.append(
            mesh.spacing[axis] * apart.reshape(-1, count, *(1, 1) * (len(margin) - 1 - axis))
        )
    formula = lambdify([kernel], TIME, mesh.coordinates, mesh.symbols)
    values = formula(t, places, mesh.parameters)[0].mean(axis=tuple(range(1, 2 * len(margin), 2)))
    for axis, (cells, wraps) in enumerate(zip(mesh.shape, mesh.wraps, strict=True)):
        values = jnp.moveaxis(values, axis, 0)
        reach = len(values) // 2
        if wraps and cells % 2 == 0:  # The two images at half a period are equally near.
            values = values[:-1].at[0].set((values[0] + values[-1]) / 2)
        length = cells if wraps else next_fast_len(len(values), real=True)
        values = jnp.pad(values, [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1))
        values = jnp.moveaxis(jnp.roll(values, -reach, 0), 0, axis)
    return values


def convolved(kernel: Array, values: Array, mesh: Mesh, margin: Margin) -> Array:
    """The convolution of `kernel_values` with `values` at the cell centres."""
    axes = tuple(range(values.ndim))
    shifted = jnp.pad(values, [(extra // 2, 0) for extra in margin])
    modes = jnp.fft.rfftn(kernel) * jnp.fft.rfftn(shifted, kernel.shape, axes)
    inside: Any = tuple(slice(points) for points in np.add(mesh.shape, margin))
    return jnp.prod(mesh.spacing) * jnp.fft.irfftn(modes, kernel.shape, axes)[inside]


@lru_cache(maxsize=256)
def _is_rough(kernel: sp.Expr, coordinates: tuple[sp.Symbol, ...]) -> bool:
    if kernel.has(sp.Piecewise, sp.Heaviside, sp.sign):
        return True
    others = tuple(sp.ordered(kernel.free_symbols - set(coordinates)))
    formula = lambdify([kernel], coordinates, others, backend="numpy")
    generic = 1 + np.sin(1 + np.arange(len(others))) / 9
    with np.errstate(all="ignore"):
        return not np.isfinite(formula([0.0] * len(coordinates), generic)).all()
