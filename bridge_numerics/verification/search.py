"""Find the optimum that lies nearest to a trajectory, and any that is cheaper."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bridge_numerics.problem import Problem
from bridge_numerics.verification.arrays import interpolated, joined, largest, span_of
from bridge_numerics.verification.cells import GridPaths
from bridge_numerics.verification.continuum import has_continuum, has_formulas, to_continuum
from bridge_numerics.verification.particle_paths import (
    CoefficientPaths,
    ParticlePaths,
    particle_rows,
)
from bridge_numerics.verification.reference import Reference, converge
from bridge_numerics.verification.space import Minimum, PathSpace
from bridge_numerics.verification.trajectory import Trajectory, state_shape

_MOST_FIELDS_TRACKED = 17
_RESOLVED = 0.03
_NOTABLY_CHEAPER = 1e-3


@dataclass(frozen=True, eq=False)
class Subject:
    """A trajectory in its space. `state` is what is judged, and `path` at `t` is its rows.

    The two differ only for smoothed particles that are known by their field alone.
    """

    trajectory: Trajectory
    space: PathSpace
    state: np.ndarray
    t: np.ndarray
    path: np.ndarray

    @property
    def whole(self) -> bool:
        """Whether the times run from 0 to the horizon."""
        return bool(self.t[0] == 0 and self.t[-1] == self.space.problem.horizon)

    def start(self, steps: int) -> np.ndarray:
        """The path on even steps, joined to the problem's ends where it stops short of them."""
        problem, (first, last) = self.space.problem, self.space.ends()
        t, path = self.t, self.path
        if t[0] > 0:
            t, path = np.append(0, t), np.concatenate([first[None], path])
        if t[-1] < problem.horizon:
            last = last if problem.exact_target else path[-1]
            t, path = np.append(t, problem.horizon), np.concatenate([path, last[None]])
        return joined(t, path, self.space.times(steps))

    def distance(self, found: Minimum) -> float:
        """The largest departure from `found`, as a share of its span."""
        seen = self.space.observed(found.path)
        return largest(self.state - interpolated(found.t, seen, self.trajectory.t)) / span_of(seen)


@dataclass(frozen=True, eq=False)
class Finding:
    """`polished` is what the path itself led to. `several` says that other minima may exist.

    If the `reference` is the optimum on the problem's grid, `continuum` estimates its limit.
    """

    reference: Reference | None
    polished: Minimum
    several: bool = False
    cheaper: float | None = None
    continuum: Reference | None = None


@dataclass
class MinimaCache:
    """The solver's own minima of each problem, which do not depend on the trajectory."""

    found: dict[tuple[Problem, int], list[Minimum]] = field(default_factory=dict)

    def explore(self, space: PathSpace, steps: int) -> list[Minimum]:
        """`space.explore`, done once."""
        if (space.problem, steps) not in self.found:
            self.found[space.problem, steps] = space.explore(steps)
        return self.found[space.problem, steps]


def subject_of(problem: Problem, trajectory: Trajectory) -> Subject:
    """Choose the space, and what in the trajectory is judged."""
    t, state = trajectory.t, trajectory.state
    reaches = t[-1] >= 0.9 * problem.horizon
    if problem.on_grid:
        return Subject(trajectory, GridPaths(problem), state, t, state)
    if problem.smoothing is None:
        return Subject(
            trajectory, PathSpace(problem, state[-1] if reaches else None), state, t, state
        )
    if problem.smoothing.closure == "consistent":
        space = CoefficientPaths(problem)
        return Subject(trajectory, space, state, t, space.coefficients(state))
    rows = particle_rows(problem, trajectory)
    if rows is not None:
        return Subject(
            trajectory, ParticlePaths(problem, rows[-1] if reaches else None, False), rows, t, rows
        )
    assert state.shape[1:] == state_shape(problem)
    some = np.unique(np.linspace(0, len(t) - 1, _MOST_FIELDS_TRACKED).round().astype(int))
    rows = ParticlePaths(problem, None, True).tracked(t[some], state[some])
    return Subject(
        trajectory,
        ParticlePaths(problem, rows[-1] if reaches else None, True),
        state,
        t[some],
        rows,
    )


