"""Solve a batch of two-point problems ż = F(t, z) by Gauss collocation and Newton's method.

For Hamilton's equations these are the optimality conditions of the cost and the dynamics under
Gauss's own discretisation (Hager). With s stages, the mesh values and the cost are of order 2s.
The first half of z is the state, and the second its costate.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from bridge_theory.checking.analyses.quadrature import gauss_rule, legendre_rule

STAGES = (6, 8)  # Two solutions. Their difference bounds the error of the second.
# The fastest rate times an element's length. Six stages then err by about 1e-9.
_LONGEST_ELEMENT = 2.0
# Equal elements: enough for a smooth forcing, and at most.
_FEWEST_ELEMENTS, _MOST_ELEMENTS = 4, 16
# Halvings of the first and the last element, for the layers of a stiff problem.
_MOST_HALVINGS = 10
# Newton steps. From a fair start it needs about six.
_MOST_STEPS = 12
# The equations are solved at this fraction of their terms.
_SOLVED = 1e-13


class System(Protocol):
    """Problems whose arrays have the problem first, then any times, then the components."""

    horizons: np.ndarray
    initial: np.ndarray

    def flow(self, times: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F and its Jacobian."""

    def final(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What vanishes at the horizon, and its Jacobian."""


class Extremals(NamedTuple):
    """z at the `edges` of the elements, and at the `times` that integrate with `weights`.

    The edges are fractions of the horizon. A problem that was not solved has NaN. The costate of
    an unknown that no control reaches is not determined, and then no solution `is_unique`.
    """

    edges: np.ndarray
    at_edges: np.ndarray
    times: np.ndarray
    weights: np.ndarray
    at_times: np.ndarray
    is_unique: bool


def mesh(stiffness: float, refinement: int = 1) -> np.ndarray:
    """The edges for a problem whose fastest rate times its horizon is `stiffness`."""
    needed = max(stiffness / _LONGEST_ELEMENT, _FEWEST_ELEMENTS)
    count = math.ceil(min(needed, _MOST_ELEMENTS))
    halvings = min(max(math.ceil(math.log2(needed / count)), 0), _MOST_HALVINGS)
    count *= refinement
    layer = 0.5 ** np.arange(1, halvings + 1) / count
    return np.unique([*np.linspace(0, 1, count + 1), *layer, *(1 - layer)])


def fastest_rate(jacobians: np.ndarray) -> np.ndarray:
    """The spectral radius, which does not depend on the units of the components."""
    return abs(np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))).max(axis=-1)


def solve(system: System, edges: np.ndarray, stages: int, guess: np.ndarray) -> Extremals:
    """Newton's method, from a `guess` of z at the `edges`."""
    fractions, weights = gauss_rule(edges, stages)
    nodes, final_weights = legendre_rule(stages)
    count, size = len(guess), guess.shape[-1]
    times, steps = np.outer(system.horizons, fractions), np.outer(system.horizons, np.diff(edges))
    tableau = np.vstack([integration_matrix(stages), final_weights]) * steps[..., None, None]
    outer = guess.copy()
    inner = outer[:, :-1, None] + np.diff(outer, axis=1)[:, :, None] * nodes[:, None]
    floor, is_unique = np.zeros((count, 1, 1, size)), True
    for step in range(_MOST_STEPS + 1):
        rates, slopes = system.flow(times, inner.reshape(count, -1, size))
        rates, slopes = rates.reshape(inner.shape), slopes.reshape(*inner.shape, size)
        reached = np.concatenate([inner, outer[:, 1:, None]], axis=2)
        residual = reached - outer[:, :-1, None] - tableau @ rates
        terms = abs(reached) + abs(tableau) @ (
            abs(rates) + (abs(slopes) @ abs(inner)[..., None])[..., 0]
        )
        terms = terms.max(axis=(1, 2), keepdims=True)
        if step == 1:  # A component that should vanish holds the round-off of the first step.
            floor = terms * math.sqrt(_SOLVED)
        miss, miss_slopes = system.final(outer[:, -1])
        miss_terms = (abs(miss_slopes) @ (terms + floor)[:, 0, 0, :, None])[..., 0]
        is_solved = (abs(residual) <= _SOLVED * (terms + floor)).all(axis=(1, 2, 3))
        is_solved &= (abs(miss) <= _SOLVED * miss_terms).all(axis=1)
        is_open = (
            ~is_solved & np.isfinite(terms).all(axis=(1, 2, 3)) & np.isfinite(miss).all(axis=1)
        )
        if not is_open.any() or step == _MOST_STEPS:
            break
        ends = outer[:, 0, : size // 2] - system.initial, miss, miss_slopes
        parts = [x[is_open] for x in (tableau, slopes, residual, *ends)]
        try:
            changes = _newton_step(np.linalg.solve, *parts)
        except np.linalg.LinAlgError:
            changes, is_unique = _newton_step(_least_solutions, *parts), False
        outer[is_open] += changes[0]
        inner[is_open] += changes[1]
    outer[~is_solved], inner[~is_solved] = np.nan, np.nan
    inner = inner.reshape(count, -1, size)
    return Extremals(edges, outer, times, np.outer(system.horizons, weights), inner, is_unique)


def _newton_step(
    solved: Callable[[np.ndarray, np.ndarray], np.ndarray],
    tableau: np.ndarray,
    slopes: np.ndarray,
    residual: np.ndarray,
    start: np.ndarray,
    miss: np.ndarray,
    miss_slopes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The changes at the edges and at the stages, which are first eliminated in each element."""
    count, elements, stages, size, _ = slopes.shape
    half, unit, inside = size // 2, np.eye(size), stages * size
    coupling = tableau[:, :, :, None, :, None] * np.swapaxes(slopes, 2, 3)[:, :, None]
    coupling = coupling.reshape(count, elements, inside + size, inside)
    copies = np.broadcast_to(np.tile(unit, (stages, 1)), (count, elements, inside, size))
    right = np.concatenate([copies, -residual[:, :, :-1].reshape(count, elements, inside, 1)], -1)
    response = solved(np.eye(inside) - coupling[:, :, :inside], right)
    across = coupling[:, :, inside:] @ response
    matrix = np.zeros((count, elements + 1, size, elements + 1, size), slopes.dtype)
    for k in range(elements):
        matrix[:, k, :, k], matrix[:, k, :, k + 1] = -unit - across[:, k, :, :-1], unit
    matrix[:, -1, :half, 0], matrix[:, -1, half:, -1] = unit[:half], miss_slopes
    jumps = (across[..., -1] - residual[:, :, -1]).reshape(count, -1)
    whole = np.concatenate([jumps, -start, -miss], axis=1)[..., None]
    outer = solved(matrix.reshape(count, whole.shape[1], -1), whole).reshape(count, -1, size)
    inner = (response[..., :-1] @ outer[:, :-1, :, None])[..., 0] + response[..., -1]
    return outer, inner.reshape(count, elements, stages, size)


def _least_solutions(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A batch of linear solves, by least squares for a singular one."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        if matrices.ndim > 2:
            return np.array(list(map(_least_solutions, matrices, right)))
        if not np.isfinite(matrices).all():
            return right * np.nan
        return np.linalg.lstsq(matrices, right)[0]


@functools.cache
def integration_matrix(stages: int) -> np.ndarray:
    """Butcher's matrix: the integral from 0 to each node of the polynomial through the nodes."""
    legendre, nodes = np.polynomial.legendre, 2 * legendre_rule(stages)[0] - 1
    primitives = legendre.legval(nodes, legendre.legint(np.eye(stages), lbnd=-1)).T / 2
    return primitives @ np.linalg.inv(legendre.legvander(nodes, stages - 1))
