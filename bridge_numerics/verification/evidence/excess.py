"""The excess cost: that of the further control which a path's departure from the optimum needs.

A departure δ that is small may still be costly, if it zigzags. It needs the further velocity
r = δ̇ − Jδ, which costs rᵀA⁻¹r/2 per unit time, where A = GW⁻¹Gᵀ is the response of the controls.
Between two samples no path is cheaper than the straight one, so r is taken on the user's steps.
A is never inverted: one preconditioned step of steepest descent on Aq = r gives a lower bound,
which is exact if each variable has its own control.
"""

from functools import cached_property

import numpy as np

from bridge_numerics.verification.arrays import interpolated, largest, middles, spread_rows
from bridge_numerics.verification.evidence.control_comparison import tolerance
from bridge_numerics.verification.evidence.distance import OTHER_SCHEME
from bridge_numerics.verification.evidence.findings import Evidence
from bridge_numerics.verification.reference.departure import Departure
from bridge_numerics.verification.reference.reference import Reference
from bridge_numerics.verification.subject.resolution import wall_layer
from bridge_numerics.verification.subject.space import Minimum

NAME = "excess cost"
# Tikhonov's regularisation of A, as a fraction of its diagonal. Without it, a velocity that the
# controls can hardly give would seem to cost without limit. It lowers the result by a tenth.
_REGULARISATION = 0.05
# A is probed by a costate that moves the path by this fraction of a unit. That is well above
# round-off, and seldom takes an input across its bound.
_PROBE = 1e-3
# The probe's size is corrected so many times at most, and by this factor if nothing is seen.
_MOST_PROBES, _UNSEEN = 4, 1e12
# An optimum has no control to speak of under this fraction of the cost of moving by one unit.
_NO_EFFORT = 1e-8
# The reference need not settle the root of the excess to under this fraction of its tolerance.
_SETTLED = 0.5
# An excess of this many tolerances is no pass, even if the grids and the reference may cause it.
_MOST_EXCUSED = 10.0
# The steps that are examined hold at most so many values, and are at least so many.
_MOST_VALUES, _FEWEST_STEPS = 2**19, 8


def excess_evidence(reference: Reference, other_grid: Minimum | None, rtol: float) -> Evidence:
    """The excess may be the same fraction of the optimum's control cost as a control may err."""
    evidence, subject = Evidence(), reference.subject
    if not subject.has_path:
        evidence.skipped[NAME] = "it needs the particles, not only their field"
        return evidence
    effort = _Effort(reference)
    excess = effort.of_the_gap()
    if not effort.unit or not np.isfinite(excess):
        evidence.skipped[NAME] = "the controls act on no point away from the walls"
        return evidence
    allowed, steps = tolerance(rtol), 0.0
    if excess > allowed * effort.unit:
        allowed = (allowed**0.5 + effort.uncertainty(other_grid)) ** 2
        steps = _steps_may_add(effort, rtol)
    if not evidence.add(NAME, excess / effort.unit, allowed).passed:
        found = (
            f"Any path through the samples needs {1 + excess / effort.unit:.3g} times the "
            "optimum's control cost, or more."
        )
        problem = subject.space.problem
        if problem.noise > 0 or problem.reaction_noise > 0:
            evidence.doubts.append(f"{found} The problem's noise may be the cause.")
        elif reference.distance <= rtol or (excess / effort.unit) ** 0.5 > allowed**0.5 + steps:
            evidence.faults.append(
                f"{found} They zigzag: look for an unstable scheme, or noise in the output."
            )
        else:  # The distance decides, since the path may belong to another optimum.
            evidence.doubts.append(found)
    elif excess / effort.unit > max(
        _MOST_EXCUSED * tolerance(rtol), (tolerance(rtol) ** 0.5 + effort.of_rounding()) ** 2
    ):
        evidence.doubts.append(
            f"The samples seem to need {1 + excess / effort.unit:.3g} times the optimum's control "
            "cost, but the reference is too coarse to tell. Refine domain.shape, if there is one."
        )
    return evidence


