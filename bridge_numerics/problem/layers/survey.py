"""A problem's formulas of the place, sampled along parallel lines of its grid."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.lambdify import lambdify
from bridge_numerics.problem.layers.coefficients import Coefficients, landmarks_of
from bridge_numerics.problem.layers.lines import (
    Nodes,
    Pieces,
    Sampler,
    are_sharp,
    cut_at_zeros,
    refined,
)
from bridge_numerics.problem.problem import Problem, holds_time
from bridge_theory.hamilton import leaves_of
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME

# A formula that holds the time is sampled at these fractions of the horizon. They are uneven, so
# that a periodic one does not vanish at them all.
_TIMES = np.array([0.0, 0.237, 0.519, 0.773, 1.0])
# It only keeps the resistance of a perfect insulator finite, in any units.
LEAST_CONDUCTANCE = 1e-60
# A value under this fraction of a typical one is zero but for round-off.
_ROUND_OFF = 1e-12


class Survey:
    """Lines along `axis` through the `origins`, (axes, lines), counted in cells.

    Each reaches half a cell to either side, unless a wall ends it.
    """

    def __init__(
        self, problem: Problem, coefficients: Coefficients, origins: np.ndarray, axis: int
    ) -> None:
        assert problem.domain is not None and isinstance(problem.model, FieldModel)
        self.problem, self.model, self.domain = problem, problem.model, problem.domain
        self.coefficients, self.origins, self.axis = coefficients, origins, axis
        self.formulas = (coefficients.given, *coefficients.others, *coefficients.switches)
        self.count, centres = origins.shape[1], origins[axis]
        low, high = np.full((2, self.count), [[-0.5], [0.5]])
        if not self.domain.periodic[axis]:
            low = np.maximum(low, -centres)
            high = np.minimum(high, self.domain.shape[axis] - centres)
        self.lines = Pieces(np.arange(self.count), low, high)

    def places(self, line: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The points at these offsets, within the box."""
        places, cells = self.origins[:, line], np.array(self.domain.shape)[:, None]
        places[self.axis] += offset
        return np.where(np.array(self.domain.periodic)[:, None], places % cells, places)

    def cells(self, places: np.ndarray) -> np.ndarray:
        """The flat index of the cell that holds each place."""
        return np.ravel_multi_index(tuple(places.astype(int)), self.domain.shape, "clip")

    def values(
        self, formulas: tuple[sp.Expr, ...], places: np.ndarray, cells: np.ndarray, times: Any
    ) -> np.ndarray:
        """`formulas` at these fractions of the horizon, as (formulas × times, places).

        Data is read in the `cells`.
        """
        problem, slots = self.problem, {x: sp.Symbol(f"datum {x.name}") for x in self.model.data}
        groups = (TIME, self.model.coordinates, list(slots.values()), problem.parameter_symbols)
        # The derived equations, which the checks evaluate, hold the weights of the controls.
        slots |= {GAMMA_U: sp.Float(problem.gamma_u), GAMMA_V: sp.Float(problem.gamma_v)}
        formula = lambdify([x.xreplace(slots) for x in formulas], *groups, backend="numpy")
        frames = problem.data_at(problem.horizon * times)
        data = [frames[x.name].reshape(len(times), -1)[:, cells] for x in self.model.data]
        points = self.domain.lower[:, None] + self.domain.spacing[:, None] * places
        with np.errstate(all="ignore"):
            found = formula(
                problem.horizon * times[:, None], points, data, problem.parameter_values
            )
        return found.reshape(len(formulas) * len(times), -1)

    def sampler(self, formulas: tuple[sp.Expr, ...], times: Any = None) -> Sampler:
        """`formulas` along the lines."""

        def sample(line: np.ndarray, offset: np.ndarray) -> np.ndarray:
            places = self.places(line, offset)
            chosen = self.times if times is None else times
            return self.values(formulas, places, self.cells(places), chosen)

        return sample

    @cached_property
    def times(self) -> np.ndarray:
        """The fractions of the horizon at which the formulas are sampled."""
        whole = sp.Tuple(*self.formulas)
        frames = [len(self.problem.data[x.name]) for x in self.model.data if whole.has(x)]
        return _TIMES if holds_time(whole) or max(frames, default=1) > 1 else _TIMES[:1]

    @cached_property
    def pieces(self) -> Pieces:
        """The lines, cut at their middle and wherever a formula may have a narrow feature."""
        return cut_at_zeros(self.lines.divided(2), self._landmarks())

    @cached_property
    def sharp(self) -> np.ndarray:
        """Whether a formula is far from a polynomial along each line. Data is held fixed."""
        own_cells = self.cells(self.origins)
        formulas = tuple(without_power_laws(self.problem, each) for each in self.formulas)

        def sample(line: np.ndarray, offset: np.ndarray) -> np.ndarray:
            return self.values(formulas, self.places(line, offset), own_cells[line], self.times)

        if self.model.coordinates[self.axis] not in leaves_of(sp.Tuple(*formulas)):
            return np.zeros(self.count, bool)
        is_conductance = np.repeat(np.arange(len(self.formulas)) == 0, len(self.times))
        with np.errstate(all="ignore"):
            return are_sharp(self.lines, self.pieces, sample, is_conductance)

    def nodes(self, chosen: np.ndarray) -> tuple[Nodes, bool]:
        """A quadrature of the `chosen` lines, and whether it resolves them."""
        sample = self.sampler(self.formulas)

        def integrands(line: np.ndarray, offset: np.ndarray) -> np.ndarray:
            values = np.abs(sample(line, offset))
            return np.vstack([values, resistances(values[: len(self.times)])])

        if not chosen.any():
            return self.lines.where(chosen).nodes(), True
        with np.errstate(all="ignore"):
            return refined(self.pieces.where(chosen[self.pieces.line]), integrands, self.count)

    def _landmarks(self) -> Iterator[Sampler]:
        for landmark in landmarks_of(self.model, self.formulas):
            if landmark.has(self.model.coordinates[self.axis]):
                for time in self.times if holds_time(landmark) else self.times[:1]:
                    yield self.sampler((landmark,), np.array([time]))


def without_power_laws(problem: Problem, formula: sp.Expr) -> sp.Expr:
    """`formula` with 1 for each factor or term that is a power of the distance from a wall.

    A pole such as 1/r is as steep on every grid, and is no layer.
    """
    if formula.is_Add or formula.is_Mul:
        return formula.func(*(without_power_laws(problem, each) for each in formula.args))
    if not (formula.is_Pow or isinstance(formula, sp.log | sp.cot | sp.csc)):
        return formula
    base, domain = formula.args[0], problem.domain
    if not all(isinstance(each, sp.sin | sp.cos) for each in base.atoms(sp.Function)):
        return formula
    assert domain is not None
    values = map(sp.Float, problem.parameter_values)
    base = base.xreplace(dict(zip(problem.parameter_symbols, values, strict=True)))
    for x, (low, high) in zip(problem.model.coordinates, domain.bounds, strict=True):
        if base.free_symbols == {x}:
            *ends, inside = (
                abs(base.evalf(subs={x: at})) for at in (low, high, (2 * low + high) / 3)
            )
            if any(end.is_finite and end <= _ROUND_OFF * inside for end in ends):
                return sp.S.One
    return formula


def resistances(conductances: np.ndarray) -> np.ndarray:
    """1/|a|."""
    return 1 / np.maximum(np.abs(conductances), LEAST_CONDUCTANCE)
