"""The cheapest minimum that passes its checks, by multistart.

Each start is solved on a coarse mesh, where IPOPT is quicker and less easily trapped. Each distinct
result is then certified: refined, checked, and tested for being a saddle.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from bridge_numerics.collocation import existence
from bridge_numerics.collocation.certifying import Candidate, Certifier
from bridge_numerics.collocation.extremal import Extremal
from bridge_numerics.collocation.path import Path
from bridge_numerics.collocation.programme import Programme
from bridge_numerics.collocation.reachability import broken_at_the_ends, nearest_end, unsolved
from bridge_numerics.collocation.starts import Starts
from bridge_numerics.evidence.findings import REPLAYED_PATH
from bridge_numerics.evidence.refinement import subdivided
from bridge_numerics.status import Cause, Status


@dataclass
class Search:
    """`programme` has the coarse mesh and the first units.

    `found` gathers the results of the starts, and `judged` what became of the distinct ones.
    """

    programme: Programme
    certifier: Certifier
    found: list[Extremal] = field(default_factory=list)
    judged: list[Candidate] = field(default_factory=list)

    def minima(self, known: Path | None = None) -> list[Candidate]:
        """The distinct minima that pass, cheapest first, or else the one most telling failure.

        A `known` path is tried before the others.
        """
        programme, starts = self.programme, Starts(self.programme)
        guided = programme.problem.guess is not None
        first = ([] if known is None else [known.on(programme.times)]) + starts.first()
        if (broken := broken_at_the_ends(programme)).any():
            return [Candidate(unsolved(programme, first[0]), Status.INFEASIBLE, misses=broken)]
        settings, further = programme.settings, None
        new = self._solved(programme, first, settings.most_iterations)
        if settings.general:
            # A start that cuts through a constraint may lead far astray, so the others go first.
            if not (
                guided or all(each.is_stationary and not each.outcome.nonconvex for each in new)
            ):
                further = starts.detours()
                new += self._solved(programme, further, settings.most_scouting_iterations)
            for coarse in self._ranked(new)[:1]:
                if mixture := existence.relaxed(coarse, self.certifier.scouted):
                    if mixture[1]:
                        return [Candidate(coarse, Status.NOT_ATTAINED, cause=Cause.CHATTERING)]
                    new += self._solved(programme, [mixture[0]], settings.most_iterations)
        self._certify(new)
        missed = None if self.judged else self._missed(first[0])
        if missed is not None and missed.status == Status.UNREACHABLE:
            return [missed]
        if further is None:
            further = [] if guided or self._seems_convex() else starts.detours()
            self._try(programme, further, settings.most_scouting_iterations)
        if missed is None and (absent := self._without_optimum(starts)):
            return [absent]
        if len(programme.problem.final_bounds.low) and not self._passed():
            # A conserved quantity makes one of the final constraints redundant, which defeats
            # Newton's method. A little slack in them removes that degeneracy.
            relaxed = replace(programme, slack=programme.settings.first_slack)
            self._try(relaxed, first + further, programme.settings.most_scouting_iterations)
        passed = {each.extremal: each for each in self._passed()}
        minima = [passed[each] for each in self._distinct(passed)]
        failure = missed or Candidate(self.found[0], self.found[0].outcome.status)
        best, *rivals = minima or self.judged[:1] or [failure]
        if self.certifier.monitor.expired:
            return [replace(best, status=Status.TIME_LIMIT)]
        return [replace(best, saddles=sum(each.saddles for each in self.judged)), *rivals]

    def cheaper_than(self, best: Candidate) -> float | None:
        """The least cost of a path that undercuts `best` and passed its replay, but is no minimum.

        The search could not bring such a path to rest, or to the tolerance.
        """
        margin = self.programme.settings.tolerance * best.extremal.cost_size
        costs = [
            each.extremal.cost - each.evidence.cost_error
            for each in self.judged
            if each.evidence is not None and each.evidence.check(REPLAYED_PATH).passed
        ]
        return min((cost for cost in costs if cost < best.extremal.cost - margin), default=None)

    def _try(self, programme: Programme, starts: list[Path], most_iterations: int) -> None:
        """Solve from each of `starts`, and certify the results that are new."""
        self._certify(self._solved(programme, starts, most_iterations))

    def _solved(self, programme: Programme, starts: list[Path], most: int) -> list[Extremal]:
        certifier, new = self.certifier, list[Extremal]()
        for start in starts:
            if not ((self.found or new) and certifier.monitor.expired):
                new.append(certifier.solved(programme, start, False, most))
        return new

    def _ranked(self, new: list[Extremal]) -> list[Extremal]:
        """Those that are new indeed. One that only the coarse mesh makes cheap goes later."""
        distinct = self._distinct(new, self.found + [each.extremal for each in self.judged])
        distrust = self.programme.settings.distrust
        return sorted(distinct, key=lambda x: x.cost + distrust * np.abs(x.excess).sum())

    def _certify(self, new: list[Extremal]) -> None:
        settings, certifier, ranked = self.programme.settings, self.certifier, self._ranked(new)
        self.found += new
        for extremal in ranked[: settings.most_minima]:
            if any(
                each.status == Status.NOT_ATTAINED and each.extremal.cost <= extremal.cost
                for each in self.judged
            ):
                continue
            best = min(self._passed(), key=lambda each: each.extremal.cost, default=None)
            if best is None:
                self.judged.append(certifier.certified(extremal, leading=True))
            elif self._is_rival(extremal, best.extremal):
                self.judged.append(certifier.certified(extremal, leading=False))

    def _is_rival(self, coarse: Extremal, best: Extremal) -> bool:
        settings, most = self.programme.settings, self.programme.settings.dearest_rival
        error = np.abs(coarse.excess).sum()
        if settings.general and error > settings.unresolved_rival * best.cost_size:
            most = settings.unresolved_rival
        return coarse.cost < best.cost + most * best.cost_size

    def _without_optimum(self, starts: Starts) -> Candidate | None:
        """A path that shows that no minimum is the optimum. Looking for one may find a minimum."""
        ends = [x for x in self.judged if x.status in (Status.CONVERGED, Status.NOT_ATTAINED)]
        programme, best = self.programme, min(ends, key=lambda x: x.extremal.cost, default=None)
        if best is None:
            if not (programme.settings.general or any(map(existence.diverged, self.found))):
                return None
            # A straight start may be stationary by symmetry, and a bent one is not.
            found = existence.confined(programme, starts.detours()[0], self.certifier.scouted)
            return self._followed(*found)
        if best.status == Status.NOT_ATTAINED:
            return best
        for wide, start in existence.far_and_cheaper(programme, best.extremal):
            paths, resting = existence.confined(wide, start, self.certifier.scouted)
            if not paths:
                break
            if paths[-1].cost < best.extremal.cost - best.extremal.cost_size:
                return self._followed([best.extremal, *paths], resting)
        return None

    def _followed(self, found: list[Extremal], resting: bool) -> Candidate | None:
        """What solutions within ever wider bounds show. One that is clear of them is a start."""
        if found and not resting:
            self._try(self.programme, [found[-1].path], self.programme.settings.most_iterations)
        if not resting or len(found) < 3:
            return None
        if existence.falls_without_bound(found):
            return Candidate(found[0], Status.UNBOUNDED)
        return Candidate(found[-1], Status.NOT_ATTAINED, cause=Cause.RUNAWAY)

    def _passed(self) -> list[Candidate]:
        return [each for each in self.judged if each.status == Status.CONVERGED]

    def _seems_convex(self) -> bool:
        """Whether every start led to one minimum, and none met negative curvature on the way."""
        smooth = all(each.is_stationary and not each.outcome.nonconvex for each in self.found)
        single = len(self._distinct(self.found)) == len(self._passed()) == 1
        equations = self.programme.problem.equations
        # IPOPT's barrier can hide that a parameter has a minimum at each of its bounds.
        chosen = len(equations.free) > len(equations.shifts) and not equations.is_linear
        return smooth and single and not (chosen or self.judged[0].saddles)

    def _missed(self, start: Path) -> Candidate | None:
        """Why no search met the constraints, if it is that they are hard to meet.

        A coarse mesh may itself be the cause. So a miss counts only once its path passes the replay
        and a finer mesh leaves it as it was. A path that does meet them is one more start.
        """
        programme, outcome = self.programme, self.found[0].outcome
        settings, before, missed = programme.settings, np.inf, None
        count = len(programme.problem.final_bounds.low) + len(programme.problem.path_bounds.low)
        if not count or outcome.status != Status.STALLED:
            return None
        for _ in range(settings.most_reaching_passes + 1):
            if (nearest := nearest_end(programme, start, self.certifier.monitor)) is None:
                break
            if nearest.reaches:
                if len(programme.times) > len(self.certifier.times):
                    self.certifier.times = programme.times
                self._try(programme, [nearest.path], settings.most_iterations)
                return None
            steered = unsolved(programme, nearest.path)
            missed = Candidate(
                steered, Status.TARGET_MISSED, miss=nearest.miss, misses=nearest.misses
            )
            settled = abs(before / nearest.miss - 1) < settings.settled_miss
            if settled and self._replays(steered, nearest.miss):
                return (
                    replace(missed, status=Status.UNREACHABLE)
                    if nearest.shown_unreachable
                    else missed
                )
            errors = np.ones(len(programme.times) - 1)
            times = subdivided(programme.times, errors, settings.order, settings.reaching_pieces)
            programme, start, before = (
                replace(programme, times=times),
                nearest.path.on(times),
                nearest.miss,
            )
        return missed

    def _replays(self, extremal: Extremal, miss: float) -> bool:
        """Whether the errors of the steps are too small to account for this `miss`."""
        errors = self.certifier.examine(extremal).check(REPLAYED_PATH).value
        return errors <= self.programme.settings.settled_miss * miss

    def _distinct(
        self, found: Iterable[Extremal], known: Iterable[Extremal] = ()
    ) -> list[Extremal]:
        """The stationary paths that differ from each other and from the `known`, cheapest first."""
        seen, kept = [each for each in known if each.is_stationary], []
        for each in sorted((x for x in found if x.is_stationary), key=lambda x: x.cost):
            if all(self._differ(each, other) for other in seen):
                seen.append(each)
                kept.append(each)
        return kept

    def _differ(self, one: Extremal, other: Extremal) -> bool:
        own = slice(len(self.programme.problem.initial))  # Movable jumps add states to some paths.
        settings, sizes = self.programme.settings, one.own_units().state[own]
        if abs(one.cost - other.cost) <= settings.tolerance * one.cost_size:
            sizes = np.maximum(sizes, settings.least_range * self.programme.units.detour[own])
        gap = other.path.state_at(one.path.times)[:, own] - one.path.state[:, own]
        return bool((np.abs(gap) > settings.same_path * sizes).any())
