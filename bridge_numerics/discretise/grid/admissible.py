"""What a path must respect: conserved masses, and the range in which the mobility is positive."""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from bridge_numerics.discretise.grid.conservation import conserved_fields
from bridge_numerics.discretise.grid.equation import Terms
from bridge_numerics.lambdify import lambdify_law
from bridge_numerics.problem import Problem
from bridge_theory.models import FieldModel

# Masses may differ by this share of ∫|φ|, as the quadratures of two equal masses do.
MASS_TOLERANCE = 1e-3
# On a large background that could be all of the change asked for, so this share of it binds too.
_CHANGE_TOLERANCE = 2e-2
_ROUND_OFF = 1e-9
# One step may use up at most this share of the distance to a bound.
_BOLDEST = 0.9


@dataclass(frozen=True)
class Region:
    """For each field, whether its mass is `conserved`, and its bounds, which may be infinite."""

    conserved: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def walls(self) -> list[tuple[int, float, float]]:
        """Each finite bound, as (field, sign, level) with sign · (φ − level) ≥ 0."""
        return [
            (field, sign, float(level))
            for sign, levels in ((1.0, self.lower), (-1.0, self.upper))
            for field, level in enumerate(levels)
            if np.isfinite(level)
        ]

    def gaps(self, nodes: np.ndarray) -> list[np.ndarray]:
        """The distances of `nodes`, (nodes, fields, *grid), from each wall."""
        return [sign * (nodes[:, field] - level) for field, sign, level in self.walls]

    def shares(self, nodes: np.ndarray) -> np.ndarray:
        """Weights that sum to one over each conserved field, largest where there is most room."""
        shares, axes = np.zeros_like(nodes), tuple(range(1, nodes.ndim - 1))
        for field in np.flatnonzero(self.conserved):
            room = np.minimum(
                nodes[:, field] - self.lower[field], self.upper[field] - nodes[:, field]
            )
            room = np.where(np.isfinite(room) & room.any(axis=axes, keepdims=True), room, 1.0)
            shares[:, field] = room / room.sum(axis=axes, keepdims=True)
        return shares

    def moved(self, nodes: np.ndarray, change: np.ndarray, start: np.ndarray) -> np.ndarray:
        """`nodes` + `change`, stopped short of the walls, with the masses of the state `start`."""
        result = nodes + change
        for (field, sign, level), gap in zip(self.walls, self.gaps(nodes), strict=True):
            kept = np.maximum(sign * (result[:, field] - level), (1 - _BOLDEST) * gap)
            result[:, field] = level + sign * kept
        return self.with_mass(result, start)

    def with_mass(self, nodes: np.ndarray, start: np.ndarray) -> np.ndarray:
        """`nodes` with the conserved masses of `start`, restored where there is most room."""
        if not self.conserved.any():
            return nodes
        return nodes + self.shares(nodes) * (masses(start[None]) - masses(nodes))

    def inside(self, path: np.ndarray, share: np.ndarray) -> np.ndarray:
        """`path`, with each node of a bounded field blended by its `share` with a flat state."""
        path, share = path.copy(), share.reshape(-1, *(1,) * (path.ndim - 2))
        for field in {field for field, _, _ in self.walls}:
            values = np.clip(path[:, field], self.lower[field], self.upper[field])
            flat = values.mean()
            for own, sign, level in self.walls:
                if own == field and flat == level:
                    flat += sign * min(1.0, (self.upper[field] - self.lower[field]) / 2)
            path[:, field] = values + share * (flat - values)
        return path


def masses(nodes: np.ndarray) -> np.ndarray:
    """The sum over the grid of each field at each node, shaped to broadcast."""
    return nodes.sum(axis=tuple(range(2, nodes.ndim)), keepdims=True)


def region_of(problem: Problem, terms: Terms) -> Region:
    """The problem's region. It refuses end states that no control could join."""
    model = problem.model
    assert isinstance(model, FieldModel)
    conserved = conserved_fields(problem, terms)
    moving = terms.flux_control or any(velocity != 0 for velocity in terms.velocity)
    prices = {
        "mobility": terms.mobility * moving,
        "reaction_weight": terms.weight * terms.reaction_control,
    }
    bounds = np.array([_bounds(problem, index, prices) for index in range(len(conserved))])
    if problem.exact_target:
        for index in np.flatnonzero(conserved):
            _require_equal_mass(problem, int(index))
    return Region(conserved, bounds[:, 0], bounds[:, 1])