def is_excess_settled(reference: Reference, rtol: float) -> bool:
    """False if the reference's own error is what leaves the excess undecided."""
    if not reference.subject.has_path:
        return True
    effort, allowed = _Effort(reference), tolerance(rtol) ** 0.5
    if not effort.unit or not (excess := (effort.of_the_gap() / effort.unit) ** 0.5) > allowed:
        return True
    return effort.of_the_reference() <= max(excess - allowed, _SETTLED * allowed) / 2


def _steps_may_add(effort: "_Effort", rtol: float) -> float:
    """The root of the excess that the user's steps may cause. Far off, any may be right."""
    reference = effort.reference
    in_ranges = reference.gauge.of_ranges().norm(reference.subject.trajectory.t, reference.gap)
    if in_ranges > rtol or reference.subject.is_field:
        return np.inf
    return effort.of_the_steps()


def is_flat(departure: Departure, rtol: float) -> bool:
    """Whether a far path costs no more than one within rtol would."""
    space, base = departure.space, departure.base
    if space.why_no_costate or not departure.has_path:
        return False
    moved = space.admissible(base + departure.pinned(departure.smooth))
    change = abs(space.cost(moved) - space.cost(base))
    return change <= tolerance(rtol) ** 2 * _Effort(departure.reference).unit


