"""Name the mistake that explains a wrong trajectory, or say nothing.

There is one list of causes, and two tests of them. Where the file shows the costate, a cause must
account for the residuals of the optimality conditions, which needs no solve. The causes that this
leaves open must reproduce the path when their equations are solved.
"""

from typing import NamedTuple

from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.diagnosis.causes import FactoredEquations
from bridge_numerics.verification.diagnosis.clipping import clipped_afterwards
from bridge_numerics.verification.diagnosis.geometry import other_geometry
from bridge_numerics.verification.diagnosis.mistakes import Mistake
from bridge_numerics.verification.diagnosis.path_fit import PathFit
from bridge_numerics.verification.diagnosis.residuals import Explanation, explain
from bridge_numerics.verification.diagnosis.symptoms import (
    rearranged,
    stopped_early,
    stored_backwards,
)
from bridge_numerics.verification.reference.departure import Departure
from bridge_numerics.verification.subject.subject import Subject
from bridge_theory.errors import InputError

_FEWEST_TIMES = 5
_NONE_FITS = "No single change of a term, a parameter or a weight reproduces this path."
_TOO_LARGE = (
    "The problem is too large to search for a wrong term in the states alone. "
    "Save the costate too, or try a coarser grid."
)
_TOO_MANY_SOLVES = (
    "With its auxiliary fields, the problem is too large to search for a wrong term. "
    "Try a coarser grid, or check_adjoint."
)
_TOO_COARSE = "The grid's error is greater than the departure, so it could mimic any mistake."
_NO_TIME = "The time limit came before the search for a mistake had ended."


class Diagnosis(NamedTuple):
    """The `mistakes` that explain a trajectory, or else a `note` on why none is named.

    A path is `stationary` if the right equations reproduce it between its own ends.
    """

    mistakes: list[Mistake]
    stationary: bool
    note: str


def diagnose(
    subject: Subject, departure: Departure | None, rtol: float, monitor: Monitor
) -> Diagnosis:
    """Name what is wrong with a trajectory that fails, or is far from the optimum."""
    if not subject.whole or len(subject.t) < _FEWEST_TIMES:
        return Diagnosis([], False, "")
    if departure and (mistakes := stored_backwards(departure, rtol) or rearranged(departure)):
        return Diagnosis(mistakes, False, "")
    try:
        return _searched(subject, departure, rtol, monitor)
    except TimeoutError:
        return Diagnosis([], False, _NO_TIME)


def _searched(
    subject: Subject, departure: Departure | None, rtol: float, monitor: Monitor
) -> Diagnosis:
    if monitor.expired:
        raise TimeoutError
    try:
        equations = FactoredEquations(subject.space.derived)
    except InputError:  # The model is too large to derive with its factors.
        equations = None
    shown = explain(subject, equations, monitor) if equations else Explanation()
    if shown.mistakes or departure is None:
        return Diagnosis(shown.mistakes, False, shown.note)
    if departure.reference.grid_error > departure.reference.distance:
        return Diagnosis([], False, shown.note or _TOO_COARSE)
    if mistakes := other_geometry(departure, monitor):
        return Diagnosis(mistakes, False, "")
    if not PathFit.is_feasible(departure):
        solves = getattr(subject.space.problem.model, "auxiliary", ())
        return Diagnosis([], False, _TOO_MANY_SOLVES if solves else shown.note or _TOO_LARGE)
    mistakes, stationary = list[Mistake](), False
    if not (shown.is_final and subject.space.problem.on_grid):
        fit = PathFit(departure, equations, rtol, monitor)
        mistakes, stationary = fit.mistakes(shown.refuted), fit.is_stationary
    if not mistakes and not stationary:
        mistakes = stopped_early(departure) or clipped_afterwards(departure, monitor)
    return Diagnosis(mistakes, stationary, "" if mistakes else shown.note or _NONE_FITS)