def _bounds(
    problem: Problem, index: int, prices: dict[str, tuple[sp.Expr, ...]]
) -> tuple[float, float]:
    """The nearest values, either side of the end states, at which a price vanishes."""
    assert isinstance(problem.model, FieldModel)
    field, value = problem.model.fields[index], sp.Dummy(real=True)
    ends = {"initial": problem.start.values[index]}
    if problem.exact_target and problem.end is not None:
        ends["target"] = problem.end.values[index]
    low, high = min(map(np.min, ends.values())), max(map(np.max, ends.values()))
    margin = _ROUND_OFF * max(abs(low), abs(high))
    numbers = dict(
        zip(problem.parameter_symbols, map(sp.Float, problem.parameter_values), strict=True)
    )
    lower, upper = -np.inf, np.inf
    for key, exprs in prices.items():
        for expr in (expr for expr in exprs if expr.has(field)):
            law = sp.factor_terms(expr.xreplace({field: value} | numbers))
            others, law = law.as_independent(value, as_Add=False)
            if law.free_symbols != {value}:
                continue
            law *= -1 if others.is_negative else 1
            for name, state in ends.items():
                _require_positive(
                    problem, f"states.{name}", key, field, sp.Lambda(value, law), state
                )
            roots = _roots(law, value)
            below = [root for root in roots if root <= low + margin]
            lower = max([lower, *below])
            upper = min([upper, *(r for r in roots if r >= high - margin and r not in below)])
    return lower, upper


def _roots(law: sp.Expr, value: sp.Symbol) -> list[float]:
    roots = [level for level in (-1.0, 0.0, 1.0) if law.subs(value, level).is_zero]
    for factor in sp.Mul.make_args(law):
        base, power = factor.as_base_exp()
        if power.is_positive and base.is_polynomial(value):
            exact = sp.Poly(sp.nsimplify(base, rational=True), value)
            roots += [float(root) for root in exact.real_roots()]
    return roots


def _require_positive(
    problem: Problem, place: str, key: str, field: sp.Expr, law: sp.Lambda, state: np.ndarray
) -> None:
    with np.errstate(all="ignore"):
        prices = lambdify_law(law, "numpy")(state)
    bad = ~(prices >= -_ROUND_OFF * np.nanmax(np.abs(prices), initial=0))
    if bad.any():
        assert problem.domain is not None
        cell = np.unravel_index(np.argmax(np.where(bad, np.abs(state), -1)), state.shape)
        where = ", ".join(
            f"{x} = {axis[i]:.4g}"
            for x, axis, i in zip(
                problem.model.coordinates, problem.domain.axes(), cell, strict=True
            )
        )
        raise problem.error(
            place,
            f"{field.func} is {state[cell]:.4g} at {where}, where model.{key} is negative or "
            "undefined, as it is for a negative density. No control can reach or leave such a "
            f"state. Keep the pattern where the {key} is zero or more, or change the {key}.",
        )


def _require_equal_mass(problem: Problem, index: int) -> None:
    assert isinstance(problem.model, FieldModel) and problem.end and problem.domain
    first, last = problem.start.values[index], problem.end.values[index]
    size, change = max(np.abs(first).sum(), np.abs(last).sum()), np.abs(last - first).sum()
    slack = min(MASS_TOLERANCE * size, _CHANGE_TOLERANCE * change) + _ROUND_OFF * size
    if abs(first.sum() - last.sum()) > slack:
        volume = problem.domain.cell_volume
        raise problem.error(
            "states.target",
            f"{problem.model.fields[index].func} has mass {volume * last.sum():.6g} here and "
            f"{volume * first.sum():.6g} initially, but flux control conserves mass. Give both the "
            f'same mass (a mean of {first.mean():.6g}), add "reaction" to model.controls, or set '
            "control.terminal_weight for a soft target.",
        )