class _Effort:
    """Control costs on a sample of the user's steps. Vectors are (copies, steps, d)."""

    def __init__(self, reference: Reference) -> None:
        self.reference, self.subject, self.space = reference, reference.subject, reference.space
        t, best, shape = self.subject.t, reference.best, self.subject.path.shape[1:]
        self.steps = spread_rows(len(t) - 1, max(_FEWEST_STEPS, _MOST_VALUES // best.path[0].size))
        self.nodes = np.union1d(self.steps, self.steps + 1)
        self.durations = np.diff(t)[self.steps]
        self.weights = self.durations * np.ptp(t) / self.durations.sum()
        self.t = middles(t)[self.steps]
        self.x = self.space.packed(interpolated(best.t, best.path, self.t))
        self.p = self.space.flat(interpolated(best.t, best.costate, self.t))
        self.rate = self.space.derived.state(self.t, self.x, self.p)
        self.at_nodes = self.space.packed(interpolated(best.t, best.path, t[self.nodes]))
        self.drift = self.space.derived.drift(t[self.nodes], self.at_nodes)
        unit = reference.gauge.unit
        self.units = self.space.packed(np.broadcast_to(unit, (1, *shape)))
        labels = np.arange(unit.size, dtype=float).reshape(unit.shape)
        self.variables = self.space.packed(np.broadcast_to(labels, (1, *shape)))[0, 0].astype(int)
        self.counted = np.ones(len(self.variables), bool)
        # A is symmetric in the product that these weigh. They differ only on a round grid.
        self.volumes = np.ravel(self.space.volume / np.mean(self.space.volume))
        if self.space.problem.on_grid:
            clear = np.broadcast_to(~wall_layer(self.space.problem), shape).ravel()
            self.counted = clear & self.space.derived.inside

    @cached_property
    def unit(self) -> float:
        """The optimum's control cost, or if it has none, that of moving by one unit."""
        best, space = self.reference.best, self.space
        rows = spread_rows(len(best.t), max(_FEWEST_STEPS, _MOST_VALUES // best.path[0].size))
        t, costate = best.t[rows], best.costate[rows]
        work = np.abs(costate * space.effect(best.path[rows], costate, t)).reshape(len(t), -1)
        own = np.trapezoid(np.sum(self.volumes * work, axis=1), t) / 2
        moving = self._of_velocity(self.units / best.t[-1] + 0 * self.x)
        return float(own if own > _NO_EFFORT * moving else moving)

    def of(self, change: np.ndarray) -> float:
        """The cost of a `change` of the path at the user's times."""
        t, moved = self.subject.t[self.nodes], self.space.packed(change[self.nodes])
        pulled = self.space.derived.drift(t, self.at_nodes + moved) - self.drift
        first = np.searchsorted(self.nodes, self.steps)
        velocity = (moved[:, first + 1] - moved[:, first]) / self.durations[:, None]
        return self._of_velocity(velocity - (pulled[:, first + 1] + pulled[:, first]) / 2)

    def of_the_gap(self) -> float:
        """The cost of the user's departure."""
        subject, gap = self.subject, self.reference.gap
        return self.of(subject.trajectory.on_centres(gap) if subject.resampled else gap)

    def of_the_reference(self) -> float:
        """The root of the relative cost that the reference's error in time may bring."""
        best, lesser = self.reference.best, self.reference.lesser
        error = interpolated(best.t, best.path - lesser.path, self.subject.t)
        return OTHER_SCHEME * np.sqrt(self.of(error) / self.unit)

    def of_the_steps(self) -> float:
        """The same for a second-order rule: the trapezoid's defect is twice the midpoint rule's."""
        first = np.searchsorted(self.nodes, self.steps)
        slope = (self.at_nodes[:, first + 1] - self.at_nodes[:, first]) / self.durations[:, None]
        return OTHER_SCHEME * np.sqrt(self._of_velocity(2 * (slope - self.rate)) / self.unit)

    def of_rounding(self) -> float:
        """The same for the rounding of the values and of the times."""
        reference, subject, trajectory = self.reference, self.subject, self.subject.trajectory
        draw = np.random.default_rng(0).uniform
        noise = subject.uncertainty * draw(-1, 1, subject.state.shape)
        if trajectory.jitter:
            late = subject.t + trajectory.jitter * draw(-1, 1, len(subject.t))
            noise += reference.at(late) - reference.at(subject.t)
        noise = trajectory.on_centres(noise) if subject.resampled else noise
        return OTHER_SCHEME * np.sqrt(self.of(noise) / self.unit)

    def uncertainty(self, other_grid: Minimum | None) -> float:
        """The same for rounding, the grids and the reference together."""
        reference, subject, best = self.reference, self.subject, self.reference.best

        def sampled(path: np.ndarray) -> np.ndarray:
            return interpolated(best.t, path, subject.t)

        changes = []
        if other_grid is not None:
            changes.append(subject.coarsening**2 * sampled(other_grid.path - best.path))
        if subject.resampled:
            again = subject.trajectory.on_centres(reference.at(subject.t))
            changes.append(again - sampled(best.path))
        roots = sum(np.sqrt(self.of(each) / self.unit) for each in changes)
        return OTHER_SCHEME * roots + self.of_rounding() + self.of_the_reference()

    def _of_velocity(self, velocity: np.ndarray) -> float:
        """The cost of the control that gives the further `velocity` on each step."""
        r = np.where(self.counted, velocity / self.units, 0.0)
        sizes, responses = (self._by_variable(each) for each in (r, self._response(r)))
        diagonal = np.divide(responses, sizes, out=0 * sizes, where=sizes > 0)
        q = np.divide(r, diagonal, out=0 * r, where=diagonal > 0)
        curvature = np.sum(self.volumes * q * self._response(q), axis=2).clip(0)
        slope = np.sum(self.volumes * q * r, axis=2)
        length = slope / np.where(slope > 0, curvature + _REGULARISATION * slope, np.inf)
        return float(np.sum((length**2 * curvature) @ self.weights) / 2)

    def _by_variable(self, values: np.ndarray) -> np.ndarray:
        squares = np.bincount(self.variables, np.sum(values**2, axis=(0, 1)))
        return np.sqrt(squares)[self.variables]

    def _response(self, q: np.ndarray) -> np.ndarray:
        """Aq, both in each variable's unit. An input that rests on a bound does not respond."""
        if not q.any():
            return q
        size = _PROBE * (largest(self.p * self.units) or 1.0) / largest(q)
        for _ in range(_MOST_PROBES):
            rate = self.space.derived.state(self.t, self.x, self.p + size * q / self.units)
            response = np.where(self.counted, (self.rate - rate) / self.units, 0.0) / size
            moved = size * largest(response) * self.subject.t[-1]
            if _PROBE**2 < moved < _PROBE**0.5:
                break
            size *= _PROBE / moved if moved else _UNSEEN
        return response
