"""Sums of Gaussian kernels on a grid.

A Gaussian is a product over the axes, so the field of N particles on an n × n grid is one matrix
product of two (N, n) factors, and costs O(N n) exponentials rather than O(N n²). Walls reflect
and periodic sides wrap, by images, so a particle's mass does not depend on where it is.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.lambdify import Formula, lambdify
from bridge_numerics.problem import Domain
from bridge_theory.derivation.laws import gaussian_kernel

# Beyond this many widths a kernel is under 1e-14 of its peak.
_REACH = 5.7

Factors = list[list[Array]]


class Kernels(eqx.Module):
    """Kernels of one `width` on a domain, with derivatives up to the order that `profile` holds."""

    axes: tuple[Any, ...]
    lower: Any
    periods: Any
    width: Any
    cell_volume: Any
    profile: Formula = eqx.field(static=True)
    images: int = eqx.field(static=True)
    mirrored: bool = eqx.field(static=True)

    def factors(self, positions: Array) -> Factors:
        """For each axis, the kernels and each of their derivatives in z, as (N, cells)."""
        factors = []
        for k, axis in enumerate(self.axes):
            centre, period, images = positions[:, k : k + 1], self.periods[k], []
            for source in (centre, 2 * self.lower[k] - centre)[: 1 + self.mirrored]:
                turns = jnp.floor((axis - source) / period - self.images / 2 + 1)
                nearest = axis - source - period * jax.lax.stop_gradient(turns)
                images += [
                    self.profile.each(nearest - n * period, self.width) for n in range(self.images)
                ]
            factors.append([sum(parts[1:], parts[0]) for parts in zip(*images, strict=True)])
        return factors

    def mesh(self) -> list[Array]:
        """The coordinates, each shaped to broadcast over the grid."""
        return list(jnp.meshgrid(*self.axes, indexing="ij", sparse=True))

    def overlaps(self, factors: Factors, values: Array) -> Array:
        """∫ Kᵢ f for each particle, where `values` holds f on the grid."""
        rest = factors[0][0] @ values.reshape(len(values), -1)
        for factor in factors[1:]:
            rest = jnp.sum(rest.reshape(*factor[0].shape, -1) * factor[0][:, :, None], axis=1)
        return self.cell_volume * rest[:, 0]


def superpose(factors: Factors, amplitudes: Array, orders: tuple[int, ...]) -> Array:
    """Σ aᵢ Kᵢ on the grid, differentiated `orders` times along the axes."""
    *leading, last = (factor[order] for factor, order in zip(factors, orders, strict=True))
    product = amplitudes[:, None]
    for factor in leading:
        product = (product[:, :, None] * factor[:, None, :]).reshape(len(amplitudes), -1)
    return (product.T @ last).reshape([factor[0].shape[1] for factor in factors])


def kernels_on(domain: Domain, width: float, highest_order: int) -> Kernels:
    """Kernels on `domain` whose derivatives are known up to `highest_order`."""
    law, mirrored = gaussian_kernel(), domain.boundary == "no-flux"
    derivatives = [law.expr.diff(law.variables[0], order) for order in range(highest_order + 1)]
    periods = domain.lengths * (1 + mirrored)
    return Kernels(
        axes=tuple(domain.axes()),
        lower=domain.lower,
        periods=periods,
        width=np.float64(width),
        cell_volume=np.float64(domain.cell_volume),
        profile=lambdify(derivatives, *law.variables),
        images=math.ceil(2 * _REACH * width / periods.min()),
        mirrored=mirrored,
    )
