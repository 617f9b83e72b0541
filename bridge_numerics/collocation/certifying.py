"""From a stationary path on a coarse mesh to a minimum that has passed its checks."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bridge_numerics.collocation import radau
from bridge_numerics.collocation.curvature import SecondVariation
from bridge_numerics.collocation.extremal import Extremal
from bridge_numerics.collocation.path import Path
from bridge_numerics.collocation.programme import Programme
from bridge_numerics.collocation.settings import Settings
from bridge_numerics.evidence.findings import Evidence
from bridge_numerics.evidence.refinement import subdivided, with_times
from bridge_numerics.monitor import Monitor
from bridge_numerics.status import Status


@dataclass(frozen=True)
class Candidate:
    """An `extremal`, how its search ended, and what its checks found if they were made.

    `miss` is how far the nearest end is from a target that was not reached, in the state's units.
    """

    extremal: Extremal
    status: Status
    evidence: Evidence | None = None
    saddles: int = 0
    miss: float = 0.0

    @property
    def cost_error(self) -> float:
        """The cost less its limit as Δt → 0."""
        if self.evidence is None:
            return np.nan
        return float(self.extremal.excess.sum() + self.evidence.cost_error)


@dataclass
class Certifier:
    """Minima are compared on the nodes `times` or finer ones. `examine` makes their checks."""

    times: np.ndarray
    examine: Callable[[Extremal], Evidence]
    settings: Settings
    monitor: Monitor
    iterations: int = 0

    def solved(self, programme: Programme, start: Path, warm: bool, most: int) -> Extremal:
        """One run of IPOPT, in at most `most` iterations."""
        outcome = programme.solve(start, warm, most, self.monitor)
        self.iterations += int(outcome.iterations)
        return Extremal(programme, outcome)

    def certified(self, extremal: Extremal, leading: bool) -> Candidate:
        """Refine `extremal`, and leave it for as long as it is a saddle.

        Unless it is `leading`, another minimum has passed, so it gets fewer iterations.
        """
        return self._certified_on(self.times, extremal, leading)

    def with_nodes(self, best: Candidate, times: np.ndarray) -> Candidate:
        """`best`, certified again with `times` among its nodes. It keeps its own shorter steps."""
        own = best.extremal.path.times
        if best.status != Status.CONVERGED or len(with_times(own, times)) == len(own):
            return best
        short = np.diff(own) < np.diff(times).max()
        kept = own[np.append(short, False) | np.append(False, short)]
        found = self._certified_on(with_times(times, kept), best.extremal, leading=True)
        return replace(found, saddles=found.saddles + best.saddles)

    def _certified_on(self, times: np.ndarray, extremal: Extremal, leading: bool) -> Candidate:
        if not np.array_equal(times, extremal.path.times):
            finer = self._solved_again(extremal, extremal.path.on(times), leading)
            if not finer.is_stationary:
                return Candidate(extremal, finer.outcome.status)
            extremal = finer
        for saddles in range(self.settings.most_saddles + 1):
            found = replace(self._refined(extremal, leading), saddles=saddles)
            if found.status != Status.CONVERGED:
                return found
            variation = SecondVariation(found.extremal)
            if (beside := variation.descent()) is None:
                return found
            extremal = self._solved_again(found.extremal, beside, leading=True)
            # In a flat valley the mesh leaves faint ripples, which hold less than the tolerance.
            gain, settings = found.extremal.cost - extremal.cost, self.settings
            level = gain <= settings.creeping_change * settings.tolerance * found.extremal.cost_size
            if extremal.is_stationary and level and variation.exceeds(-settings.damping):
                return found
            if not (extremal.is_stationary and extremal.cost < found.extremal.cost):
                break
        return replace(found, status=Status.SADDLE)

    def _refined(self, extremal: Extremal, leading: bool) -> Candidate:
        """Cut the steps that err most, until the checks pass and the tolerance is met."""
        settings, least, idle = self.settings, np.inf, 0
        patience = settings.most_idle_passes if leading else settings.most_idle_passes_of_a_rival
        lost = False
        width = len(extremal.path.initial) + extremal.path.control.shape[1]
        for _ in range(settings.most_passes):
            if self.monitor.expired:
                return Candidate(extremal, Status.TIME_LIMIT)
            evidence, times = self.examine(extremal), extremal.path.times
            errors = extremal.excess + np.abs(evidence.cost_errors)
            allowed = settings.safety * settings.tolerance * extremal.cost_size
            errors = np.nan_to_num(errors / allowed, nan=np.inf)
            found = Candidate(extremal, Status.UNRESOLVED, evidence)
            if errors.sum() <= 1 and evidence.passed:
                if extremal.is_well_scaled():
                    return replace(found, status=Status.CONVERGED)
            else:
                integrated = np.isfinite(evidence.by_step).all()
                errors = np.maximum(errors, evidence.step_failures)
                idle = 0 if errors.sum() < least / 2 else idle + 1
                least = min(least, errors.sum())
                times = subdivided(times, errors, settings.order, settings.most_pieces)
                too_fine = np.diff(times).min() < settings.shortest_step * times[-1]
                too_many = len(times) * width > settings.most_values
                if too_fine or too_many or idle >= patience or (lost and not integrated):
                    break
                lost = not integrated  # Then every step is cut, which is tried only once.
            # A stiff layer within a step is better known from the replay than from the cubic.
            start = extremal.path.on(times)
            replayed = evidence.states_at(radau.point_times(times).ravel()).reshape(
                start.stages.shape
            )
            start = start._replace(stages=np.where(np.isnan(replayed), start.stages, replayed))
            extremal = self._solved_again(extremal, start, leading)
            if not extremal.is_stationary:
                break
        return found

    def _solved_again(self, near: Extremal, start: Path, leading: bool) -> Extremal:
        """From `start`, on its own mesh and in units that fit the extremal that it came from."""
        settings = self.settings
        slack = min(near.programme.slack, settings.last_slack * settings.tolerance)
        programme = replace(near.programme, times=start.times, units=near.own_units())
        programme = replace(programme, slack=slack, damping=settings.damping)
        most = settings.most_iterations if leading else settings.most_scouting_iterations
        found = self.solved(programme, start, True, most)
        if found.is_stationary or self.monitor.expired or not leading:
            return found
        return self.solved(replace(programme, units=near.programme.units), start, False, most)