def find(
    subject: Subject, rtol: float, cache: MinimaCache, precise: bool, regridded: bool
) -> Finding:
    """The nearest optimum, refined until it settles the verdict, or further if `precise`.

    `regridded` asks for the continuum's optimum even if the grid's settles the verdict.
    """
    space, steps = subject.space, _first_steps(subject)
    polished, own = space.polish(subject.start(steps)), cache.explore(space, steps)
    while polished.failure and 4 * steps <= min(space.most_steps, 16 * space.first_steps):
        steps *= 2
        polished = space.polish(subject.start(steps))
        own = cache.explore(space, steps) if all(each.failure for each in own) else own
    pool = [each for each in (polished, *own) if not each.failure]
    if not pool:
        return Finding(None, polished)
    nearest = min(pool, key=lambda each: subject.distance(each) + 1e-4 * (each is not polished))
    if nearest is not polished:  # Its end may suit another order of the bodies.
        nearest = min((space.polish(nearest.path), polished), key=lambda x: bool(x.failure))
    enough = partial(_enough, subject, rtol, precise)
    reference = converge(space, nearest, partial(enough, share=0.5))
    if _distance(subject, reference) > rtol and (polished.failure or not space.problem.on_grid):
        # Coarse steps may have lost a narrow basin, so the path gets another chance on fine ones.
        again = space.polish(subject.start(reference.finest.steps))
        if (
            not again.failure
            and subject.distance(again) < subject.distance(reference.finest) - rtol
        ):
            reference = converge(space, again, partial(enough, share=0.5))
        polished = again if polished.failure else polished
    continuum = None
    if space.problem.on_grid and not reference.failure and has_continuum(space.problem):
        # The problem states its grid, so that grid's optimum counts as well as the continuum's.
        near = _distance(subject, reference) + reference.error <= rtol
        settles = partial(enough, share=1.0) if regridded or not near else lambda _: True
        limit = to_continuum(reference, settles)
        own_grid = replace(reference, grid_error=limit.grid_error)
        if near or has_formulas(space.problem) or np.isfinite(limit.error):
            reference, continuum = (own_grid, limit) if near else (limit, None)
    apart = (largest(x.path - nearest.path) for x in pool if x.steps == nearest.steps)
    several = any(x.nonconvex for x in pool) or any(
        gap > 0.01 * span_of(nearest.path) for gap in apart
    )
    return Finding(reference, polished, several, _cheaper(reference, nearest, pool), continuum)


def _first_steps(subject: Subject) -> int:
    """Enough steps to follow the path's own turns."""
    space, steps = subject.space, subject.space.first_steps
    while 4 * steps <= min(space.most_steps, 8 * space.first_steps):
        coarse = joined(space.times(steps), subject.start(steps), subject.t)
        if largest(coarse - subject.path) <= _RESOLVED * span_of(subject.path):
            break
        steps *= 2
    return steps


def _distance(subject: Subject, reference: Reference) -> float:
    return reference.distance(subject.trajectory.t, subject.state)


def _enough(
    subject: Subject, rtol: float, precise: bool, reference: Reference, share: float
) -> bool:
    """Whether the reference's error is within a `share` of what the verdict can bear."""
    distance = _distance(subject, reference)
    bearable = min(abs(rtol - distance), max(rtol / 2, distance / 10))
    if precise:
        bearable = min(bearable, distance / 10)
    return reference.error <= share * max(bearable, subject.space.finest_share * rtol)


def _cheaper(reference: Reference, nearest: Minimum, pool: list[Minimum]) -> float | None:
    """The cost of the cheapest minimum, if it is clearly below the nearest one's."""
    rival = min(pool, key=lambda each: each.cost)
    margin = _NOTABLY_CHEAPER * abs(nearest.cost) + 1e-12
    if rival.steps != nearest.steps or rival.cost > nearest.cost - margin:
        return None
    return rival.cost if np.isinf(reference.error) else _confirmed(reference, rival, margin)


def _confirmed(reference: Reference, rival: Minimum, margin: float) -> float | None:
    space = reference.space.as_posed()
    cost = converge(
        space, rival, lambda each: each.finest.steps >= reference.finest.steps
    ).finest.cost
    return cost if cost < reference.finest.cost - margin else None
