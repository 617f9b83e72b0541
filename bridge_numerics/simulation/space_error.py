"""The error in space of a simulation, from a second grid by Richardson's method.

If the error is C Δxᵖ, and the second grid has r times the cells along each axis, the error is the
difference of the two results over |1 − r⁻ᵖ|. Two grids cannot measure p. It is taken as two where
the state is smooth, one at most beside an edge, and less at a front that the grid cannot hold.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bridge_numerics.discretise.grid.advection import advection_of
from bridge_numerics.discretise.grid.layer_search import cells_beside_layers, coarseness_between
from bridge_numerics.discretise.grid.resolution import coarseness
from bridge_numerics.discretise.grid.transfer import Transfer, transfer
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.problem import Domain, Problem, variants
from bridge_numerics.runs import RunData
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel


@dataclass(frozen=True)
class Settings:
    """The numbers of the estimate."""

    # The grid does not resolve a state that errs by this fraction of its range. It is the fraction
    # of its cost at which a bridge warns.
    unresolved: float = 0.05
    # For that warning a range counts as at least this fraction of the range of the whole path.
    least_range: float = 0.1
    # A state is flat if its range is under so many tolerances of the path's range.
    flat: float = 100.0
    # A field that never changes by this fraction of its size is measured by that fraction.
    constant: float = 1e-6
    # A finer grid is used if it needs at most so many values times steps, a few seconds' work.
    affordable: float = 1e8
    # It is three times finer, and not twice, only if that needs at most this fraction of the work.
    cheap: float = 0.1
    # A stiff step, with its linear solves, costs about so many explicit ones.
    stiff_step: float = 20.0
    # An axis with fewer cells than this cannot be halved and still hold a pattern.
    fewest_to_halve: int = 16
    # A profile with this mean of sin²(kΔx/2) is a jump or noise. A lone jump has one half.
    sharp: float = 0.3
    # The order at a front. Central differences smear one over Δx^⅔.
    front_order: float = 2 / 3


SETTINGS = Settings()


class _NotEstimatedError(Exception):
    """No second grid can be used. The message says why."""


class _Comparison(NamedTuple):
    """The estimated error and the range of each declared field, at each time: (times, fields)."""

    errors: np.ndarray
    ranges: np.ndarray
    path_ranges: np.ndarray


def with_space_error(
    run: RunData, rerun: Callable[[Problem], np.ndarray], shown: np.ndarray, rtol: float
) -> RunData:
    """`run` with `space_error`. It warns if the state is not resolved at one of the `shown` times.

    `rerun` gives the path of the same simulation of a problem on another grid.
    """
    try:
        errors, ranges, path_ranges = _compared(run, rerun)
    except _NotEstimatedError as error:
        warnings.warn(f"the error in space was not estimated: {error}", SolveWarning, stacklevel=4)
        return replace(run, details={**run.details, "space_error": np.array(math.nan)})
    ranges = np.where(ranges > SETTINGS.flat * min(rtol, 1e-4) * path_ranges, ranges, path_ranges)
    fractions = errors / np.maximum(ranges, SETTINGS.least_range * path_ranges)
    fractions = np.where(np.isin(run.t, shown[1:]), fractions.max(axis=1), 0)
    if (worst := fractions.max()) > SETTINGS.unresolved:
        amount = f"about {worst:.0%} of" if worst < 1 else "more than"
        warnings.warn(
            f"the grid does not resolve this simulation: at t = {run.t[fractions.argmax()]:.4g} "
            f"the state errs by {amount} its range. {_remedy(run.problem)}",
            SolveWarning,
            stacklevel=4,
        )
    final = np.max(errors[-1] / ranges[-1])
    return replace(run, details={**run.details, "space_error": np.array(final)})


def _remedy(problem: Problem) -> str:
    assert isinstance(problem.model, FieldModel)
    if problem.advection == "limited" or not advection_of(problem.model):
        return "Refine domain.shape."
    return 'Refine domain.shape. If a front leaves ripples, set advection = "limited" in [domain].'


def _compared(run: RunData, rerun: Callable[[Problem], np.ndarray]) -> _Comparison:
    problem, model, domain = run.problem, run.problem.model, run.problem.domain
    assert isinstance(model, FieldModel) and domain is not None
    ratio, own = _ratio(run), run.state.reshape(len(run.t), *problem.start.values.shape)
    shape = tuple(math.ceil(ratio * cells) for cells in domain.shape)
    try:
        other = _on_grid(problem, replace(domain, shape=shape))
        path = rerun(other).reshape(*own.shape[:2], *shape)
    except (SolveError, InputError) as error:
        raise _NotEstimatedError(
            f"on {' × '.join(map(str, shape))} cells the simulation fails, so do not trust it on "
            f"this grid either. There, {error}"
        ) from None
    assert other.domain is not None
    if ratio > 1:
        coarser, differences = problem, own - transfer(other.domain, domain)(path)
    else:
        coarser, differences = other, transfer(domain, other.domain)(own) - path
    # Interpolation across a layer errs, and is needed unless the centres coincide.
    comparable = ~cells_beside_layers(coarser) | (ratio == 3)
    differences = np.abs(differences[..., comparable]).max(axis=-1)
    errors = differences / np.abs(1 - ratio ** -_orders(problem, own))
    values = own.reshape(*own.shape[:2], -1)
    floor = SETTINGS.constant * np.abs(values).max(axis=(0, 2)) + np.finfo(float).tiny
    found = (errors, np.ptp(values, axis=2), np.maximum(np.ptp(values, axis=(0, 2)), floor))
    groups = [list(map(model.fields.index, x.components)) for x in model.declared(model.fields)]
    return _Comparison(*(np.stack([x[..., k].max(axis=-1) for k in groups], -1) for x in found))


def _ratio(run: RunData) -> float:
    """Three is best, since every cell centre is then one of the finer grid's too."""
    problem, domain = run.problem, run.problem.domain
    assert domain is not None
    steps = run.details["explicit_steps"] + SETTINGS.stiff_step * run.details["stiff_steps"]
    for ratio, most in ((3, SETTINGS.cheap * SETTINGS.affordable), (2, SETTINGS.affordable)):
        if steps * problem.start.values.size * ratio ** (len(domain.shape) + 1) <= most:
            return ratio
    arrays = [*problem.data.values()]
    arrays += (
        [] if variants.has_formulas_as_ends(_without_target(problem)) else [problem.start.values]
    )
    if any(map(_is_sharp, arrays)) or min(domain.shape) < SETTINGS.fewest_to_halve:
        raise _NotEstimatedError(
            "a finer grid would take long, and a coarser one cannot hold this problem's noise, "
            "data or shortest axis. Compare with a finer domain.shape yourself, or switch the "
            "estimate off."
        )
    return 0.5


