"""Test a user's solver against exact paths."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bridge_numerics.testing.cases import Case
from bridge_numerics.testing.drawing import Selection, chosen, for_all
from bridge_numerics.verification.arrays import largest, span_of
from bridge_numerics.verification.sampling import why_too_coarse
from bridge_numerics.verification.sources import gather
from bridge_numerics.verification.trajectory import conform
from bridge_numerics.verification.verifier import checked_rtol, verify
from bridge_theory.errors import InputError

_NODES = 257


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
) -> None:
    """Raise AssertionError unless `solver` finds the exact path of every problem drawn.

    `solver` takes a `Case` and returns what `verify` takes, such as (t, state). Only the state is
    judged. `problems` holds kinds of model, names from the catalogue, or solutions; `examples` of
    each are drawn. A failure is shrunk towards the default parameters, and then diagnosed.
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
        for_all(chosen(problems, noisy=False), examples, holds, {})
    except _Miss as miss:
        raise AssertionError(f"{miss}{_explanation(miss, rtol)}") from None


def _fault(case: Case, answer: Any, rtol: float) -> str:
    try:
        trajectory = conform(case.problem, *gather(case.problem, answer, "the answer"))
    except InputError as error:
        return str(error)
    nodes = np.linspace(0, case.problem.horizon, _NODES)
    exact, sampled = case.state(nodes), case.state(trajectory.t)
    distance = largest(trajectory.state - sampled) / span_of(exact)
    if not distance <= rtol:
        return f"the path is {distance:.3g} of the span from the exact one, and rtol is {rtol:g}."
    coarse = why_too_coarse(trajectory.t, sampled, nodes, exact)
    return coarse and f"the samples lie on the exact path, but {coarse}"


def _explanation(miss: _Miss, rtol: float) -> str:
    try:
        diagnosis = verify(miss.case.problem, miss.answer, rtol=rtol).diagnosis
    except InputError:
        return ""
    named = (f"{name}: {evidence}." for name, evidence in diagnosis.items())
    return "\nDiagnosis: " + "\nOr ".join(named) if diagnosis else ""
