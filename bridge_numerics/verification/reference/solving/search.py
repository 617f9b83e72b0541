"""Find the optimum that lies nearest to a trajectory, and any that is cheaper."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bridge_numerics.problem import Problem
from bridge_numerics.verification.arrays import largest, span_of
from bridge_numerics.verification.evidence.control_comparison import is_settled
from bridge_numerics.verification.reference.reference import Reference, converge
from bridge_numerics.verification.reference.solving.closed_forms import in_closed_form
from bridge_numerics.verification.reference.solving.continuum import to_continuum
from bridge_numerics.verification.reference.solving.meshing import first_steps, mesh_for
from bridge_numerics.verification.subject.space import Minimum, PathSpace
from bridge_numerics.verification.subject.subject import Subject

_NOTABLY_CHEAPER = 1e-3


@dataclass(frozen=True, eq=False)
class Finding:
    """`polished` is what the path itself led to. `several` says that other minima may exist.

    If the `reference` is the optimum on the problem's grid, `continuum` estimates its limit.
    `other_grid` is whichever of the two is not the reference.
    """

    reference: Reference | None
    polished: Minimum
    several: bool = False
    cheaper: float | None = None
    continuum: Reference | None = None
    other_grid: Minimum | None = None


@dataclass
class MinimaCache:
    """The solver's own minima of each problem, which do not depend on the trajectory."""

    found: dict[tuple[Problem, bytes], list[Minimum]] = field(default_factory=dict)

    def explore(self, space: PathSpace, steps: int) -> list[Minimum]:
        """`space.explore`, done once."""
        if (key := (space.problem, space.times(steps).tobytes())) not in self.found:
            self.found[key] = space.explore(steps)
        return self.found[key]


def find(
    subject: Subject, rtol: float, cache: MinimaCache, precise: bool, regridded: bool
) -> Finding:
    """The nearest optimum, refined until it settles the verdict, or further if `precise`.

    `regridded` asks for the continuum's optimum even if the grid's settles the verdict.
    """
    space = subject.space
    space.subdivide(mesh_for(subject))
    steps = first_steps(subject)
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
        nearest = min(
            (space.polish(nearest.path, nearest.costate), polished), key=lambda x: bool(x.failure)
        )
    enough = partial(_enough, subject, rtol, precise)

    def enough_steps(solved: Reference) -> bool:
        reference = _best_known(subject, solved, rtol)
        if _distance(subject, reference) > rtol:  # Only the solves can show another optimum.
            reference = solved
        far = _distance(subject, reference) > rtol + reference.error
        return enough(reference, share=0.5) and (far or is_settled(subject, reference, rtol))

    reference = converge(space, nearest, enough_steps)
    if _distance(subject, reference) > rtol and (polished.failure or not space.problem.on_grid):
        # Coarse steps may have lost a narrow basin, so the path gets another chance on fine ones.
        again = space.polish(subject.start(reference.finest.steps))
        if (
            not again.failure
            and subject.distance(again) < subject.distance(reference.finest) - rtol
        ):
            reference = converge(space, again, enough_steps)
        polished = again if polished.failure else polished
    continuum = other = None
    has_controls = bool(subject.trajectory.optional)
    if (closed := in_closed_form(reference)) is not None:
        solved = replace(reference, grid_error=closed.grid_error)
        reference = _best_known(subject, solved, rtol)
        if space.problem.on_grid:
            continuum, other = (closed, closed.best) if reference is solved else (None, solved.best)
    elif space.problem.on_grid and not reference.failure:
        # The problem states its grid, so that grid's optimum counts as well as the continuum's.
        near = _distance(subject, reference) + reference.error <= rtol
        settles = partial(enough, share=1.0) if regridded or not near else lambda _: True
        limit = to_continuum(reference, settles, needed=regridded or not near or has_controls)
        own_grid = replace(reference, grid_error=limit.grid_error * limit.span / reference.span)
        reference, continuum = (own_grid, limit) if near else (limit, None)
        other = (limit if near else own_grid).best
    apart = (largest(x.path - nearest.path) for x in pool if x.steps == nearest.steps)
    several = any(x.nonconvex for x in pool) or any(
        gap > 0.01 * span_of(nearest.path) for gap in apart
    )
    return Finding(
        reference, polished, several, _cheaper(reference, nearest, pool), continuum, other
    )


def _best_known(subject: Subject, solved: Reference, rtol: float) -> Reference:
    """The closed form if there is one, unless only the stated grid's optimum is near the path."""
    closed = in_closed_form(solved)
    if closed is None or not subject.space.problem.on_grid:
        return closed or solved
    beyond = _distance(subject, closed) + closed.error > rtol
    return solved if beyond and _distance(subject, solved) - solved.error <= rtol else closed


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
