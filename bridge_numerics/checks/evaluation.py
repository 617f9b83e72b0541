"""The derivation's expressions as NumPy arrays, by code that shares nothing with the solvers.

Every array has the axes (states, bodies, *places), with length 1 wherever it does not vary. The
places are the cells of a grid, or the partners j of body i.
"""

from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_numerics.lambdify import Formula, lambdify
from bridge_numerics.problem import Domain
from bridge_theory.calculus.derivatives import Operator
from bridge_theory.calculus.operators import Div, Dot, Laplacian, Named, Partial, Total
from bridge_theory.derivation.kernel_sums import Overlap, Superposition
from bridge_theory.derivation.laws import gaussian_kernel
from bridge_theory.hamilton import HamiltonEquations, fluxes_whole, leaves_of

Faces = frozenset[int]
_KERNEL_REACH = 6  # Widths. Beyond it a kernel is under 1e-15 of its peak.


class Evaluation:
    """Expressions in the `given` symbols, each computed once. `shape` is that of a full array."""

    def __init__(self, given: dict[sp.Expr, Any], shape: tuple[int, ...], volume: float) -> None:
        self.given, self.shape, self.volume = given, shape, volume
        self.known: dict[Any, Any] = {}

    def __call__(self, expr: sp.Expr, faces: Faces = frozenset()) -> Any:
        """`expr`, on a grid at the upper faces along the axes `faces`."""
        if (expr, faces) not in self.known:
            if isinstance(expr, Named):
                value = self(expr.value, faces)
            elif isinstance(expr, Operator | AppliedUndef | sp.Symbol):
                value = self.leaf(expr, faces)
            else:
                formula, leaves = _pointwise(expr)
                (value,) = formula.each([self(leaf, faces) for leaf in leaves])
            self.known[expr, faces] = value
        return self.known[expr, faces]

    def result(self, expr: sp.Expr) -> Any:
        """`expr`, without any ghost cells."""
        return self(expr)

    def leaf(self, node: sp.Expr, faces: Faces) -> Any:
        """A symbol, a sum or an integral."""
        if not isinstance(node, Total):
            return self.given[node]
        body = np.zeros((1,) * len(self.shape)) + self.result(node.args[1])
        over_partners = len(node.args) > 3 and np.ndim(self.given.get(node.args[3][0], 0)) == 1
        if node.args[0].name.startswith(r"\sum") and not over_partners:
            return body.mean(axis=1, keepdims=True) * self.shape[1]
        places = tuple(range(2, len(self.shape)))
        return body.mean(axis=places, keepdims=True) * np.prod(self.shape[2:]) * self.volume


class KernelEvaluation(Evaluation):
    """Adds sums over Gaussians at `centres`. A wall reflects them; a periodic side wraps them."""

    def __init__(
        self, given: dict[sp.Expr, Any], centres: np.ndarray, domain: Domain, width: float
    ) -> None:
        super().__init__(given, (*centres.shape[:2], *domain.shape), domain.cell_volume)
        self.width, self.images = width, []
        for k, (z, periodic) in enumerate(zip(domain.axes(), _periodic(domain), strict=True)):
            period, low = domain.lengths[k] * (1 if periodic else 2), domain.lower[k]
            turns = int(_KERNEL_REACH * width / period + 0.5)
            offsets = [
                (sign, (z - low - sign * (centres[..., k, None] - low) + period / 2) % period)
                for sign in ((1,) if periodic else (1, -1))
            ]
            shifts = (np.arange(-turns, turns + 1) - 0.5) * period
            self.images.append([(sign, r + shift) for sign, r in offsets for shift in shifts])

    def leaf(self, node: sp.Expr, faces: Faces) -> Any:
        if not isinstance(node, Superposition | Overlap):
            return super().leaf(node, faces)
        states, count, *grid = self.shape
        *leading, last = map(self._factor, range(len(grid)), *node.args[1:])
        inner, rest = self(node.args[0]), np.ones((states, count, 1))
        for factor in leading:
            rest = (rest[..., None] * factor[:, :, None]).reshape(states, count, -1)
        each = (states, count, *[1] * len(grid))
        if isinstance(node, Superposition):
            weighted = rest * np.broadcast_to(inner, each).reshape(states, count, 1)
            return (weighted.swapaxes(1, 2) @ last).reshape(states, 1, *grid)
        density = np.broadcast_to(inner, (states, 1, *grid)).reshape(states, -1, grid[-1])
        return self.volume * np.einsum("sij,sij->si", rest @ density, last).reshape(each)

    def _factor(self, axis: int, by_centre: int, by_place: int) -> np.ndarray:
        """One axis's factor of each kernel, differentiated, as (states, bodies, cells)."""
        key = (axis, int(by_centre), int(by_place))
        if key not in self.known:
            profile = _profile(key[1] + key[2])
            self.known[key] = sum(
                (-sign) ** key[1] * profile.each(r, self.width)[0] for sign, r in self.images[axis]
            )
        return self.known[key]


