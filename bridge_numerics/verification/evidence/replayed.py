"""The checks that `solve` makes of its own runs, on a user's arrays.

They use the control and the costate that were given, and otherwise those that the path implies.
With a reference they only explain the verdict. Without one they are all that can refute a path.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from bridge_numerics.check import Check
from bridge_numerics.discretise.jumps import may_jump
from bridge_numerics.evidence.findings import CONTROL_LAW, COSTATE_EQUATION, REPLAYED_PATH
from bridge_numerics.io.names import COSTATE
from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.arrays import interpolated
from bridge_numerics.verification.evidence.findings import Evidence, percent
from bridge_numerics.verification.evidence.replaying.applied import Applied, applied_control
from bridge_numerics.verification.evidence.replaying.implied import (
    OfTheCostate,
    OfThePath,
    costate_vectors,
)
from bridge_numerics.verification.evidence.replaying.judging import misreadings, path_evidence
from bridge_numerics.verification.evidence.replaying.measure import Measure, Settings
from bridge_numerics.verification.evidence.replaying.optimality import STEADY, Nodes, is_real
from bridge_numerics.verification.evidence.replaying.site import Site, grid_site, own_shape
from bridge_numerics.verification.evidence.replaying.timing import at_the_times, signals
from bridge_numerics.verification.reference.reference import Reference
from bridge_numerics.verification.subject.flow import dynamics_of
from bridge_numerics.verification.subject.subject import Subject

NAMES = (REPLAYED_PATH, COSTATE_EQUATION, CONTROL_LAW)
# A replay that only explains is kept short.
_EXPLAINING = Settings(numbers=12_000, fewest_steps=4, longest_leg=8, trial_numbers=1000)
# A control or a costate may be off by this multiple of rtol, and so may its equation.
_FACTOR = 5.0
# A right path may leave this multiple of what the reference leaves on the same nodes.
_MARGIN = 2.0
# Arrays that differ from the reference's by more than this fraction are not excused by a near path.
_ANOTHER_ARRAY = 0.25
# A check with a tolerance above this would pass almost anything.
_MOST_ALLOWED = 1.0


def residual_evidence(
    subject: Subject, reference: Reference | None, rtol: float, monitor: Monitor
) -> Evidence:
    """The replayed path, the derived costate equation and the derived control law."""
    if monitor.expired:
        why = "the time limit came first"
    elif not subject.has_path and subject.is_field:
        why = subject.space.why_no_costate or "it needs the particles, not only their field"
    else:
        with np.errstate(all="ignore"):
            given = _Given(subject, reference, rtol, monitor)
            return given.replayed() | given.optimality()
    return Evidence(skipped=dict.fromkeys(NAMES, why))


@dataclass(frozen=True, eq=False)
class _Given:
    subject: Subject
    reference: Reference | None
    rtol: float
    monitor: Monitor

    @cached_property
    def site(self) -> Site:
        """The user's arrays in the subject's own space."""
        subject, dynamics = self.subject, dynamics_of(self.subject.space)
        if dynamics.problem.on_grid:
            dynamics.up_to_constants = True  # type: ignore[attr-defined]
            return Site(subject.trajectory, dynamics, subject.state)
        return Site(subject.trajectory, dynamics, self._vectors(subject.space.packed(subject.path)))

    @cached_property
    def applied(self) -> Applied | None:
        """The control, if all of it was given."""
        found = applied_control(self.site)
        return found if found.arrays and not found.lacking else None

    @cached_property
    def costates(self) -> list[np.ndarray]:
        """Each way to read the costate, if all of it was given."""
        trajectory, shape = self.subject.trajectory, self.subject.space.costate_shape
        arrays = (trajectory.readings(x, shape) for x in trajectory.optional if x.role == COSTATE)
        return next((each for each in arrays if each and np.isfinite(each[0]).all()), [])

    @cached_property
    def measure(self) -> Measure | None:
        """The replay under the control, or under the costate's, or of the variables without one."""
        site, applied = self.site, self.applied
        if applied is None and self.costates:
            applied = OfTheCostate({COSTATE: self.costates})
        if applied is None:
            moved = ~self.subject.space.uncontrolled(self.subject.path[:: -(-len(site.path) // 8)])
            idle = np.bincount(site.dynamics.variables, moved.ravel()[: site.state.shape[1]]) == 0
            if not idle.any() or site.dynamics.problem.smoothing is not None:
                return None
            applied = OfThePath(idle=tuple(idle))
        if self.reference is not None:
            return Measure(site, applied, self.rtol, self.monitor, _EXPLAINING)
        if site.domain is not None and own_shape(site.trajectory) != site.domain.shape:
            site = grid_site(site.trajectory)
        return Measure(site, applied, self.rtol, self.monitor, Settings())

    def replayed(self) -> Evidence:
        """The check of ẋ = b + Gu."""
        if (measure := self.measure) is None:
            why = "it needs a control, a costate, or a variable that has no control"
            return Evidence(skipped={REPLAYED_PATH: why})
        if self.reference is None:
            found = path_evidence(measure)
            misread = misreadings(measure) if found.faults else []
            return self._refuting(found.checks, found.faults, found.doubts, misread)
        level, tolerance = measure.levels[0], self.rtol
        if level.value > tolerance:
            right = self._right(measure.t)
            control = right.state - self.site.state[0]
            if not isinstance(measure.applied, OfThePath):
                control = right.dynamics.control_for(right.t, right.state, right.known_costate)
            replayer = replace(
                measure.replayer, state=right.state, control=next(signals(right.t, control))
            )
            tolerance += _MARGIN * measure.summed(replayer.misses(level.length, level.sample)).max()
        return self._explaining(REPLAYED_PATH, level.value, tolerance)

    @cached_property
    def nodes(self) -> Nodes:
        """The state at the user's times, with the control and the costate if they were given."""
        site, control, costate, order = self.site, None, None, 0
        if self.measure is not None and self.measure.form is not None:
            order = self.measure.form[0]
            if self.applied is not None:
                control = at_the_times(
                    site.trajectory.t, self.applied.vectors(site, self.measure.form)
                )
        if self.costates:
            costate = costate_vectors(site, self.costates[min(order, len(self.costates) - 1)])
        return Nodes(site.dynamics, site.trajectory.t, site.state, control, costate)

    def optimality(self) -> Evidence:
        """The checks of ṗ = −∂H/∂x and of u = −W⁻¹Gᵀp."""
        evidence, why = Evidence(), "" if self.costates else self.subject.space.why_no_costate
        levels = [] if why else list(self.nodes.thinned())
        if not levels or self.monitor.expired:
            why = why or ("the time limit came first" if levels else "it needs five or more times")
            return Evidence(skipped=dict.fromkeys(NAMES[1:], why))
        if self.applied is None or not self.costates:
            evidence.skipped[CONTROL_LAW] = "it needs both the control and the costate"
        for name in (each for each in NAMES[1:] if each not in evidence.skipped):
            evidence |= self._check(name, levels)
        return evidence

    def _check(self, name: str, levels: list[Nodes]) -> Evidence:
        """The least value on any of the sets of nodes."""
        # For bodies the control law is measured by a cost, in which an error is squared.
        squared = name == CONTROL_LAW and not self.subject.is_field
        tolerance, best = self.rtol * (1 if squared else _FACTOR), levels[0]
        tolerance += best.residuals[name].allowance * self.subject.coarsening**2
        for nodes in levels[1:]:
            if best.value(name) <= tolerance or nodes.value(name) > STEADY * best.value(name):
                break
            if self.reference is not None and nodes.value(name) > best.value(name) / STEADY:
                break
            best = min(best, nodes, key=lambda each: each.value(name))
        value = best.value(name)
        if self.reference is not None:
            if value > tolerance:
                tolerance += _MARGIN * self._right(best.t, best).value(name)
            return self._explaining(name, value, tolerance)
        # A scheme of first order may lag by a step.
        tolerance += _FACTOR * np.diff(self.nodes.t).max() / np.ptp(self.nodes.t)
        if value > tolerance and not is_real(name, value, levels, self.rtol):
            why = (
                "the steps, the rounding or a departure within rtol could leave as much as is left"
            )
            return Evidence(skipped={name: why})
        evidence, step = Evidence(), int(np.argmax(best.residuals[name].by_step))
        if not evidence.add(name, value, tolerance).passed:
            evidence.faults.append(
                f"The {name} is missed by {percent(value)}, and most between t = "
                f"{best.t[step]:.6g} and {best.t[step + 1]:.6g}. Neither the steps nor rounding "
                "explain that."
            )
        return self._refuting(evidence.checks, evidence.faults, [], [])

    def _refuting(
        self, checks: dict[str, Check], faults: list[str], doubts: list[str], misread: list[str]
    ) -> Evidence:
        """The faults stand only if the equations are sure to hold along the path."""
        evidence, problem = (
            Evidence(checks, faults=faults, doubts=doubts),
            self.site.dynamics.problem,
        )
        if faults and misread:
            return evidence.unproven(" ".join(misread))
        if faults and (problem.noise or problem.reaction_noise):
            return evidence.unproven("But the problem has noise, which these equations leave out.")
        if faults and REPLAYED_PATH not in checks and may_jump(problem):
            return evidence.unproven("But the model jumps, and there the costate may jump too.")
        return evidence

    def _explaining(self, name: str, value: float, tolerance: float) -> Evidence:
        """A check that never contradicts the distance from the reference."""
        assert self.reference is not None
        if value > tolerance and self.reference.distance <= self.rtol and self._arrays_are_near:
            tolerance = value
        if not np.isfinite(value):
            return Evidence(skipped={name: "it could not be integrated along this path"})
        if not tolerance <= _MOST_ALLOWED:
            return Evidence(skipped={name: "at these times and places even a right path misses it"})
        evidence = Evidence()
        evidence.add(name, value, tolerance)
        return evidence

    @cached_property
    def _arrays_are_near(self) -> bool:
        """Whether any given control and costate move the path about as the reference's do."""
        if self.applied is None and not self.costates:
            return True
        *_, own = islice(self.nodes.thinned(), 3) if len(self.nodes.t) > 4 else [self.nodes]
        t, x, dynamics = own.t, own.state, own.dynamics
        right = dynamics.control_for(t, x, self._right(t).known_costate)
        controls = [] if own.control is None else [own.control]
        controls += [] if own.costate is None else [dynamics.control_for(t, x, own.costate)]
        passive, driven, *others = (
            dynamics.terms(t, x, u).rate for u in (0 * right, right, *controls)
        )
        gap = max(np.linalg.norm((each - driven) / self._ranges) for each in others)
        size = np.linalg.norm((driven - passive) / self._ranges)
        return bool(gap <= _ANOTHER_ARRAY * size + self.rtol * np.sqrt(x.size) / np.ptp(t))

    @cached_property
    def _ranges(self) -> np.ndarray:
        assert self.measure is not None
        return self.measure.scales

    def _right(self, t: np.ndarray, like: Nodes | None = None) -> Nodes:
        """The reference at the times `t`, with its costate or else with the arrays of `like`."""
        assert self.reference is not None
        best, space, dynamics = self.reference.best, self.subject.space, self.site.dynamics
        state = self._vectors(space.packed(interpolated(best.t, best.path, t)))
        costate = (space.volume * interpolated(best.t, best.costate, t)).reshape(state.shape)
        if like is None:
            return Nodes(dynamics, t, state, None, costate)
        control = None if like.control is None else dynamics.control_for(t, state, costate)
        return Nodes(dynamics, t, state, control, None if like.costate is None else costate)

    @staticmethod
    def _vectors(packed: np.ndarray) -> np.ndarray:
        return packed.swapaxes(0, 1).reshape(packed.shape[1], -1)
