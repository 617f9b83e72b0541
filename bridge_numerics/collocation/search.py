"""The cheapest minimum that passes its checks, by multistart and refinement of the mesh.

Each start is solved on a coarse mesh, where IPOPT is quicker and less easily trapped. Each distinct result is then refined until its checks pass
and its estimated error is within the tolerance, and is tested for being a saddle.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from bridge_numerics.collocation.curvature import SecondVariation
from bridge_numerics.collocation.extremal import Extremal
from bridge_numerics.collocation.programme import Path, Programme
from bridge_numerics.collocation.reachability import nearest_end
from bridge_numerics.collocation.starts import Starts
from bridge_numerics.evidence.findings import Evidence
from bridge_numerics.evidence.refinement import subdivided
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
class Search:
    """`programme` has the coarse mesh and the first units. A result has at least the nodes `times`.

    `examine` makes the checks of an extremal.
    """

    programme: Programme
    times: np.ndarray
    tolerance: float
    examine: Callable[[Extremal], Evidence]
    monitor: Monitor
    iterations: int = 0

    def minima(self) -> list[Candidate]:
        """The distinct minima that pass, cheapest first, or else the one most telling failure."""
        settings, starts = self.programme.settings, Starts(self.programme)
        guided = self.programme.problem.guess is not None
        first = [starts.guess()] if guided else starts.lines() + starts.uncontrolled()
        found = self._solved_from(first, settings.most_iterations)
        if not any(map(_is_stationary, found)) and (missed := self._missed(first[0], found)):
            if missed.status == Status.UNREACHABLE:
                return [missed]
            failures = [missed]
        else:
            failures = []
        judged = [self._certified(each) for each in self._distinct(found)]
        doubtful = any(each.outcome.nonconvex or not _is_stationary(each) for each in found)
        doubtful |= len(judged) != 1 or any(each.saddles for each in judged)
        if doubtful and not guided:
            others = self._solved_from(starts.detours(), settings.most_scouting_iterations)
            new = self._distinct(others, known=found + [each.extremal for each in judged])
            judged += map(self._certified, new)
        passed = [each for each in judged if each.status == Status.CONVERGED]
        kept = self._distinct(each.extremal for each in passed)
        minima = [each for extremal in kept for each in passed if each.extremal is extremal]
        best = minima or judged or failures or [Candidate(found[0], found[0].outcome.status)]
        if self.monitor.expired:
            return [replace(best[0], status=Status.TIME_LIMIT)]
        if minima:
            return [replace(best[0], saddles=sum(each.saddles for each in judged)), *best[1:]]
        return best[:1]

    def _solved_from(self, starts: list[Path], most_iterations: int) -> list[Extremal]:
        found = []
        for start in starts:
            if not (found and self.monitor.expired):
                found.append(self._solved(self.programme, start, False, most_iterations))
        return found

    def _solved(self, programme: Programme, start: Path, warm: bool, most: int) -> Extremal:
        outcome = programme.solve(start, warm, most, self.monitor)
        self.iterations += int(outcome.iterations)
        return Extremal(programme, outcome)

    def _solved_again(self, near: Extremal, start: Path) -> Extremal:
        """From `start`, on its own mesh and in units that fit the extremal that it came from."""
        programme = replace(near.programme, times=start.times, units=near.own_units())
        found = self._solved(programme, start, True, programme.settings.most_iterations)
        if found.outcome.status in (Status.CONVERGED, Status.TIME_LIMIT):
            return found
        return self._solved(programme, start, False, programme.settings.most_iterations)

    def _missed(self, start: Path, found: list[Extremal]) -> Candidate | None:
        """Why no search met the final constraints, if it is that they are hard to meet.

        If they can be met after all, a search from that path is added to `found`.
        """
        programme = self.programme
        if not len(programme.problem.final_bounds.low) or found[0].outcome.status != Status.STALLED:
            return None
        if (nearest := nearest_end(programme, start, self.monitor)) is None:
            return None
        if nearest.reaches:
            found += self._solved_from([nearest.path], programme.settings.most_iterations)
            return None
        status = Status.UNREACHABLE if nearest.shown_unreachable else Status.TARGET_MISSED
        outcome = found[0].outcome._replace(unknowns=programme.scaled(nearest.path))
        return Candidate(Extremal(programme, outcome), status, miss=nearest.miss)

    def _distinct(self, found: Iterable[Extremal], known: Iterable[Extremal] = ()) -> list[Extremal]:
        """The cheapest few stationary paths that differ from each other and from the `known`."""
        settings, seen, kept = self.programme.settings, list(filter(_is_stationary, known)), []
        for each in sorted(filter(_is_stationary, found), key=lambda each: each.cost):
            times, state = each.path.times, each.path.state
            allowed = settings.same_path * each.own_units().state
            if all((np.abs(other.path.state_at(times) - state) > allowed).any() for other in seen):
                seen.append(each)
                kept.append(each)
        return kept[: settings.most_minima]

    def _certified(self, extremal: Extremal) -> Candidate:
        """Refine `extremal`, and leave it for as long as it is a saddle."""
        settings = self.programme.settings
        if not np.array_equal(self.times, extremal.path.times):
            extremal = self._solved_again(extremal, extremal.path.on(self.times))
            if not _is_stationary(extremal):
                return Candidate(extremal, extremal.outcome.status)
        for saddles in range(settings.most_saddles + 1):
            found = replace(self._refined(extremal), saddles=saddles)
            if found.status != Status.CONVERGED:
                return found
            if (beside := SecondVariation(found.extremal).descent()) is None:
                return found
            extremal = self._solved_again(found.extremal, beside)
            if not (_is_stationary(extremal) and extremal.cost < found.extremal.cost):
                break
        return replace(found, status=Status.SADDLE)

    def _refined(self, extremal: Extremal) -> Candidate:
        """Cut the steps that err most, until the checks pass and the tolerance is met."""
        settings, least, idle = self.programme.settings, np.inf, 0
        most_steps = settings.most_values // sum(x.shape[1] for x in (extremal.path.state, extremal.path.control))
        for _ in range(settings.most_passes):
            if self.monitor.expired:
                return Candidate(extremal, Status.TIME_LIMIT)
            evidence, times = self.examine(extremal), extremal.path.times
            allowed = settings.safety * self.tolerance * extremal.cost_size
            errors = np.nan_to_num((extremal.excess + np.abs(evidence.cost_errors)) / allowed, nan=np.inf)
            found = Candidate(extremal, Status.UNRESOLVED, evidence)
            if errors.sum() <= 1 and evidence.passed:
                if extremal.is_well_scaled():
                    return replace(found, status=Status.CONVERGED)
            else:
                errors = np.maximum(errors, evidence.step_failures)
                least, idle = min(least, errors.sum()), 0 if errors.sum() < least / 2 else idle + 1
                times = subdivided(times, errors, settings.order, settings.most_pieces)
                too_fine = np.diff(times).min() < settings.shortest_step * times[-1]
                if idle >= settings.most_idle_passes or len(times) > most_steps or too_fine:
                    break
            extremal = self._solved_again(extremal, extremal.path.on(times))
            if not _is_stationary(extremal):
                break
        return found


def _is_stationary(extremal: Extremal) -> bool:
    return extremal.outcome.status == Status.CONVERGED
