"""The user's own points or bodies: derivatives there, and the test functions of the weak form.

Derivatives are by finite differences of high order (Fornberg's weights), on any spacing. They are
local, so a NaN, which marks an unknown value, spoils only its neighbours.
Arrays are (times, *shape), and have length 1 along any axis on which they are constant.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from bridge_numerics.checks.evaluation import BodyEvaluation, Evaluation, Faces
from bridge_numerics.problem import Domain
from bridge_theory.calculus.operators import (
    Convolve,
    Div,
    DomainIntegral,
    Dot,
    Laplacian,
    Partial,
    Total,
    WallIntegral,
)
from bridge_theory.calculus.variation import VectorCalculus

Evaluate = Callable[[sp.Expr], np.ndarray]

# Test functions along an axis, by the number of axes. Each spans at least a few points.
_TESTS, _POINTS_PER_TEST = {1: 16, 2: 7, 3: 4}, 2


def bumps(points: np.ndarray, widths: np.ndarray, count: int) -> np.ndarray:
    """Overlapping test functions cos⁴, a row each, as weights that sum to 1.

    They vanish at both ends, where schemes differ most, and are narrow where the points are dense.
    """
    count = max(1, min(count, len(points) // _POINTS_PER_TEST - 3))
    index = (np.arange(len(points)) + 0.5) / len(points) * (count + 3)
    apart = np.clip(index - np.arange(2, count + 2)[:, None], -2, 2)
    weights = widths * np.cos(np.pi * apart / 4) ** 4
    return weights / weights.sum(axis=1, keepdims=True)


def along(matrix: Any, values: np.ndarray, axis: int) -> np.ndarray:
    """`matrix` applied to one axis of `values`."""
    lines = np.moveaxis(values, axis, 0)
    found = matrix @ lines.reshape(len(lines), -1)
    return np.moveaxis(found.reshape(-1, *lines.shape[1:]), 0, axis)


class Axis:
    """The `points` between the `bounds`. A stencil holds `width` of them."""

    def __init__(
        self, points: np.ndarray, bounds: Sequence[float], periodic: bool, width: int
    ) -> None:
        self.points, self.bounds, self.periodic = points, bounds, periodic
        self.length, self.width = bounds[1] - bounds[0], min(width, len(points))
        seam = (points[0] + points[-1] - self.length) / 2
        low, high = (seam, seam + self.length) if periodic else bounds
        self.cells = np.diff([low, *(points[1:] + points[:-1]) / 2, high])
        self.spacing = np.gradient(points)
        self.derivative = cache(lambda order: self.stencil(points, order))

    def stencil(self, at: np.ndarray, order: int) -> sparse.csr_array:
        """The matrix that takes values at the points to a derivative `at` other places."""
        count, width, points = len(self.points), self.width, self.points
        if self.periodic:
            points = np.concatenate([points - self.length, points, points + self.length])
        first = np.clip(np.searchsorted(points, at) - width // 2, 0, len(points) - width)
        columns = first[:, None] + np.arange(width)
        offsets = points[columns] - at[:, None]
        scale = np.ptp(offsets, axis=1, keepdims=True) / 2
        powers = (offsets / scale)[:, None] ** np.arange(width)[:, None]
        weights = np.linalg.inv(powers)[..., order] * math.factorial(order) / scale**order
        starts = width * np.arange(len(at) + 1)
        return sparse.csr_array(
            (weights.ravel(), columns.ravel() % count, starts), (len(at), count)
        )

    def apart(self) -> np.ndarray:
        """The displacement between any two points, to the nearest image."""
        gaps = self.points[:, None] - self.points
        return (gaps + self.length / 2) % self.length - self.length / 2 if self.periodic else gaps


class Bodies:
    """`count` bodies, whose sums run over the `indices`. A landscape is one body."""

    axes: Sequence[Axis] = ()

    def __init__(self, count: int, indices: tuple[sp.Symbol, ...]) -> None:
        self.shape, self.indices = (count,), indices

    def evaluation(self, given: dict[Any, Any]) -> Evaluate:
        """The values of expressions in the `given` variables."""
        spare = (1,) * (len(self.indices) - 1)
        named = {
            key.func if key.args else key: np.reshape(x, np.shape(x) + spare) if np.ndim(x) else x
            for key, x in given.items()
        }
        evaluation = BodyEvaluation(named, self.indices, self.shape[0])

        def evaluate(expr: sp.Expr) -> np.ndarray:
            values = np.zeros((1, 1, *spare)) + evaluation(expr)
            return values.reshape(values.shape[:2])

        return evaluate

    def tested(self, values: np.ndarray) -> np.ndarray:
        """Each body is its own test function."""
        return values


class Mesh:
    """A product of `axes`, on which the `space`'s operators act."""

    def __init__(self, axes: Sequence[Axis], space: VectorCalculus, domain: Domain) -> None:
        self.axes, self.space, self.shape = axes, space, tuple(len(x.points) for x in axes)
        self.geometry = domain.geometry
        self.sides = reduce(np.multiply.outer, (x.cells for x in axes))
        self.volumes = self.sides * self.weight(axes[0].points)[0]
        self.fixed: dict[Any, Any] = {
            x: self.spread(axes[k].points, k) for k, x in enumerate(space.coordinates)
        }
        for names, ends in zip(space.box, domain.bounds, strict=True):
            self.fixed |= dict(zip(names, ends, strict=False))
        self._tests = [bumps(x.points, x.cells, _TESTS[min(len(axes), 3)]) for x in axes]

    def spread(self, values: np.ndarray, k: int) -> np.ndarray:
        """One value for each point of the axis k, as an array."""
        return values.reshape(1, *(-1 if n == k else 1 for n in range(len(self.axes))))

    def weight(self, radii: np.ndarray) -> np.ndarray:
        """The factor 1, 2πr or 4πr² in the element of volume, at these places on the first axis."""
        return self.spread(float(self.geometry.full_angle) * radii**self.geometry.angles, 0)

    def spreading(self, flux: np.ndarray) -> np.ndarray | float:
        """The part aF/r of the divergence of a radial `flux`. On the axis it is a ∂F/∂r."""
        if not self.geometry.is_round:
            return 0.0
        r = self.spread(self.axes[0].points, 0)
        ratio = np.where(r > 0, flux / np.where(r > 0, r, 1.0), self.derivative(flux, 0))
        return self.geometry.angles * ratio

    def evaluation(self, given: dict[Any, Any]) -> Evaluate:
        """The values of expressions in the `given` fields."""
        evaluation = _MeshEvaluation(self.fixed | given, self)
        return lambda expr: evaluation.zero + evaluation(expr)

    def tested(self, values: np.ndarray) -> np.ndarray:
        """The integral against each test function, along every axis but that across a wall."""
        for k, tests in enumerate(self._tests):
            if values.shape[k + 1] > 1:
                values = along(tests, values, k + 1)
        return values

    def derivative(self, values: np.ndarray, k: int, order: int = 1) -> np.ndarray:
        """Along the axis k."""
        if values.shape[k + 1] == 1:
            return 0 * values
        return along(self.axes[k].derivative(order), values, k + 1)

    def trace(self, values: np.ndarray, k: int, side: int) -> np.ndarray:
        """The values on one wall."""
        axis = self.axes[k]
        if values.shape[k + 1] == 1:
            return values
        return along(axis.stencil(np.array([axis.bounds[side]]), 0), values, k + 1)

    def potential(self, gradient: Sequence[np.ndarray]) -> np.ndarray:
        """A field with this gradient, by least squares along one axis after another."""
        total: Any = 0.0
        for k, (part, inverse) in enumerate(zip(gradient, self._integrals, strict=True)):
            mean = part.mean(axis=tuple(range(1, k + 1)), keepdims=True)
            total = total + along(inverse, mean, k + 1)
        return total

    @cached_property
    def _integrals(self) -> list[np.ndarray]:
        return [np.linalg.pinv(x.derivative(1).toarray(), 1e-9) for x in self.axes]


