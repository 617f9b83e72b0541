"""Whether the inputs minimise the Hamiltonian.

The gap H(u) − min H, integrated over time, is to first order what the best inputs would save. It
needs no law for them, so it holds on bang-bang and singular arcs alike. The minimum is sought in
two ways: by a proximal Newton step on the derived gradient, and, where H may have several minima,
by a scan over each input's values. A static input obeys only the time integral of the condition.
"""

from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bridge_numerics.evidence.dynamics import Points, Residual
from bridge_numerics.evidence.feasibility import Feasibility, laid_on
from bridge_numerics.evidence.hamiltonian import Hamiltonian
from bridge_numerics.evidence.replay import NO_COSTATE
from bridge_theory.models.inputs import is_affine

# A curvature is found by a difference over this fraction of a move.
_NUDGE = 1e-4
# The scan tries so many values, out to this multiple of an input's radius. They lie evenly up to
# the size that the run uses, or the radius over that multiple, and geometrically beyond it.
_SCANNED_VALUES, _SCANNED_RADII = 48, 32.0
_TINY = np.finfo(float).tiny


class _Input(NamedTuple):
    """An input's `entries` in a control, its bounds, and the `radius` of the moves that count."""

    entries: np.ndarray
    low: float
    high: float
    radius: float

    def set_to(self, values: np.ndarray | float, at: Points) -> Points:
        """The same points with other values of this input."""
        control = at.u.copy()
        control[:, self.entries] = values
        return at._replace(u=control)

    def best_move(
        self, values: np.ndarray, slope: np.ndarray, curvature: np.ndarray, sparsity: np.ndarray
    ) -> np.ndarray:
        """The d within reach that minimises slope·d + curvature·d²/2 + sparsity·|values + d|."""
        curvature = np.maximum(curvature, _TINY)
        move = np.clip(-values, (-slope - sparsity) / curvature, (sparsity - slope) / curvature)
        move = np.clip(move, -self.radius, self.radius)
        return np.clip(move, self.low - values, self.high - values)


