"""Mistakes that show in the shape of a path or of a control, with no equations to fit."""

from collections.abc import Iterator

import numpy as np

from bridge_numerics.io.names import COSTATE
from bridge_numerics.problem import Problem
from bridge_numerics.verification.arrays import column, largest
from bridge_numerics.verification.diagnosis.components import (
    applied,
    costate_conventions,
    rearrangements,
)
from bridge_numerics.verification.diagnosis.mistakes import (
    COMPONENTS,
    CONVENTION,
    FROZEN,
    GAMMA,
    REVERSED,
    SCALE,
    SIGN,
    UNCONVERGED,
    Mistake,
)
from bridge_numerics.verification.evidence.control_comparison import Comparison
from bridge_numerics.verification.reference.departure import Departure

# A shape must account for all but this fraction of a path's motion, or of its departure.
_OF_A_PATH = 0.02
# The same for a control or a costate.
_OF_A_CONTROL = 0.08


def stored_backwards(departure: Departure, rtol: float) -> list[Mistake]:
    """The path starts at the target, or where the optimum ends, and ends at the initial state."""
    path, best = departure.subject.path, departure.reference.best.path
    near = max(rtol, _OF_A_PATH) * departure.span
    from_the_end = min(largest(path[0] - end) for end in (best[-1], departure.space.ends()[1]))
    if max(from_the_end, largest(path[-1] - best[0])) <= near < largest(path[0] - best[0]):
        return [Mistake(REVERSED, "the path runs from the target to the initial state")]
    return []


def rearranged(departure: Departure) -> list[Mistake]:
    """The path is the optimum, conjugated or with its components in another order."""
    subject, reference = departure.subject, departure.reference
    for matrix, words in rearrangements(departure.space.problem.model) if subject.is_field else ():
        gap = subject.state - applied(matrix, reference.at(subject.trajectory.t))
        if reference.gauge.norm(subject.trajectory.t, gap) < _OF_A_PATH * reference.distance:
            return [Mistake(COMPONENTS, f"the state is {words}")]
    return []


def stopped_early(departure: Departure) -> list[Mistake]:
    """A search that stops early lies between its start, the straight line, and the optimum."""
    base, (first, last) = departure.base, departure.space.ends()
    line = first + column(departure.t / departure.t[-1], base) * (last - first) - base
    gap = departure.path - base
    left = np.sum(gap * line) / (np.sum(line**2) or np.inf)
    if not (0 < left < 1.001 and largest(gap - left * line) <= _OF_A_PATH * largest(gap)):
        return []
    if left > 0.99:
        how = "is the straight line between the ends, the usual first guess"
    else:
        how = f"has come {1 - left:.0%} of the way from the straight line to the optimum"
    return [Mistake(UNCONVERGED, f"the path {how}")]


def mistakes_in(found: Comparison, problem: Problem) -> list[Mistake]:
    """What is wrong with a control or a costate that comes with a right path."""
    right, said = found.right, f"the path is right, but the {found.role} is "
    factor = np.sum(found.given * right) / (np.sum(right**2) or np.inf)
    gammas = (problem.gamma_u, problem.gamma_v)
    known = {2.0, 0.5, *gammas, *(1 / gamma for gamma in gammas)} - {1.0}
    nearest = min(known, key=lambda each: abs(each - factor))
    scaled = said + f"{nearest:g} times the optimum's" + ", a factor of two" * (nearest in (2, 0.5))
    trials = (
        (0 * right, Mistake(SCALE, said + "zero")),
        (-right, Mistake(SIGN, said + "of the opposite sign. Here u = −p/γ")),
        *_in_components(found, problem, said),
        (nearest * right, Mistake(GAMMA, scaled)),
        (right[::-1], Mistake(REVERSED, said + "stored backwards")),
        (factor * right, Mistake(SCALE, said + f"{factor:.3g} times the optimum's")),
        (0 * right + found.given.mean(axis=0), Mistake(FROZEN, said + "constant in time")),
    )
    close = _OF_A_CONTROL * min(found.defect(), found.defect(0 * right) or np.inf)
    return [mistake for trial, mistake in trials if found.defect(trial) < close][:1]


def _in_components(
    found: Comparison, problem: Problem, said: str
) -> Iterator[tuple[np.ndarray, Mistake]]:
    """What the optimum's array becomes under each convention or slip, if it has the fields."""
    if not problem.on_grid or found.right.shape[1:] != problem.initial.shape:
        return
    for matrix, words in costate_conventions(problem.model) if found.role == COSTATE else ():
        for sign, written in ((1, ""), (-1, "−")):
            evidence = f"{said}{written}{words}. Here Λ holds the derivative in each component"
            yield sign * applied(matrix, found.right), Mistake(CONVENTION, evidence)
    for matrix, words in rearrangements(problem.model):
        yield applied(matrix, found.right), Mistake(COMPONENTS, said + words)
