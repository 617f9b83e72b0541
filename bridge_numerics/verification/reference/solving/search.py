"""Search for the optimum that lies nearest to a trajectory, and for any that is cheaper."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Problem
from bridge_numerics.verification.arrays import interpolated, largest, span_of
from bridge_numerics.verification.reference.reference import SOLVING, Nearest, Reference
from bridge_numerics.verification.reference.solving.closed_forms import in_closed_form
from bridge_numerics.verification.reference.solving.continuum import to_continuum
from bridge_numerics.verification.reference.solving.extrapolation import Extrapolant, converge
from bridge_numerics.verification.reference.solving.meshing import first_steps, mesh_for
from bridge_numerics.verification.reference.solving.optimiser import Optimiser
from bridge_numerics.verification.subject.other_grids import has_smooth_ends
from bridge_numerics.verification.subject.space import Minimum
from bridge_numerics.verification.subject.subject import Subject

# A minimum is cheaper if it saves this fraction of the cost, which is above a solve's error.
_NOTABLY_CHEAPER = 1e-3
# Two minima are distinct if they lie this fraction of the widest range apart.
_DISTINCT = 0.01
# The minimum that the path itself led to is preferred by this fraction of that range.
_PREFERENCE = 1e-4
# The optimiser stops at a residual far below this fraction of that range, whatever rtol is.
_AGREEMENT = 1e-3

Explored = dict[tuple[Problem, bytes], list[Minimum]]


@dataclass
class Search:
    """The search for one `subject`. `explored` keeps the minima that do not depend on it.

    `settles` says whether a reference can decide on the arrays that come with the path. A `precise`
    reference is refined beyond what the verdict needs. `regridded` asks for the continuum's optimum
    even if the grid's settles the verdict.
    """

    subject: Subject
    rtol: float
    monitor: Monitor
    settles: Callable[[Reference], bool]
    precise: bool = False
    regridded: bool = False
    explored: Explored = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.optimiser = Optimiser(self.subject.space, self.monitor)

    def nearest(self) -> Nearest:
        """The nearest optimum, refined until it settles the verdict."""
        self.optimiser.subdivide(mesh_for(self.subject, self.optimiser))
        polished, pool = self._first_minima()
        if not pool:
            return Nearest(None, SOLVING, polished.failure)
        closest = self._closest(polished, pool)
        solved, polished = self._refined(closest, polished)
        if not np.isfinite(solved.error):
            return Nearest(None, SOLVING, solved.failure)
        apart = (largest(x.path - closest.path) for x in pool if x.steps == closest.steps)
        several = any(gap > _DISTINCT * span_of(closest.path) for gap in apart)
        found = self._with_continuum(solved)
        assert isinstance(found.reference, Extrapolant)
        if not np.isfinite(found.reference.error):
            return Nearest(None, SOLVING, found.reference.failure)
        return replace(
            found,
            failure=polished.failure,
            saddles=polished.saddles,
            several=several or any(each.nonconvex for each in pool),
            cheaper=self._cheaper(solved, closest, pool),
            misgiving=self._disagreement(found.reference),
        )

    def _first_minima(self) -> tuple[Minimum, list[Minimum]]:
        """What the path itself leads to, and all minima that converged, on few steps."""
        optimiser, steps = self.optimiser, first_steps(self.subject, self.optimiser)
        polished, own = self._from_the_path(steps), self._explored(steps)
        most = min(optimiser.most_steps, 16 * optimiser.first_steps)
        while polished.failure and 4 * steps <= most and not self.monitor.expired:
            steps *= 2
            polished = self._from_the_path(steps)
            if all(each.failure for each in own):
                own = self._explored(steps)
        return polished, [each for each in (polished, *own) if not each.failure]

    def _from_the_path(self, steps: int) -> Minimum:
        return self.optimiser.polish(self.subject.start(self.optimiser.space.times(steps)))

    def _explored(self, steps: int) -> list[Minimum]:
        space = self.optimiser.space
        if (key := (space.problem, space.times(steps).tobytes())) not in self.explored:
            self.explored[key] = self.optimiser.explore(steps)
        return self.explored[key]

    def _closest(self, polished: Minimum, pool: list[Minimum]) -> Minimum:
        closest = min(pool, key=lambda x: self._apart(x) + _PREFERENCE * (x is not polished))
        if closest is polished:
            return polished
        again = self.optimiser.polish(closest.path, closest.costate)  # In the user's order.
        return polished if again.failure and not polished.failure else again

    def _apart(self, found: Minimum) -> float:
        """The largest departure from `found`, as a fraction of its widest range."""
        subject, seen = self.subject, self.subject.space.observed(found.path)
        gap = subject.state - interpolated(found.t, seen, subject.trajectory.t)
        return largest(gap) / span_of(seen)

    def _refined(self, closest: Minimum, polished: Minimum) -> tuple[Extrapolant, Minimum]:
        """Coarse steps may lose a narrow basin, so a far path gets another chance on fine ones."""
        subject, rtol = self.subject, self.rtol
        solved = converge(subject, self.optimiser, closest, self._has_enough_steps)
        if solved.distance <= rtol or (subject.space.problem.on_grid and not polished.failure):
            return solved, polished
        again = self._from_the_path(solved.finest.steps)
        if not again.failure and self._apart(again) < self._apart(solved.finest) - rtol:
            solved = converge(subject, self.optimiser, again, self._has_enough_steps)
        return solved, again if polished.failure else polished

    def _has_enough_steps(self, solved: Extrapolant) -> bool:
        reference = self._best_known(solved)
        if reference.distance > self.rtol:  # Only the solves can show another optimum.
            reference = solved
        far = reference.distance > self.rtol + reference.error
        return self._suffices(reference, 0.5) and (far or self.settles(reference))

    def _suffices(self, reference: Reference, margin: float = 1.0) -> bool:
        return reference.suffices(self.rtol, margin, self.optimiser.finest, self.precise)

    def _best_known(self, solved: Extrapolant) -> Extrapolant:
        """Any closed form, unless only the stated grid's optimum is near the path."""
        closed = in_closed_form(solved)
        if closed is None or not solved.space.problem.on_grid:
            return closed or solved
        beyond = closed.distance + closed.error > self.rtol
        return solved if beyond and solved.distance - solved.error <= self.rtol else closed

    def _with_continuum(self, solved: Extrapolant) -> Nearest:
        """The problem states its grid, so that grid's optimum counts as well as the continuum's."""
        if not solved.space.problem.on_grid:
            return Nearest(self._best_known(solved), SOLVING)
        if (limit := in_closed_form(solved)) is not None:
            is_own = self._best_known(solved) is solved
        elif solved.failure:
            return Nearest(solved, SOLVING, on_own_grid=True)
        else:
            is_own = solved.distance + solved.error <= self.rtol
            decides = self.regridded or not is_own
            needed = decides or bool(self.subject.trajectory.optional)
            enough = self._suffices if decides else lambda _: True
            limit = to_continuum(solved, self.optimiser, enough, needed)
        if not is_own:
            return Nearest(limit, SOLVING, other_grid=solved.best)
        rescaling = limit.gauge.of_each(solved.gauge.unit)
        own = replace(
            solved,
            gauge=limit.gauge,
            time_error=solved.time_error * rescaling,
            grid_error=limit.grid_error,
        )
        found = Nearest(own, SOLVING, on_own_grid=True, continuum=limit, other_grid=limit.best)
        if has_smooth_ends(solved.space.problem):
            return found
        return replace(found, notes=("The end states are rough on this grid.",))

    def _cheaper(self, solved: Extrapolant, closest: Minimum, pool: list[Minimum]) -> float | None:
        """The cost of the cheapest minimum, if on the finest steps too it is clearly cheaper."""
        rival, finest = min(pool, key=lambda each: each.cost), solved.finest
        margin = _NOTABLY_CHEAPER * max(abs(closest.cost), abs(rival.cost))
        if rival.steps != closest.steps or rival.cost >= closest.cost - margin:
            return None
        if largest(rival.path - closest.path) <= _DISTINCT * span_of(closest.path):
            return None
        posed = self.optimiser.as_posed()
        refined = converge(self.subject, posed, rival, lambda x: x.finest.steps >= finest.steps)
        return refined.finest.cost if refined.finest.cost < finest.cost - margin else None

    def _disagreement(self, reference: Extrapolant) -> str:
        """The optimiser's result is a reference only if it obeys the derived equations."""
        found = self.optimiser.disagreement(reference.finest)
        if found <= max(self.rtol, _AGREEMENT) + reference.error + 2 * reference.grid_error:
            return ""
        return (
            f"the solver's optimum misses the derived equations by {found:.1%} of its range. "
            "Refine the grid if there is one; otherwise report this problem file as a fault."
        )
