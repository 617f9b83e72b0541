"""Test a user's solver against exact paths."""

import warnings
from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any

import numpy as np

from bridge_numerics.errors import UnusedKeyWarning
from bridge_numerics.io import read_trajectory
from bridge_numerics.monitor import Monitor
from bridge_numerics.runs import RunData
from bridge_numerics.runtime import with_runtime
from bridge_numerics.testing.cases import Case
from bridge_numerics.testing.drawing import Selection, chosen, for_all
from bridge_numerics.verification.reference.curves import along_the_curve
from bridge_numerics.verification.reference.gauge import gauge_of
from bridge_numerics.verification.reference.optimum import Optimum
from bridge_numerics.verification.reference.reference import RESIDUALS, SOLVING, Nearest, Reference
from bridge_numerics.verification.subject.space import Minimum
from bridge_numerics.verification.subject.subject import Subject, subject_of
from bridge_numerics.verification.verdict.assessment import assessment
from bridge_numerics.verification.verdict.general import Admissibility, GeneralAssessment
from bridge_numerics.verification.verdict.judgement import PASS, Judgement
from bridge_numerics.verification.verifier import checked_rtol, verify
from bridge_theory.errors import InputError

_STEPS = 256
# A general solution is joined by straight lines, which on so many steps err by under 1e-5.
_GENERAL_STEPS = 4096
# A jump in it is a step of this fraction of its time.
_JUMP = 1e-9
# A case lists all its parameters, even those that it has already put in as numbers.
_RECORDED_PARAMETERS = r"problem: not used: parameters\.[^;]*$"


class _Miss(AssertionError):
    """A wrong answer, with what is needed to explain it."""

    case: Case
    answer: Any


def check_solver(
    solver: Callable[[Case], Any],
    problems: Selection = "landscape",
    *,
    examples: int = 10,
    rtol: float = 1e-2,
    exclude: Selection = (),
) -> None:
    """Raise AssertionError unless `solver` finds the exact path of every problem drawn.

    `solver` takes a `Case` and returns what `verify` takes, such as (t, state). All of it is
    judged, a control and a costate too. `problems` holds kinds of model, features, "general",
    names from the catalogue, or solutions. `exclude` takes the same, and leaves those out. Of each
    that is left, `examples` are drawn. A failure is shrunk towards the default parameters, and then
    diagnosed.
    """
    __tracebackhide__ = True
    rtol = checked_rtol(rtol)

    def holds(case: Case, _: Mapping[str, float]) -> None:
        answer = solver(case)
        if fault := _fault(case, answer, rtol):
            miss = _Miss(f"On {case!r}, {fault}")
            miss.case, miss.answer = case, answer
            raise miss

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _RECORDED_PARAMETERS, UnusedKeyWarning)
            for_all(chosen(problems, False, exclude), examples, holds, {})
    except _Miss as miss:
        raise AssertionError(f"{miss}{_explanation(miss, rtol)}") from None


@with_runtime
def _fault(case: Case, answer: Any, rtol: float) -> str:
    """Why the answer does not pass, with the exact solution as the reference."""
    try:
        subject = subject_of(read_trajectory(case.problem, answer, label="the answer"))
    except InputError as error:
        return str(error)
    judge = _general_judgement if case.solution.is_general else _standard_judgement
    with np.errstate(all="ignore"):
        found = judge(case, subject, rtol)
    return "" if found.verdict == PASS else found.reason[0].lower() + found.reason[1:]


def _standard_judgement(case: Case, subject: Subject, rtol: float) -> Judgement:
    nodes = subject.space.times(_STEPS)
    exact = Minimum(nodes, case.state(nodes), case.costate(nodes), case.cost)
    nearest = Nearest(Reference(subject, exact, exact, gauge_of(subject, exact), 0.0), RESIDUALS)
    return assessment(subject, nearest, rtol, Monitor()).judgement(explain=False)


def _general_judgement(case: Case, subject: Subject, rtol: float) -> Judgement:
    """The exact answer takes the place of the run that `verify` would solve for."""
    switches, problem = case.switching_times, case.problem.at_horizon(case.horizon)
    even = np.linspace(0, case.horizon, _GENERAL_STEPS + 1)
    t = np.unique([*even, *switches, *(switches * (1 - _JUMP))])
    state, control, costate = itemgetter("state", "control", "costate")(case.answer(t))
    run = RunData(problem, "exact", t, state, control, costate, 0 * t, case.cost, converged=True)
    optimum_of = along_the_curve if problem.infinite_horizon else Optimum.of
    nearest = Nearest(optimum_of(subject, run, run), SOLVING)
    own = Admissibility(subject, rtol, Monitor())
    return GeneralAssessment(own, nearest).judgement(explain=False)


def _explanation(miss: _Miss, rtol: float) -> str:
    try:
        diagnosis = verify(miss.case.problem, miss.answer, rtol=rtol).diagnosis
    except InputError:
        return ""
    named = (f"{name}: {evidence}." for name, evidence in diagnosis.items())
    return "\nDiagnosis: " + "\nOr ".join(named) if diagnosis else ""