def _on_grid(problem: Problem, domain: Domain) -> Problem:
    """An edge of the initial state keeps its true place, which the centres may have missed."""
    assert problem.domain is not None
    interpolated = partial(_without_overshoot, transfer(problem.domain, domain))
    other = variants.on_another_grid(_without_target(problem), domain.shape, interpolated)
    if problem.free_initial.any():
        other = replace(
            other, start=other.start._replace(values=interpolated(problem.start.values))
        )
    elif variants.has_edges_in_its_ends(other):
        other = variants.with_cell_means(other)[0]
    return replace(other, advection=problem.advection)


def _without_target(problem: Problem) -> Problem:
    """The path does not depend on it, and it may be an array that fits only one grid."""
    keys = {"states.target": None, "control.terminal_weight": None, "control.terminal_cost": 0}
    return replace(problem, document=problem.document.overridden(keys), end=None)


def _without_overshoot(moved: Transfer, fields: np.ndarray) -> np.ndarray:
    return np.stack(
        [moved(x).clip(x.min(), x.max()) if _is_sharp(x[None]) else moved(x) for x in fields]
    )


def _is_sharp(fields: np.ndarray) -> bool:
    return coarseness(fields) > SETTINGS.sharp


def _orders(problem: Problem, path: np.ndarray) -> np.ndarray:
    """The order of each field at each time."""
    beside = cells_beside_layers(problem)
    sharpness = np.array(
        [[coarseness_between(beside, field[None]) for field in state] for state in path]
    )
    orders = np.interp(sharpness, [0, SETTINGS.sharp], [2, SETTINGS.front_order])
    return np.minimum(orders, 1) if variants.has_edges(_without_target(problem)) else orders
