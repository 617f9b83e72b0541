"""What a path must respect: conserved masses, and the range in which the mobility is positive."""

import numpy as np
import sympy as sp

from bridge_numerics.discretise.grid.conservation import conserved_fields
from bridge_numerics.discretise.grid.equation import VACUUM, Control
from bridge_numerics.discretise.grid.terms import Terms
from bridge_numerics.discretise.region import Region
from bridge_numerics.lambdify import lambdify_law
from bridge_numerics.problem import Domain, Problem
from bridge_theory.models import FieldModel

# Masses may differ by this share of ∫|φ|, as the quadratures of two equal masses do.
MASS_TOLERANCE = 1e-3
# On a large background that could be all of the change asked for, so this share of it binds too.
_CHANGE_TOLERANCE = 2e-2
_ROUND_OFF = 1e-9


def region_of(problem: Problem, terms: Terms) -> Region:
    """The problem's region. It refuses end states that no control could join."""
    model = problem.model
    assert isinstance(model, FieldModel) and problem.domain is not None
    count = len(model.fields)
    conserved = conserved_fields(problem, terms) & ~problem.free_initial.reshape(count, -1).any(1)
    moving = terms.flux_control or any(velocity != 0 for velocity in terms.velocity)
    weights = {
        "mobility": terms.mobility * moving,
        "reaction_weight": terms.weight * terms.reaction_control,
    }
    bounds = np.array([_bounds(problem, index, weights) for index in range(len(conserved))])
    for index in _held_at_the_end(problem, conserved):
        _require_equal_mass(problem, index)
    volumes = problem.domain.flat_volumes()
    return Region(conserved, bounds[:, 0], bounds[:, 1], volumes / np.mean(volumes))


def doubts_of_the_masses(problem: Problem, region: Region) -> list[str]:
    """A warning for each target whose mass is the initial one only in the continuum."""
    model, domain, end, found = problem.model, problem.domain, problem.end, list[str]()
    if not (isinstance(model, FieldModel) and problem.on_grid and domain and end):
        return found
    for index in _held_at_the_end(problem, region.conserved):
        first, last = problem.start.values[index], end.values[index]
        if abs(domain.integral(last - first)) > _mass_slack(domain, first, last):
            found.append(
                f"on this grid {model.fields[index].func} has mass {domain.integral(last):.6g} at "
                f"the target and {domain.integral(first):.6g} initially. The difference is the "
                "error of the sum over the cells. The run keeps the initial mass, and misses the "
                "target by that much. Refine domain.shape."
            )
    return found


def require_weights(problem: Problem, terms: Terms, weights: Control) -> None:
    """Refuse a mobility or a weight that fails whatever the fields are. Time comes first."""
    assert isinstance(problem.model, FieldModel)
    assert problem.domain is not None
    # A flux's weight in a vacuum, with room for the sum over the fields that share the flux.
    empty = 2 * len(terms.mobility) * VACUUM * problem.gamma_u * problem.domain.volumes.max()
    for key, exprs, parts, zero in (
        ("mobility", terms.mobility, weights.flux, empty),
        ("reaction_weight", terms.weight, [] if weights.source is None else [weights.source], 0.0),
    ):
        fixed = not sp.Tuple(*exprs).has(*problem.model.all_fields)
        if fixed and not all(w.min() >= -1e-12 * w.max() and w.max() > zero for w in parts):
            raise problem.error(
                f"model.{key}",
                "is negative or undefined somewhere, or is zero everywhere, so the control has no "
                "least cost. Make it positive over the domain and the horizon.",
            )


def _bounds(
    problem: Problem, index: int, weights: dict[str, tuple[sp.Expr, ...]]
) -> tuple[float, float]:
    """The nearest values, either side of the end states, at which a weight vanishes."""
    assert isinstance(problem.model, FieldModel)
    field, value = problem.model.fields[index], sp.Dummy(real=True)
    ends = {"initial": problem.start.values[index]}
    if (problem.exact_target or problem.pinned[index].any()) and problem.end is not None:
        ends["target"] = problem.end.values[index]
    low, high = min(map(np.min, ends.values())), max(map(np.max, ends.values()))
    margin = _ROUND_OFF * max(abs(low), abs(high))
    numbers = dict(
        zip(problem.parameter_symbols, map(sp.Float, problem.parameter_values), strict=True)
    )
    lower, upper = -np.inf, np.inf
    for key, exprs in weights.items():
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
        weights = lambdify_law(law, "numpy")(state)
    bad = ~(weights >= -_ROUND_OFF * np.nanmax(np.abs(weights), initial=0))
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


def _missed_mass(domain: Domain, values: np.ndarray) -> float:
    """The error of the sum over rings or shells, Δr² (∫ w′ φ′ dr + [w φ′]) / 24 for the weight w.

    It is there even for a Gaussian, whose sum in a box is exact to many digits.
    """
    if not domain.geometry.is_round:
        return 0.0
    volumes, steps = domain.volumes, np.diff(values, axis=0)
    on_walls = volumes[-1] * steps[-1] - volumes[0] * steps[0]
    return float(np.sum(np.diff(volumes, axis=0) * steps) + np.sum(on_walls)) / 24


def _mass_slack(domain: Domain, first: np.ndarray, last: np.ndarray) -> float:
    """Masses that differ by no more than this count as equal."""
    mass = domain.integral
    size, change = max(mass(np.abs(first)), mass(np.abs(last))), mass(np.abs(last - first))
    return float(min(MASS_TOLERANCE * size, _CHANGE_TOLERANCE * change) + _ROUND_OFF * size)


def _held_at_the_end(problem: Problem, conserved: np.ndarray) -> list[int]:
    """The `conserved` fields that must meet their target in every cell."""
    return np.flatnonzero(conserved & problem.pinned.reshape(len(conserved), -1).all(1)).tolist()


def _require_equal_mass(problem: Problem, index: int) -> None:
    assert isinstance(problem.model, FieldModel) and problem.end and problem.domain
    first, last = problem.start.values[index], problem.end.values[index]
    mass, mean = problem.domain.integral, problem.domain.mean(first)
    slack = _mass_slack(problem.domain, first, last)
    lacking = mass(last - first)
    if min(abs(lacking), abs(lacking + _missed_mass(problem.domain, last - first))) > slack:
        raise problem.error(
            "states.target",
            f"{problem.model.fields[index].func} has mass {mass(last):.6g} here and "
            f"{mass(first):.6g} initially, but its flux control conserves mass. Give "
            f'both the same mass (a mean of {mean:.6g}), add "reaction" to model.controls, '
            "or set control.terminal_weight for a soft target.",
        )
