"""The derived costate equation at some draws, term by term, and how far a right one may differ.

That allowance is set for each draw and unknown, from the sizes of the terms there. So a term shows
in any draw that silences the larger ones. On a grid it includes the error of a stencil of second
order, which is measured on a grid of thirds: its cells keep every centre.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.io.shapes import unknown_names
from bridge_numerics.problem import Problem
from bridge_numerics.problem.rasters import regridded
from bridge_numerics.problem.switching import switches
from bridge_numerics.problem.variants import on_another_grid
from bridge_numerics.testing.adjoint.draws import Draws
from bridge_numerics.testing.adjoint.walls import Side, fitted, sides_of
from bridge_numerics.testing.dynamics import Dynamics
from bridge_numerics.verification.diagnosis.causes import FactoredEquations
from bridge_theory.calculus.derivatives import substitute
from bridge_theory.calculus.operators import Differential
from bridge_theory.hamilton import depth

# A stencil may differ from ours by this multiple of our error. A wide one has four times that.
_STENCILS = 4.0
# The rates may differ by this multiple of what rounding the arguments does to ours.
_ROUNDINGS = 30.0
# A term may vanish by cancelling within itself. So this fraction of its usual size counts too.
_USUAL = 0.1


class Term(NamedTuple):
    """One term of the equation of the unknown `row`. `factor` multiplies it."""

    factor: str
    row: int
    expr: sp.Expr
    words: str


class Rates(NamedTuple):
    """At each draw: `right` and `allowed` for each unknown and place, and each term and switch.

    `rounding` is the change of the rates per unit of relative error in the arguments.
    """

    t: np.ndarray
    x: np.ndarray
    p: np.ndarray
    right: np.ndarray
    allowed: np.ndarray
    rounding: np.ndarray
    terms: np.ndarray
    switches: np.ndarray

    def taken(self, index: Any) -> "Rates":
        """Some of the draws."""
        return Rates(*(values[index] for values in self))

    def in_precision(self, epsilon: float) -> "Rates":
        """With the allowance for a function that rounds to `epsilon`."""
        return self._replace(allowed=self.allowed + _ROUNDINGS * epsilon * self.rounding)


def joined(parts: Sequence[Rates]) -> Rates:
    """The draws of all `parts`."""
    return Rates(*map(np.concatenate, zip(*parts, strict=True)))


class CostateEquation:
    """For a landscape or bodies. The places are the bodies."""

    def __init__(self, problem: Problem, rtol: float) -> None:
        self.problem, self.rtol, self.names = problem, rtol, unknown_names(problem)
        self.factored = FactoredEquations(DerivedEquations(problem))
        split, values = (
            self.factored.terms,
            dict(zip(problem.parameter_symbols, problem.parameter_values, strict=True)),
        )
        zeros = {symbol: sp.S.Zero for symbol, value in values.items() if value == 0}
        laws = split.plain.system.laws.labels if problem.model.inputs else {}
        self.terms = [
            Term(
                factor,
                row,
                substitute(x, laws) if laws else x,
                f"{split.shown(x)} in the costate equation of {name}",
            )
            for row, (name, terms) in enumerate(zip(self.names, split.rows["costate"], strict=True))
            for factor, x in terms.items()
            if x.xreplace(zeros) != 0
        ]
        self.rows = (
            np.array([x.row for x in self.terms], int) == np.arange(len(self.names))[:, None]
        )
        partners = set(split.plain.indices[1:])
        found = {zero for term in self.terms for zero in switches(term.expr)}
        self.switches = sorted((x for x in found if not x.free_symbols & partners), key=str)
        self.sides: list[Side] = []
        # The places at which the terms can be told apart, for each unknown.
        self.inner = np.ones((len(self.names), problem.initial.size // len(self.names)), bool)

    def by_unknown(self, flat: np.ndarray, count: int = 0) -> np.ndarray:
        """Flat rates as (draws, unknowns, places), or with another `count` of rows."""
        return flat.reshape(len(flat), -1, count or len(self.names)).swapaxes(1, 2)

    def _values(self, exprs: Sequence[sp.Expr], draws: Draws, factored: Any = None) -> np.ndarray:
        """(draws, expressions, places)."""
        exprs = [*exprs, sp.S.Zero]
        flat = (factored or self.factored).at({}).values(exprs, *draws)
        return self.by_unknown(flat, len(exprs))[:, :-1]

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """From a row for each term to one for each unknown."""
        return np.stack([values[:, own].sum(axis=1) for own in self.rows], axis=1)

    def _sizes(self, terms: np.ndarray) -> np.ndarray:
        return self._summed(np.abs(terms).max(axis=2, keepdims=True))

    def rates(self, draws: Draws, usual: np.ndarray) -> Rates:
        """At those of `draws` where they are finite. `usual` are a few states near the paths."""
        return _finite(self._rates(draws, usual))

    def _rates(self, draws: Draws, usual: np.ndarray) -> Rates:
        exprs, (t, x, p) = [term.expr for term in self.terms], draws
        both = self._values([*exprs, *self.switches], draws)
        terms, signs = both[:, : len(exprs)], both[:, len(exprs) :]
        elsewhere = [self._sizes(self._values(exprs, Draws(t, 0 * x + y, p))) for y in usual]
        sizes = self._sizes(terms) + _USUAL * np.nan_to_num(np.fmin.reduce(elsewhere), posinf=0)
        errors = 1e-9 * np.random.default_rng(0).uniform(-1, 1, (2, *x.shape))
        rounded = self._values(exprs, Draws(t, x * (1 + errors[0]), p * (1 + errors[1])))
        right, rounding = self._summed(terms), self._sizes(rounded - terms) / 1e-9 + sizes
        # An equation with no term at all may still hold the round-off of the others.
        rounding += (rounding == 0) * rounding.max(axis=1, keepdims=True)
        allowed = self.rtol * sizes + np.sqrt(np.finfo(float).tiny) + 0 * right
        branches = np.stack([(signs < 0).any(axis=2), (signs > 0).any(axis=2)], axis=2)
        return Rates(t, x, p, right, allowed, rounding, terms, branches)


class FieldEquation(CostateEquation):
    """Draws are made on the grid `fine`. Beside a stated wall the discretised rates stand in."""

    def __init__(self, problem: Problem, rtol: float) -> None:
        super().__init__(problem, rtol)
        assert problem.domain is not None
        self.grid, derived = problem.domain.shape, self.factored.derived
        thirds = tuple(3 * cells for cells in self.grid)
        self.fine = on_another_grid(problem, thirds, lambda values: regridded(values, thirds))
        self._on_fine = FactoredEquations(DerivedEquations(self.fine))
        self._centres: Any = (..., *[slice(1, None, 3)] * len(self.grid))
        exprs = sp.Tuple(*(term.expr for term in self.terms))
        self.sides = sides_of(problem, reach=max(1, depth(exprs)))
        self._derived = derived.inside.reshape(1, -1, *self.grid)
        self._stated = [x for x in self.sides if not x.inward(self._derived)[0].any()]
        fields = derived.symbolic.variables
        self._holds_slopes = any(x.has(*fields) for x in exprs.atoms(Differential))
        auxiliary = derived.symbolic.system.form.auxiliary
        solved = [x for each in auxiliary for x in (each.field, each.multiplier)]
        self._has_stencil = np.array([x.expr.has(Differential, *solved) for x in self.terms], bool)
        for side in self.sides:
            if self.grid[side.axis] <= max(4 * side.reach, side.reach + 3):
                raise problem.error("domain.shape", "the grid is all wall. Use more cells.")
            for field in range(len(self.names)):
                side._replace(field=field).inward(self.on_grid(self.inner[None]))[
                    : 2 * side.reach
                ] = False
        if self.sides:
            self.coarse_system, self._fine_system = Dynamics(problem), Dynamics(self.fine)
        self.sizes = np.ones((2, len(self.names)))

    def by_unknown(self, flat: np.ndarray, count: int = 0) -> np.ndarray:
        return flat.reshape(len(flat), count or len(self.names), -1)

    def on_grid(self, values: np.ndarray, thirds: bool = False) -> np.ndarray:
        """(draws, rows, *grid)."""
        return values.reshape(len(values), -1, *(n * (3 if thirds else 1) for n in self.grid))

    def at_centres(self, values: np.ndarray) -> np.ndarray:
        """Flat values on the fine grid, at the centres of the problem's own."""
        return self.on_grid(values, thirds=True)[self._centres].reshape(len(values), -1)

    def discretised(self, system: Dynamics, t: np.ndarray, x: np.ndarray, p: np.ndarray) -> Any:
        """ẋ and ṗ with the walls, in the shape of x."""
        flat = (values.reshape(len(t), -1) for values in (x, p))
        return system.hamilton(t, *flat).reshape(2, *x.shape)

    def _meeting_the_walls(self, draws: Draws) -> Draws:
        """A steered wall ties the state's condition to the costate, so that is fitted twice."""
        t, system = draws.t, self._fine_system
        x, p = (self.on_grid(values, thirds=True) for values in draws[1:])

        def costate(p: np.ndarray) -> np.ndarray:
            return fitted(
                self._stated, lambda q: self.discretised(system, t, x, q)[1], p, self.sizes[1]
            )

        p = costate(p)
        if self._holds_slopes:
            x = fitted(
                self._stated, lambda y: self.discretised(system, t, y, p)[0], x, self.sizes[0]
            )
            p = costate(p)
        return Draws(t, x.reshape(len(t), -1), p.reshape(len(t), -1))

    def rates(self, draws: Draws, usual: np.ndarray) -> Rates:
        fine = self._meeting_the_walls(draws) if self._stated else draws
        coarse = Draws(draws.t, self.at_centres(fine.x), self.at_centres(fine.p))
        found = self._rates(coarse, self.at_centres(usual))
        exact = self._values([term.expr for term in self.terms], fine, self._on_fine)
        exact = self.at_centres(exact).reshape(found.terms.shape)
        inner = self.inner[0]
        errors = np.abs(found.terms - exact)[..., inner].max(axis=2, keepdims=True) * 9 / 8
        # Ours may be exact by luck. No stencil need do better than on the longest wave.
        least = (np.pi / min(self.grid)) ** 2 / 12 * self._has_stencil[:, None]
        errors = np.maximum(
            errors, least * np.abs(found.terms[..., inner]).max(axis=2, keepdims=True)
        )
        found = found._replace(allowed=found.allowed + _STENCILS * self._summed(errors))
        return _finite(self._with_walls(found, fine, exact) if self.sides else found)

    def _with_walls(self, found: Rates, fine: Draws, terms: np.ndarray) -> Rates:
        """A wall stencil of second order errs in its own cell by the change from cell to cell."""
        right, allowed = self.on_grid(found.right), self.on_grid(found.allowed)
        errors = 0 * right
        if self._stated:
            exact = self.at_centres(self.discretised(self._fine_system, *fine)[1]).reshape(
                right.shape
            )
            ours = self.discretised(self.coarse_system, *found[:3])[1].reshape(right.shape)
            right = np.where(self._derived, right, exact)
            errors = np.abs(ours - right)
        terms = self.on_grid(terms * self._has_stencil[:, None]) if self.terms else 0 * right
        for side in self.sides:
            layer, axes = 2 * side.reach, (0, *range(2, 1 + len(self.grid)))
            more = _STENCILS * side.inward(errors)[:layer].max(axis=axes, keepdims=True)
            for k in np.flatnonzero(self.rows[side.field]).tolist():
                along = side._replace(field=k).inward(terms)[: layer + 1]
                more += np.abs(np.diff(along, axis=0)).max(axis=axes, keepdims=True)
            side.inward(allowed)[:layer] += more
        shape = found.right.shape
        return found._replace(right=right.reshape(shape), allowed=allowed.reshape(shape))


def _finite(rates: Rates) -> Rates:
    total = rates.right + rates.allowed + rates.rounding
    return rates.taken(np.isfinite(total).all(axis=(1, 2)))