class MinimumPrinciple:
    """The conditions on the inputs of a run."""

    def __init__(self, hamiltonian: Hamiltonian, feasibility: Feasibility) -> None:
        self.hamiltonian, self.replay = hamiltonian, feasibility.replay
        self.dynamics = dynamics = hamiltonian.dynamics
        self.model, self.sizes = dynamics.problem.model, feasibility.ranges.inputs
        self.inputs = []
        for entries, size, reach in zip(
            dynamics.input_entries, self.sizes, feasibility.reaches, strict=True
        ):
            low, high = dynamics.control_bounds[:, entries[0]]
            radius = min(max(2 * size, reach), high - low)  # Twice its size reverses an input.
            self.inputs.append(_Input(entries, low, high, radius))

    def gap(self, at: Points) -> Residual:
        """∫ (H − min H) dt over the cost's size, summed over the inputs that vary in time."""
        slopes, gaps = self.hamiltonian.slopes(at), np.zeros(len(at.t))
        low, high = self.hamiltonian.slope_range(at, slopes)
        for k, each in enumerate(self.model.inputs):
            if not each.static:
                gain = self._nearby_gain(k, at, slopes[k], (low[k], high[k]))
                gaps += np.maximum(gain, self._scanned_gain(k, at) if self._is_curved(k) else 0)
        return self.replay.integral(at, gaps / self.replay.cost_size)

    def static_slope(self, at: Points, final: np.ndarray) -> Residual:
        """The cost's slope in the static inputs over the size of its terms, where they may move.

        The points cover every step. `final`, (inputs, sites), is the slope of the terms at the end.
        """
        hamiltonian, worst = self.hamiltonian, 0.0
        slopes = hamiltonian.slopes(at)
        low, high = hamiltonian.slope_range(at, slopes)
        terms = np.abs(slopes) + np.abs(hamiltonian.slopes(at._replace(p=0 * at.p)))
        for k, each in enumerate(self.inputs):
            if not self.model.inputs[k].static:
                continue
            values, sparsity = at.u[:1, each.entries], at.weights @ self._sparsity(k, at)
            limits = (at.weights @ side[k] + final[k] for side in (low, high))
            slope = np.clip(-sparsity * np.sign(values), *limits)
            move = each.best_move(values, slope, 0 * slope, sparsity)
            gain = self._total(k, _descent(values, move, slope, sparsity))
            size = self._total(k, (at.weights @ terms[k] + np.abs(final[k]))[None])
            size = each.radius * size + NO_COSTATE * self.replay.cost_size
            worst = np.maximum(worst, (gain / size)[0])
        return laid_on(float(worst), self.replay.durations)

    def _nearby_gain(
        self, k: int, at: Points, own: np.ndarray, limits: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """What a proximal Newton step of one input gains. Its slope `own` is known within `limits`.

        Sites may be coupled, so the step's length is chosen by the curvature along it. Steepest
        descent is tried too, since a cost on the gradient leaves only smooth moves cheap.
        """
        each, sparsity = self.inputs[k], self._sparsity(k, at)
        values = at.u[:, each.entries]
        slope = np.clip(-sparsity * np.sign(values), *limits)
        if self._is_curved(k):  # Where it has no slope, as √a at zero, the scan alone judges it.
            slope = np.where(np.isfinite(own) | np.isnan(at.p).any(), slope, 0.0)

        def bend(move: np.ndarray) -> np.ndarray:
            nudged = self.hamiltonian.slopes(each.set_to(values + _NUDGE * move, at))[k]
            return np.nan_to_num((nudged - own) / _NUDGE, posinf=0, neginf=0)

        inward = np.where(values + _NUDGE * each.radius > each.high, -1, 1) * self.sizes[k]
        curvatures, gain = [np.abs(bend(inward) / inward)], np.zeros(len(values))
        if self.dynamics.problem.on_grid:
            curvatures.append(np.abs(slope).max(axis=1, keepdims=True) / each.radius)
        for curvature in curvatures:
            move = each.best_move(values, slope, curvature, sparsity) * self._judged(k)
            first = np.maximum(self._total(k, _descent(values, move, slope, sparsity)), 0)
            second = np.abs(self._total(k, move * bend(move)))
            length = np.minimum(1, first / (second + _TINY))
            gain = np.maximum(gain, length * (first - length * second / 2))
        return gain

    def _scanned_gain(self, k: int, at: Points) -> np.ndarray:
        """What the best of many values gains. They are tried at all the sites at once.

        Each site's own part of H proposes a value, and the whole H decides what that gains.
        """
        each, hamiltonian = self.inputs[k], self.hamiltonian
        size, far = max(self.sizes[k], each.radius / _SCANNED_RADII), _SCANNED_RADII * each.radius
        centre = np.clip(0, each.low, each.high)
        first, last = np.clip([-far, far], each.low - centre, each.high - centre) / size
        rungs = np.linspace(np.arcsinh(first), np.arcsinh(last), _SCANNED_VALUES)

        def value(rung: np.ndarray) -> np.ndarray:
            return np.clip(centre + size * np.sinh(rung), each.low, each.high)

        given = self.dynamics.constraints(at.t, at.x, at.u)
        heights = np.array([self._parts(k, each.set_to(a, at), given) for a in value(rungs)])
        place, least = _lowest_vertex(heights)
        better = least < self._parts(k, at, given)
        proposed = value(np.interp(place, np.arange(len(rungs)), rungs))
        other = each.set_to(np.where(better, proposed, at.u[:, each.entries]), at)
        gain = hamiltonian.value(at) - hamiltonian.value(other)
        rates = [self.dynamics.terms(at.t, at.x, u).rate for u in (at.u, other.u)]
        for jump in hamiltonian.jumps(at):
            gain -= np.abs(jump * (rates[0] - rates[1])).sum(axis=1)
        return np.where(self._is_allowed(other, given).all(axis=1) & (gain > 0), gain, 0.0)

    def _parts(self, k: int, at: Points, given: dict[str, np.ndarray]) -> np.ndarray:
        """Each site's part of H, or all of it for a uniform input. It is infinite if forbidden."""
        dynamics, model, hamiltonian = self.dynamics, self.model, self.hamiltonian
        allowed: Any = self._is_allowed(at, given)
        if model.inputs[k].uniform or allowed.shape[1] == 1:
            parts, allowed = hamiltonian.value(at)[:, None], allowed.all(axis=1, keepdims=True)
        else:
            totals = [each for each in model.constraints if each.kind == "total"]
            exprs = [model.running_cost + model.inputs[k].cost, *(each.expr for each in totals)]
            factors = [1.0, *(hamiltonian.constants[each.name].item() for each in totals)]
            costs = np.tensordot(factors, dynamics.at_sites(exprs, at.t, at.x, at.u), 1)
            flows = dynamics.by_site(at.p * dynamics.terms(at.t, at.x, at.u).rate)
            parts = dynamics.site_volumes * costs + flows.sum(axis=0)
        return np.where(allowed & np.isfinite(parts), parts, np.inf)

    def _is_allowed(self, at: Points, given: dict[str, np.ndarray]) -> np.ndarray:
        """Where no path constraint is broken by more than at the run's own, `given` values."""
        allowed = np.ones((len(at.t), self.dynamics.input_entries.shape[1]), bool)
        paths = [each for each in self.model.constraints if each.kind == "path"]
        values = self.dynamics.constraints(at.t, at.x, at.u) if paths else {}
        for each in paths:
            new, old = values[each.name], given[each.name]
            allowed &= abs(new) <= abs(old) if each.is_equality else new <= np.maximum(old, 0)
        return allowed

    def _is_curved(self, k: int) -> bool:
        """Whether an input stands nonlinearly in anything but its own cost, which is convex."""
        model = self.model
        exprs = [*sp.flatten(model.input_rates().values()), model.running_cost]
        exprs += [each.expr for each in model.constraints]
        return not is_affine(exprs, [model.inputs[k].variable])

    def _sparsity(self, k: int, at: Points) -> np.ndarray:
        each = self.model.inputs[k]
        values = self.dynamics.at_sites([each.sparsity], at.t, at.x, at.u)[0]
        if not each.uniform:
            return values
        volumes = self.dynamics.site_volumes
        return np.mean(values * volumes / np.mean(volumes), axis=1, keepdims=True) + 0 * values

    def _judged(self, k: int) -> Any:
        """The sites at which the derived gradient holds, which are not those beside some walls."""
        inside = np.zeros(len(self.dynamics.variables), bool)
        inside[self.dynamics.derived.inside] = True
        return self.model.inputs[k].uniform or self.dynamics.by_site(inside[None]).all(axis=0)

    def _total(self, k: int, values: np.ndarray) -> np.ndarray:
        """The sum over the sites of each row. A uniform input's slope is such a sum already."""
        if self.model.inputs[k].uniform:
            return values[:, 0]
        return np.sum(self.dynamics.site_volumes * values * self._judged(k), axis=1)


def _descent(
    values: np.ndarray, move: np.ndarray, slope: np.ndarray, sparsity: np.ndarray
) -> np.ndarray:
    """How much a `move` lowers slope·a + sparsity·|a|. The slope into a bound may be infinite."""
    return -np.where(move == 0, 0, slope) * move - sparsity * (abs(values + move) - abs(values))


def _lowest_vertex(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fractional index and the height of the least point of curves along the first axis.

    Each local minimum is refined by the parabola through its neighbours.
    """
    before, middle, after = heights[:-2], heights[1:-1], heights[2:]
    bend, shifts, lowest = before - 2 * middle + after, np.zeros(heights.shape), heights.copy()
    dips = (middle <= before) & (middle <= after) & (bend > 0) & np.isfinite(bend)
    shifts[1:-1] = np.where(dips, (before - after) / (2 * bend), 0)
    lowest[1:-1] -= np.where(dips, bend * shifts[1:-1] ** 2 / 2, 0)
    best = lowest.argmin(axis=0)
    return best + np.take_along_axis(shifts, best[None], 0)[0], lowest.min(axis=0)
