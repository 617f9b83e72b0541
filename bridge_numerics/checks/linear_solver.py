"""Solve a derived boundary value problem on the grid, in NumPy and SciPy.

The equations are those that `derive` prints, in the differences of `GridEvaluation`. A wall's
derived condition is a further equation, for a layer of ghost cells. The matrix is read from the
equations' response to impulses, and is tested on a random field. So the colouring of the impulses,
which is all that the solvers share, cannot mislead both.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse
from sympy.core.function import AppliedUndef

from bridge_numerics.checks.auxiliary_problems import LinearProblem
from bridge_numerics.checks.grid_evaluation import GridEvaluation
from bridge_numerics.checks.inverses import (
    Inverse,
    amplitudes,
    bordered_inverse,
    circulant_inverse,
    filtered,
    no_inverse,
)
from bridge_numerics.checks.layered import with_one_flux
from bridge_numerics.discretise.grid.sparsity import Sparsity
from bridge_numerics.problem import Problem
from bridge_numerics.problem.problem import holds_time
from bridge_theory.calculus.operators import Nonlocal
from bridge_theory.hamilton import depth
from bridge_theory.models import FieldModel

Given = dict[Any, Any]

# Impulses of this size drown an equation's source, so its subtraction loses no digits in any units.
_HUGE = 2.0**300
# Two products that differ by under this fraction of their size differ by round-off.
_ROUND_OFF = 1e-10
# A parabola that continues a field into a corner reaches this many cells beyond its stencil.
_EXTRAPOLATED = 4
_VALUES_AT_ONCE = 2**20


class LinearSolver:
    """Solves one `linear` problem on the grid of `problem`.

    `evaluation` makes the evaluation of given values, with a number of ghosts. The unknowns are
    held as (rows, unknowns, *box), in which the box has room for the ghosts that have conditions.
    """

    def __init__(
        self,
        problem: Problem,
        linear: LinearProblem,
        evaluation: Callable[[Given, int], GridEvaluation],
    ) -> None:
        assert problem.domain is not None and isinstance(problem.model, FieldModel)
        pairs = zip(linear.equations, linear.unknowns, strict=True)
        equations, fluxes = zip(*(with_one_flux(problem, *pair) for pair in pairs), strict=True)
        linear = linear._replace(equations=equations)
        self.sharp_fluxes = {key: flux for own in fluxes for key, flux in own.items()}
        self.domain, self.linear, self.evaluation = problem.domain, linear, evaluation
        self.ghosts = 1 + max(map(depth, linear.exprs))
        layers = max((each.layer + 1 for each in linear.conditions), default=0)
        self.margins = [0 if wraps else layers for wraps in self.domain.periodic]
        sides = list(zip(self.domain.shape, self.margins, strict=True))
        self.shape = (len(linear.unknowns), *(n + 2 * margin for n, margin in sides))
        self.cells: Any = tuple(slice(margin, margin + n) for n, margin in sides)
        operator = _operator(linear, problem.model.space)
        fixed = [x for x in problem.model.data if len(problem.data[x.name]) == 1]
        others = operator.atoms(AppliedUndef) - {*linear.unknowns, *fixed}
        self.is_constant = not (others or holds_time(operator))
        self.is_local = not sp.Tuple(*operator.atoms(Nonlocal)).has(*linear.unknowns)
        self.radius = 1
        self._kept: Inverse | None = None

    def solve(self, given: Given, rows: int) -> np.ndarray:
        """The unknowns for so many `rows` of `given` values. They are NaN if none are found."""
        sources = -self._residuals(given, np.zeros((rows, *self.shape)))
        if not self.is_constant:
            inverses = (self._inverse(_row(given, row)) for row in range(rows))
            return np.concatenate([x(sources[[row]]) for row, x in enumerate(inverses)])
        inverse = self._kept or self._inverse(_row(given, 0))
        found = inverse(sources)
        if np.isfinite(found).all():
            self._kept = inverse
        return found

    def _residuals(self, given: Given, values: np.ndarray) -> np.ndarray:
        """Each equation in its cells and each condition in its ghosts. Other places are idle."""
        grid = self.evaluation(given | self.padded(values, self.ghosts), self.ghosts)
        grid.in_fluxes = ()  # No flux is stopped but by a condition.
        found = values.copy()
        for index, equation in enumerate(self.linear.equations):
            found[:, index][:, *self.cells] = grid.in_cells(equation)
        for index, axis, side, layer, expr in self.linear.conditions:
            found[:, index][:, *self._layer(axis, side, layer)] = self._on_wall(
                grid, expr, axis, side
            )
        return found

    def _on_wall(self, grid: GridEvaluation, expr: sp.Expr, axis: int, side: int) -> np.ndarray:
        counts = self.domain.shape
        values = grid(expr, frozenset({axis})) + np.zeros(
            (1, *(counts + 2 * np.array(grid.ghosts)))
        )
        places: Any = [
            slice(ghosts, ghosts + n) for ghosts, n in zip(grid.ghosts, counts, strict=True)
        ]
        below = grid.ghosts[axis] - 1 + side * counts[axis]  # The wall is this cell's upper face.
        places[axis] = slice(below, below + 1)
        return values[:, *places]

    def _layer(self, axis: int, side: int, layer: int) -> Any:
        own = self.cells[axis]
        place = own.stop + layer if side else own.start - 1 - layer
        return (*self.cells[:axis], slice(place, place + 1), *self.cells[axis + 1 :])

    def padded(self, values: np.ndarray, ghosts: int) -> Given:
        """Each unknown with so many `ghosts`, and the `sharp_fluxes` that their gradients drive.

        One with no condition continues a parabola. Beyond an axis each is a mirror image.
        """
        found, known = {}, {each[:4] for each in self.linear.conditions}
        walled = [k for k, wraps in enumerate(self.domain.periodic) if not wraps]
        for index, unknown in enumerate(self.linear.unknowns):
            field = values[:, index][:, *self.cells]
            inner: Any = [slice(None)] * len(self.cells)
            for axis in walled:
                for layer, side in itertools.product(range(ghosts), (0, 1)):
                    is_axis = (axis, side) == (0, 0) and self.domain.reaches_axis
                    beyond = _beyond(field, axis + 1, side, 2 * layer if is_axis else None)
                    if (index, axis, side, layer) in known and not is_axis:
                        beyond[:, *inner] = values[:, index][:, *self._layer(axis, side, layer)]
                    field = np.concatenate([field, beyond] if side else [beyond, field], axis + 1)
                inner[axis] = slice(ghosts, -ghosts)
            found[unknown] = field
        return found | self.sharp_fluxes

    def _times(self, given: Given, values: np.ndarray) -> np.ndarray:
        """The operator's product with each row of `values`, for one row of `given` values."""
        values = values.reshape(-1, *self.shape)
        parts = np.array_split(values, min(len(values), 1 + values.size // _VALUES_AT_ONCE))
        found = (self._residuals(given, _HUGE * np.insert(x, 0, 0.0, axis=0)) for x in parts)
        return np.concatenate([each[1:] - each[0] for each in found]) / _HUGE

    def _inverse(self, given: Given) -> Inverse:
        noise = np.random.default_rng(0).standard_normal(self.shape[1:])
        probes = np.multiply.outer(np.eye(self.shape[0]), noise)
        exact = self._times(given, probes)
        small = _ROUND_OFF * self._sizes(exact)
        null = list(self._null_modes(given, small))
        if self.is_constant and all(self.domain.periodic):
            impulses = np.zeros_like(probes)
            impulses.reshape(*probes.shape[:2], -1)[..., 0] = np.eye(self.shape[0])
            symbol = np.moveaxis(amplitudes(self._times(given, impulses)), (1, 0), (-2, -1))
            if (self._sizes(filtered(symbol, probes) - exact) <= small).all():
                return circulant_inverse(symbol, null)
        for radius, matrix in self._matrices(given) if np.isfinite(exact).all() else ():
            columns, products = (each.reshape(len(probes), -1).T for each in (probes, exact))
            if (abs(matrix @ columns - products) <= _ROUND_OFF * abs(matrix) @ abs(columns)).all():
                self.radius, volumes = radius, np.zeros(self.shape)
                volumes[:, *self.cells] = self.domain.volumes
                return bordered_inverse(matrix, null, volumes)
        return no_inverse

    def _matrices(self, given: Given) -> Iterator[tuple[int, Any]]:
        """The matrix, if no cell acts beyond a radius that widens from the last that was right."""
        if not self.is_local:
            size = int(np.prod(self.shape))
            yield (
                self.radius,
                sparse.csr_array(self._times(given, np.eye(size)).reshape(size, size).T),
            )
            return
        for radius in range(self.radius, 2 * self.ghosts + _EXTRAPOLATED):
            pattern, (rows, columns) = _pattern(self.shape, self.domain.periodic, radius)
            responses = self._times(given, pattern.seeds).reshape(-1, len(pattern.colours))
            values, size = responses[pattern.colours[columns], rows], responses.shape[1]
            matrix = sparse.csr_array((values, (rows, columns)), shape=(size, size))
            matrix.eliminate_zeros()
            yield radius, matrix

    def _null_modes(self, given: Given, small: np.ndarray) -> Iterator[np.ndarray]:
        """The constant in each floating unknown, and each checkerboard that has no effect."""
        sides = zip(self.domain.periodic, self.domain.shape, strict=True)
        choices = [(0, 1) if wraps and n % 2 == 0 else (0,) for wraps, n in sides]
        for index in np.flatnonzero(self.linear.floating):
            for alternates in itertools.product(*choices):
                mode = np.zeros(self.shape)
                mode[index] = (-1.0) ** np.tensordot(alternates, np.indices(self.shape[1:]), 1)
                effect = self._sizes(self._times(given, mode)) if any(alternates) else 0
                if (effect <= small[index]).all():
                    yield mode

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values[:, :, *self.cells]).reshape(*values.shape[:2], -1).max(axis=2)


def _operator(linear: LinearProblem, space: Any) -> sp.Tuple:
    """The terms that hold an unknown."""
    same = {unknown: unknown for unknown in linear.unknowns}
    return sp.Tuple(*(space.change(space.compact(expr), same) for expr in linear.exprs))


@lru_cache(maxsize=16)
def _pattern(shape: tuple[int, ...], periodic: tuple[bool, ...], radius: int) -> Any:
    pattern = Sparsity(shape[0], shape[1:], periodic, radius)
    return pattern, pattern.entries()


def _row(given: Given, row: int) -> Given:
    return {k: x[row : row + 1] if np.ndim(x) and len(x) > 1 else x for k, x in given.items()}


def _beyond(values: np.ndarray, axis: int, side: int, image: int | None) -> np.ndarray:
    """The next layer on one side: the one that lies `image` in from it, or else a parabola's."""

    def layer(inward: int) -> np.ndarray:
        inward = min(inward, values.shape[axis] - 1)
        return values.take([-1 - inward if side else inward], axis)

    return 3 * layer(0) - 3 * layer(1) + layer(2) if image is None else layer(image)