class _MeshEvaluation(Evaluation):
    def __init__(self, given: dict[Any, Any], mesh: Mesh) -> None:
        super().__init__(given)
        self.mesh, self.zero = mesh, np.zeros((1,) * (1 + len(mesh.shape)))

    def leaf(self, node: sp.Expr, faces: Faces) -> Any:
        mesh, space, axes = self.mesh, self.mesh.space, range(len(self.mesh.axes))
        if isinstance(node, Partial):
            return self._derivative(node.args[0], space.coordinates.index(node.args[1]))
        if isinstance(node, Laplacian):
            plain = sum(self._derivative(node.args[0], k, 2) for k in axes)
            return plain + mesh.spreading(self._derivative(node.args[0], 0))
        if isinstance(node, Div):
            plain = sum(self._derivative(space.along(node.args[0], k), k) for k in axes)
            return plain + mesh.spreading(self.zero + self(space.along(node.args[0], 0)))
        if isinstance(node, Dot):
            return sum(self(sp.Mul(*(space.along(v, k) for v in node.args))) for k in axes)
        if isinstance(node, Total | DomainIntegral):
            body = node.args[1] if isinstance(node, Total) else node.args[0]
            return self._convolved(sp.S.One, mesh.volumes * (self.zero + self(body)))
        if isinstance(node, Convolve):
            return self._convolved(node.args[0], mesh.volumes * (self.zero + self(node.args[1])))
        if isinstance(node, WallIntegral):
            kernel, density, x, position = node.args
            k = space.coordinates.index(x)
            side, cells = int(position == space.box[k].high), mesh.axes[k].cells
            radii = np.array([mesh.axes[0].bounds[side]]) if k == 0 else mesh.axes[0].points
            sheet = mesh.spread(np.eye(len(cells))[-side] / cells, k) * mesh.sides
            sheet = sheet * mesh.weight(radii)
            return self._convolved(kernel, sheet * mesh.trace(self.zero + self(density), k, side))
        return self.given[node]

    def _derivative(self, expr: sp.Expr, k: int, order: int = 1) -> np.ndarray:
        return self.mesh.derivative(self.zero + self(expr), k, order)

    def _convolved(self, kernel: sp.Expr, masses: np.ndarray) -> np.ndarray:
        """Σ K(x − x′) masses(x′), by the dense matrix. A kernel that changes in time gives NaN."""
        mesh, count = self.mesh, len(self.mesh.axes)
        if not kernel.has(*mesh.space.coordinates):
            return self(kernel) * masses.sum(axis=tuple(range(1, count + 1)), keepdims=True)
        given = {key: np.nan if np.ndim(x) else x for key, x in self.given.items()}
        for k, (x, axis) in enumerate(zip(mesh.space.coordinates, mesh.axes, strict=True)):
            others = [n for n in range(2 * count) if n % count != k]
            given[x] = np.expand_dims(axis.apart(), others)
        matrix = np.broadcast_to(Evaluation(given)(kernel), 2 * mesh.shape)
        rows = masses.reshape(len(masses), -1)
        return (rows @ matrix.reshape(rows.shape[1], -1).T).reshape(masses.shape)
