"""The price of moving a field: the operator A for which the best control adds −AΛ to φ_t.

    A = −∇·(m ∇)/γ_u + 1/(γ_v w)

A rate r beyond the passive one costs ⟨r, A⁻¹r⟩/2. Arrays here are (steps, fields, *grid).
"""

from collections.abc import Callable
from functools import cached_property, lru_cache, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bridge_numerics.discretise.grid.equation import Equation, Gains
from bridge_numerics.discretise.grid.spectrum import Spectrum

# A vacuum conducts this share of the largest mobility, which keeps A's factors finite.
_LEAST_SHARE = 1e-14
_UNKNOWNS_IN_A_FACTOR = 16_384


class Channel(NamedTuple):
    """One control. `gain` maps it, in units in which it costs |c|²/2, to the rate of each field.

    A flux lives on the upper faces of `axis`. `fields` are those that it moves.
    """

    gain: Any
    axis: int | None
    fields: list[int]


def is_price(values: np.ndarray) -> bool:
    """Whether `values` are nowhere negative, and somewhere positive."""
    return bool(np.min(values) >= -1e-12 * np.max(values) and np.max(values) > 0)


class Metric:
    """A on every step. `slack` adds a dear source to each field, for what no control can reach.

    Without any source A annihilates constants, and `solve` is exact for rates of zero mean.
    """

    def __init__(self, equation: Equation, gains: Gains, slack: np.ndarray, steps: int) -> None:
        self.equation, self.gains, self.slack, self.steps = equation, gains, slack, steps
        self.terms, self.spectrum = equation.terms, Spectrum(equation.mesh)
        self.column = (-1, *(1,) * len(equation.mesh.shape))

    @cached_property
    def is_valid(self) -> bool:
        """Whether every control has a price that is not negative."""
        prices = [*self.gains.mobility] * self.terms.flux_control
        prices += [self.gains.weight] * self.terms.reaction_control
        return all(map(is_price, prices))

    @cached_property
    def sources(self) -> np.ndarray:
        """1/(γ_v w), plus the slack."""
        weight = np.maximum(self.gains.weight, _LEAST_SHARE * np.max(self.gains.weight))
        own = 1 / (self.equation.gamma_v * weight) if self.terms.reaction_control else 0 * weight
        return own + self.slack.reshape(self.column)

    @cached_property
    def conductances(self) -> np.ndarray:
        """m/γ_u in each cell, averaged over its upper faces."""
        faces = [self._upper(m, axis) for axis, m in enumerate(self.gains.mobility)]
        walled = np.maximum(sum(face != 0 for face in faces), 1)
        return sum(faces) / walled * self.terms.flux_control / self.equation.gamma_u

    def symbol(self, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """A's value on each mode of each field, from coefficients averaged with `weights`."""
        over = (0, *self.spectrum.axes)
        conductances = self.conductances
        if self.terms.uniform:
            conductances = conductances.max(axis=over, keepdims=True)
        flux, source = (
            np.mean(weights * part, axis=over).reshape(self.column)
            for part in (conductances, self.sources)
        )
        return flux * self.spectrum.stiffness + source

    @cached_property
    def channels(self) -> list[Channel]:
        """The controls, as sparse matrices over all steps."""
        mesh, count = self.equation.mesh, len(self.slack)
        groups = [list(range(count))] if self.terms.shared else [[i] for i in range(count)]
        found = [
            Channel(self._flux_gain(axis, group), axis, group)
            for axis in range(len(mesh.shape) * self.terms.flux_control)
            for group in groups
        ]
        for field in range(count):
            if self.sources[:, field].any():
                select = _stencil(mesh.shape, self.steps, count, field, 0, (1.0, 0.0))
                gain = select.T @ self._diagonal(np.sqrt(self.sources[:, field]))
                found.append(Channel(gain.tocsr(), None, [field]))
        return found

    @cached_property
    def matrix(self) -> Any:
        """A."""
        return reduce(add, (channel.gain @ channel.gain.T for channel in self.channels)).tocsc()

    def apply(self, costate: np.ndarray) -> np.ndarray:
        """A times `costate`."""
        if not self.terms.flux_control:
            return self.sources * costate
        if self.terms.uniform:
            return self.spectrum.backward(self.symbol() * self.spectrum.forward(costate))
        return (self.matrix @ costate.ravel()).reshape(costate.shape)

    @cached_property
    def solve(self) -> Callable[[np.ndarray], np.ndarray]:
        """The function r → A⁻¹r."""
        if not self.terms.flux_control:
            prices = 1 / self.sources
            return lambda rate: rate * prices
        if self.terms.uniform:
            spectrum, symbol = self.spectrum, self.symbol()
            inverse = np.divide(1, symbol, out=np.zeros_like(symbol), where=symbol > 0)
            return lambda rate: spectrum.backward(spectrum.forward(rate) * inverse)
        return self._factored()

    def seepage(self, costate: np.ndarray) -> float:
        """The summed rate that `costate` drives through faces with no mobility, by their floor."""
        mesh, total = self.equation.mesh, 0.0
        if self.terms.uniform or not self.terms.flux_control:
            return total
        for axis, faces in enumerate(self.gains.mobility):
            mobility = self._upper(faces, axis)
            floor = self._floor(mobility, axis) * (mobility <= 0)
            jumps = np.abs(np.roll(costate, -1, 2 + axis) - costate)
            total += np.sum(floor * jumps) / (self.equation.gamma_u * mesh.spacing[axis] ** 2)
        return float(total)

    def _floor(self, mobility: np.ndarray, axis: int) -> np.ndarray:
        mesh = self.equation.mesh
        floor = np.full(mesh.shape, _LEAST_SHARE * mobility.max())
        floor[(slice(None),) * axis + (-1,)] *= mesh.periodic
        return floor * ~np.reshape(self.terms.carried, self.column)

    def _factored(self) -> Callable[[np.ndarray], np.ndarray]:
        diagonal = self.matrix.diagonal().reshape(self.steps, len(self.slack), -1)
        ground = np.zeros_like(diagonal)
        if not self.sources.any():
            strongest = diagonal.argmax(axis=2, keepdims=True)
            np.put_along_axis(ground, strongest, diagonal.max(axis=2, keepdims=True), axis=2)
        matrix = (self.matrix + sparse.diags_array(ground.ravel())).tocsc()
        size = diagonal[0].size * max(1, _UNKNOWNS_IN_A_FACTOR // diagonal[0].size)
        spans = [slice(start, start + size) for start in range(0, diagonal.size, size)]
        options = {"SymmetricMode": True}
        factors = [
            (span, splu(matrix[span, span], "MMD_AT_PLUS_A", 0.0, 1, 4, options)) for span in spans
        ]
        return lambda rate: np.concatenate(
            [factor.solve(rate.ravel()[span]) for span, factor in factors]
        ).reshape(rate.shape)

    def _flux_gain(self, axis: int, group: list[int]) -> Any:
        mesh, count = self.equation.mesh, len(self.slack)
        mobility = np.maximum(self._upper(self.gains.mobility[axis], axis), 0)
        mobility = mobility + self._floor(mobility, axis)
        total = self.equation.gamma_u * mobility[:, group].sum(axis=1)
        unit = np.divide(1, np.sqrt(total), out=np.zeros_like(total), where=total > 0)
        parts = []
        for field in group:
            if self.terms.carried[field]:
                taps, factor = (-0.5, -0.5), self._upper(self.gains.slope[axis], axis)[:, field]
            else:
                taps, factor = (-1.0, 1.0), mobility[:, field] / mesh.spacing[axis]
            stencil = _stencil(mesh.shape, self.steps, count, field, axis, taps)
            parts.append(stencil.T @ self._diagonal(factor * unit))
        return reduce(add, parts).tocsr()

    def _diagonal(self, values: np.ndarray) -> Any:
        shape = (self.steps, *self.equation.mesh.shape)
        return sparse.diags_array(np.broadcast_to(values, shape).ravel())

    @staticmethod
    def _upper(faces: np.ndarray, axis: int) -> np.ndarray:
        return faces[(slice(None),) * (2 + axis) + (slice(1, None),)]


@lru_cache(maxsize=16)
def _stencil(
    shape: tuple[int, ...], steps: int, count: int, field: int, axis: int, taps: tuple[float, float]
) -> Any:
    """The matrix that combines each cell of one field with the next along `axis`."""
    index = np.arange(steps * count * np.prod(shape)).reshape(steps, count, *shape)[:, field]
    columns = np.stack([index, np.roll(index, -1, 1 + axis)], axis=-1).ravel()
    starts = np.arange(0, columns.size + 1, 2)
    matrix = sparse.csr_array(
        (np.tile(taps, index.size), columns, starts), shape=(index.size, count * index.size)
    )
    matrix.eliminate_zeros()
    return matrix
