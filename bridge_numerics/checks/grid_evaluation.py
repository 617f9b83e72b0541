"""The derivation's expressions on a grid, by second-order staggered differences in NumPy.

No wall's condition is imposed. Ghost cells mirror the field, which is exact for no flux. Along an
axis with a stated wall they continue it as a parabola, so values on the wall are of second order.

Integrals and divergences take their weight, 2πr or 4πr², from the derivation, and nothing from the
solver's mesh.
"""

from collections.abc import Collection
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.checks.evaluation import Evaluation, Faces
from bridge_numerics.checks.layered import (
    DrivenBy,
    averaged,
    gradient_in_cells,
    with_whole_products,
)
from bridge_numerics.problem import Problem
from bridge_theory.calculus.operators import (
    Convolve,
    Div,
    DomainIntegral,
    Dot,
    Laplacian,
    Named,
    Partial,
    Total,
    WallIntegral,
)
from bridge_theory.hamilton import HamiltonEquations, fluxes_whole

_POINTS_IN_A_CELL = 64


class GridEvaluation(Evaluation):
    """The axes are (states, *grid), with this many `ghosts` beyond each wall.

    The `odd` functions change sign across the axis of a round domain. `level` lists a function, an
    axis and a side at which it is mirrored in any case. A multiplier's equation needs that of its
    costate: a parabola would take the layer that ends a soft target for a flux through the wall.
    """

    def __init__(
        self,
        given: dict[Any, Any],
        symbolic: HamiltonEquations,
        problem: Problem,
        ghosts: int,
        odd: Collection[sp.Expr] = (),
        level: Collection[tuple[sp.Expr, int, int]] = (),
    ) -> None:
        super().__init__(given)
        self.problem, domain = problem, problem.domain
        assert domain is not None
        self.domain, self.space, self.costates = domain, symbolic.system.space, symbolic.costates
        self.in_fluxes = (Named, *symbolic.variables, *symbolic.costates)
        self.ghosts = [0 if periodic else ghosts for periodic in domain.periodic]
        self.stated, self.zero = symbolic.stated_axes, np.zeros((1,) * (1 + len(domain.shape)))
        self.odd, self.level = odd if domain.reaches_axis else (), level
        for axis, ends in zip(self.space.box, domain.bounds, strict=True):
            given |= dict(zip(axis, ends, strict=False))

    def __call__(self, expr: sp.Expr, faces: Faces = frozenset()) -> Any:
        if len(faces) != 1:
            return super().__call__(
                expr if faces else with_whole_products(self.problem, expr), faces
            )
        if (expr, faces) not in self.known:
            plain, (axis,) = super().__call__(expr, faces), faces
            self.known[expr, faces] = averaged(self.problem, expr, axis, self, self.ghosts, plain)
        return self.known[expr, faces]

    def in_cells(self, expr: sp.Expr) -> np.ndarray:
        """`expr` at the centre of every cell."""
        return self._cropped(self(fluxes_whole(expr, self.costates)))

    def leaf(self, node: sp.Expr, faces: Faces) -> Any:
        axes, space = range(len(self.ghosts)), self.space
        if node in space.coordinates:
            k = space.coordinates.index(node)
            return self.domain.lower[k] + self.domain.spacing[k] * self._places(k, faces)
        if isinstance(node, Partial):
            k = space.coordinates.index(node.args[1])
            plain = self._difference(self(node.args[0], faces ^ {k}), k, faces)
            if faces or DrivenBy(node) not in self.given:
                return plain
            return gradient_in_cells(self.problem, node, self, self.ghosts, plain)
        if isinstance(node, Laplacian):
            slopes = (self(Partial(*node.args, space.coordinates[k]), faces ^ {k}) for k in axes)
            return sum(self._divergence(node, slope, k, faces) for k, slope in enumerate(slopes))
        if isinstance(node, Div):
            fluxes = (self._flux(node.args[0], k, faces) for k in axes)
            return sum(self._divergence(node, flux, k, faces) for k, flux in enumerate(fluxes))
        if isinstance(node, Dot):
            products = (sp.Mul(*(space.along(v, k) for v in node.args)) for k in axes)
            return sum(
                self(each, faces) if k in faces else self._mean(self(each, faces | {k}), k, faces)
                for k, each in enumerate(products)
            )
        if isinstance(node, Total | DomainIntegral):
            return self._convolved(sp.S.One, self.in_cells(node.args[isinstance(node, Total)]))
        if faces and (isinstance(node, Convolve | WallIntegral) or np.ndim(self.given[node])):
            return reduce(lambda mean, k: self._mean(mean, k, faces), faces, self(node))
        if isinstance(node, Convolve):
            return self._padded(self._convolved(node.args[0], self.in_cells(node.args[1])))
        if isinstance(node, WallIntegral):
            return self._padded(self._convolved(node.args[0], self._sheet(*node.args[1:])))
        values = self._padded(self.given[node], node)
        return values * np.sign(self._places(0, faces)) if node in self.odd else values

    def _divergence(self, node: sp.Expr, flux: Any, k: int, faces: Faces) -> Any:
        """What the `flux` of `node` along one axis carries out of a cell, over the volume.

        The flux of a radial component need not vanish on the axis. The pole that this makes is
        taken at the point itself, as are the terms like −2v/r² that cancel it.
        """
        if k > 0 or not self.space.geometry.is_round:
            return self._difference(flux, k, faces)
        areas = self._weight(self._places(0, faces ^ {0}))
        pole = 0.0
        if 0 not in faces and node.has(*self.odd):
            on_axis = np.nan_to_num(
                (self.zero + flux + 0 * areas)[:, [self.ghosts[0] - 1]], posinf=0, neginf=0
            )
            flux, pole = flux - on_axis, on_axis * self(self.space.curvature, faces)
        outflow = self._difference(np.where(areas == 0, 0.0, areas * flux), 0, faces)
        return outflow / self._mean_weight(faces) + pole

    def _weight(self, places: Any) -> Any:
        """The weight of the measure, at these distances from the lower side of the first axis."""
        radii = abs(self.domain.lower[0] + self.domain.spacing[0] * places)
        return Evaluation({self.space.coordinates[0]: radii})(self.space.weight)

    def _mean_weight(self, faces: Faces) -> Any:
        """Its mean about each point. Simpson's rule on either half of the cell is exact."""
        middle = self._places(0, faces)
        ends = self._neighbours(self._places(0, faces ^ {0}), 0, faces)
        further = sum(4 * self._weight((middle + end) / 2) + self._weight(end) for end in ends)
        return (2 * self._weight(middle) + further) / 12

    def _cell_weights(self) -> Any:
        """The same in the cells alone. In a box it is 1."""
        if not self.space.geometry.is_round:
            return 1.0
        return self._cropped(self._mean_weight(frozenset()))

    def _flux(self, vector: sp.Expr, k: int, faces: Faces) -> Any:
        """One component, half a cell away. A flux of the model does not cross a no-flux wall."""
        value = self(self.space.along(vector, k), faces ^ {k})
        if not (self.ghosts[k] and vector.has(*self.in_fluxes)) or k in self.stated:
            return value
        places, cells = self._places(k, faces ^ {k}), self.domain.shape[k]
        has_axis = k == 0 and self.domain.reaches_axis
        return np.where(places == cells if has_axis else places % cells == 0, 0.0, value)

    def _sheet(self, density: sp.Expr, x: sp.Symbol, position: sp.Expr) -> np.ndarray:
        """A density on one wall, as a field in the cells along that wall."""
        k = self.space.coordinates.index(x)
        high = position == self.space.box[k].high
        values = self.zero + self(density, frozenset({k}))
        on_wall = self._cropped(values if high else np.roll(values, 1, k + 1))
        cells = self._cropped(self._places(k, frozenset())) // 1
        if k == 0:  # A round wall is larger or smaller than the middle of its cell.
            on_wall = on_wall * self._weight(high * self.domain.shape[0]) / self._cell_weights()
        return np.where(cells == high * cells.max(), on_wall / self.domain.spacing[k], 0.0)

    def _convolved(self, kernel: sp.Expr, values: np.ndarray) -> np.ndarray:
        """∫ K(x − x′) f(x′) dx′. A kernel that jumps or diverges is averaged over each cell."""
        axes, volume = tuple(range(1, values.ndim)), np.prod(self.domain.spacing)
        values = values * self._cell_weights()
        if not kernel.has(*self.space.coordinates):
            return volume * self(kernel) * values.sum(axis=axes, keepdims=True)
        from scipy.signal import fftconvolve  # It takes half a second to import.

        weights = self._kernel(kernel, np.array([-1e-9, 1e-9]))
        if (
            kernel.has(sp.Piecewise, sp.Heaviside, sp.sign)
            or not np.isfinite(
                Evaluation(self.given | dict.fromkeys(self.space.coordinates, 0.0))(kernel)
            ).all()
        ):
            count = round(_POINTS_IN_A_CELL ** (1 / len(axes)))
            weights = self._kernel(kernel, (np.arange(count) + 0.5) / count - 0.5)
        return volume * fftconvolve(weights, values, "valid", axes)

    def _kernel(self, kernel: sp.Expr, offsets: np.ndarray) -> np.ndarray:
        """K's mean over these `offsets` about each displacement between two cells."""
        given = {key: value for key, value in self.given.items() if np.ndim(value) == 0}
        given |= {key: self.given[key] for key in kernel.free_symbols & self.given.keys()}
        total: Any = 0.0
        for shift in np.ndindex((len(offsets),) * len(self.ghosts)):
            for k, (x, n) in enumerate(zip(self.space.coordinates, self.domain.shape, strict=True)):
                apart = np.arange(1 - n, n) + offsets[shift[k]]
                apart = apart if self.ghosts[k] else (apart + n / 2) % n - n / 2
                given[x] = (self.zero + self.domain.spacing[k] * apart).swapaxes(-1, k + 1)
            total += Evaluation(given)(kernel)
        shape = (1, *(2 * n - 1 for n in self.domain.shape))
        return total / len(offsets) ** len(self.ghosts) + np.zeros(shape)

    def _padded(self, values: Any, function: sp.Expr | None = None) -> Any:
        if np.shape(values)[1:] != self.domain.shape:
            return values
        for k, ghosts in enumerate(self.ghosts):
            values = np.moveaxis(values, k + 1, 0)
            if k in self.stated and len(values) > 2:
                for _ in range(2 * ghosts):
                    beyond = 3 * values[-1] - 3 * values[-2] + values[-3]
                    values = np.concatenate([values, [beyond]])[::-1]
                for side, inward in enumerate((values, values[::-1])):
                    is_axis = (k, side) == (0, 0) and self.domain.reaches_axis
                    if is_axis or (function, k, side) in self.level:
                        inward[:ghosts] = inward[ghosts : 2 * ghosts][::-1]
            else:
                values = np.pad(
                    values, [(ghosts, ghosts)] + [(0, 0)] * len(self.ghosts), "symmetric"
                )
            values = np.moveaxis(values, 0, k + 1)
        return values

    def _cropped(self, values: Any) -> np.ndarray:
        values = self.zero + values
        sizes = zip(self.ghosts, values.shape[1:], strict=True)
        values = values[:, *(slice(g, n - g) if n > 1 else slice(1) for g, n in sizes)]
        return np.broadcast_to(values, (len(values), *self.domain.shape))

    def _places(self, k: int, faces: Faces) -> np.ndarray:
        """The distance from the lower side, in cells. A mirrored ghost has that of its image.

        Beyond the axis it is negative.
        """
        n, ghosts = self.domain.shape[k], self.ghosts[k]
        index = np.arange(-ghosts, n + ghosts) + (1 if k in faces else 0.5)
        if k not in self.stated:
            images = n - abs(index % (2 * n) - n) if ghosts else index % n
            index = np.where((index < 0) & (k == 0 and self.domain.reaches_axis), index, images)
        return (self.zero + index).swapaxes(-1, k + 1)

    def _neighbours(self, values: Any, k: int, faces: Faces) -> tuple[Any, Any]:
        """The values half a cell below and above each point of `faces`."""
        values = self.zero + values
        if k in faces:
            return values, np.roll(values, -1, k + 1)
        return np.roll(values, 1, k + 1), values

    def _difference(self, values: Any, k: int, faces: Faces) -> Any:
        return np.subtract(*self._neighbours(values, k, faces)) / -self.domain.spacing[k]

    def _mean(self, values: Any, k: int, faces: Faces) -> Any:
        return np.add(*self._neighbours(values, k, faces)) / 2