class GridEvaluation(Evaluation):
    """Adds second-order differences on a staggered grid, with `ghosts` mirrored beyond a wall."""

    def __init__(
        self, given: dict[sp.Expr, Any], derived: HamiltonEquations, domain: Domain, ghosts: int
    ) -> None:
        super().__init__(given, (1, 1, *domain.shape), domain.cell_volume)
        self.domain, self.space, self.costates = domain, derived.system.space, derived.costates
        self.ghosts = [0 if periodic else ghosts for periodic in _periodic(domain)]

    def result(self, expr: sp.Expr) -> Any:
        value = self(fluxes_whole(expr, self.costates))
        sizes = zip(self.ghosts[::-1], np.shape(value)[::-1], strict=False)
        return value[(..., *[slice(g, n - g) if n > 1 else slice(1) for g, n in sizes][::-1])]

    def leaf(self, node: sp.Expr, faces: Faces) -> Any:
        axes, space = range(len(self.ghosts)), self.space
        if node in space.coordinates:
            k = space.coordinates.index(node)
            return self.domain.lower[k] + self.domain.spacing[k] * self._places(k, faces)
        if isinstance(node, Partial):
            k = space.coordinates.index(node.args[1])
            return self._difference(self(node.args[0], faces ^ {k}), k, faces)
        if isinstance(node, Laplacian):
            return sum(self(Partial(Partial(*node.args, x), x), faces) for x in space.coordinates)
        if isinstance(node, Div):
            return sum(self._difference(self._flux(node.args[0], k, faces), k, faces) for k in axes)
        if isinstance(node, Dot):
            products = (sp.Mul(*(space.along(v, k) for v in node.args)) for k in axes)
            return sum(
                self(each, faces) if k in faces else self._mean(self(each, faces | {k}), k, faces)
                for k, each in enumerate(products)
            )
        value = super().leaf(node, faces)
        if np.shape(value)[2:] != self.domain.shape:
            return value
        value = np.pad(value, [(0, 0), (0, 0), *((g, g) for g in self.ghosts)], "symmetric")
        return reduce(lambda mean, k: self._mean(mean, k, faces), faces, value)

    def _flux(self, vector: sp.Expr, k: int, faces: Faces) -> Any:
        """One component, half a cell away. A flux of the model does not cross a wall."""
        value = self(self.space.along(vector, k), faces ^ {k})
        if not (self.ghosts[k] and vector.has(Named, *self.costates)):
            return value
        return np.where(self._places(k, faces ^ {k}) % self.domain.shape[k] == 0, 0.0, value)

    def _places(self, k: int, faces: Faces) -> np.ndarray:
        """The distance from the lower side, in cells. A ghost has that of the cell it mirrors."""
        n, ghosts = self.domain.shape[k], self.ghosts[k]
        index = np.arange(-ghosts, n + ghosts) + (1 if k in faces else 0.5)
        index = n - abs(index % (2 * n) - n) if ghosts else index % n
        return index.reshape(-1, *[1] * (len(self.ghosts) - 1 - k))

    def _neighbours(self, values: Any, k: int, faces: Faces) -> tuple[Any, Any]:
        """The values half a cell below and above each point of `faces`."""
        values = np.zeros((1,) * len(self.shape)) + values
        if k in faces:
            return values, np.roll(values, -1, k + 2)
        return np.roll(values, 1, k + 2), values

    def _difference(self, values: Any, k: int, faces: Faces) -> Any:
        return np.subtract(*self._neighbours(values, k, faces)) / -self.domain.spacing[k]

    def _mean(self, values: Any, k: int, faces: Faces) -> Any:
        return np.add(*self._neighbours(values, k, faces)) / 2


def _periodic(domain: Domain) -> list[bool]:
    return [domain.boundary == "periodic"] * len(domain.shape)


@lru_cache(maxsize=16)
def _profile(order: int) -> Formula:
    law = gaussian_kernel()
    return lambdify([law.expr.diff(law.variables[0], order)], *law.variables, backend="numpy")


@lru_cache(maxsize=4096)
def _pointwise(expr: sp.Expr) -> tuple[Formula, tuple[sp.Expr, ...]]:
    """`expr` as a function of its symbols and its outermost operators."""

    slots = {x: sp.Dummy(real=True) for x in leaves_of(expr)}
    return lambdify([expr.xreplace(slots)], slots.values(), backend="numpy"), tuple(slots)
