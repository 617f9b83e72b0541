"""What the residuals of a file with a costate or a control say: a mistake, or where one lies."""

from collections.abc import Iterator, Set
from dataclasses import dataclass, field, replace

import numpy as np

from bridge_numerics.io.names import CONTROL, COSTATE
from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.arrays import column
from bridge_numerics.verification.diagnosis.causes import FactoredEquations
from bridge_numerics.verification.diagnosis.components import costate_conventions
from bridge_numerics.verification.diagnosis.mistakes import Cause, Mistake
from bridge_numerics.verification.diagnosis.naming import named
from bridge_numerics.verification.diagnosis.residuals.conditions import (
    FINAL,
    Condition,
    Hypothesis,
    WeakForm,
    conditions_of,
)
from bridge_numerics.verification.diagnosis.residuals.fitting import SLACK, ResidualFit
from bridge_numerics.verification.diagnosis.residuals.operands import LAW, STATE, Completion
from bridge_numerics.verification.diagnosis.residuals.reading import records
from bridge_numerics.verification.diagnosis.residuals.record import Record
from bridge_numerics.verification.subject.subject import Subject
from bridge_theory.models import Model

# With fewer times, a scheme's own error can take the form of any mistake.
_FEWEST_TIMES = 11
# Another reading of the file is taken if it leaves under this fraction of the imbalance.
_BETTER = 0.5


@dataclass(frozen=True)
class Explanation:
    """The `mistakes` found, or else a `note` and the causes that the residuals have `refuted`.

    It `is_final` if the costate equation or a wall's condition fails, and no cause mends it.
    """

    mistakes: list[Mistake] = field(default_factory=list)
    note: str = ""
    refuted: Set[Cause] = frozenset()
    is_final: bool = False


def explain(subject: Subject, equations: FactoredEquations, monitor: Monitor) -> Explanation:
    """Fit every cause to the residuals of the user's own arrays."""
    if not _applies(subject, equations):
        return Explanation()
    first, *others = records(subject, equations.terms.plain)
    if not (first.costate or first.control):
        return Explanation()
    record = _most_balanced(first, others, equations)
    fit = ResidualFit(record, equations, monitor)
    if mistakes := _named(fit, []):
        return Explanation(mistakes)
    if record.costate and _of_the_control(fit):
        conventions = dict(_conventions(record, subject.space.problem.model))
        if (other := _most_balanced(record, list(conventions), equations)) is not record:
            fit = ResidualFit(other, equations, monitor)
            if mistakes := _named(fit, []):
                return _with(mistakes, f" (with the costate read as {conventions[other]})")
    # A wrong gradient stalls a descent, so the control law may fail as well.
    stalled = [x for x in _of_the_control(fit) if x.kind == LAW or not record.control]
    if record.costate and stalled and (mistakes := _named(fit, stalled)):
        return _with(mistakes, f" (and {stalled[0]} does not hold either)")
    return _unnamed(fit)


def _applies(subject: Subject, equations: FactoredEquations) -> bool:
    system = equations.terms.plain.system
    has_laws = len(system.laws.formulas) == len(system.form.controls)
    given = any(each.role in (CONTROL, COSTATE) for each in subject.trajectory.optional)
    plain = subject.space.problem.smoothing is None and not system.form.constraints
    # The residuals are taken on the user's own points, where no auxiliary field is solved for.
    plain = plain and not getattr(subject.space.problem.model, "auxiliary", ())
    return given and plain and has_laws and len(subject.t) >= _FEWEST_TIMES


def _named(fit: ResidualFit, waived: list[Condition]) -> list[Mistake]:
    return named(fit.fits(waived), fit.same, SLACK)


def _with(mistakes: list[Mistake], remark: str) -> Explanation:
    return Explanation([Mistake(name, evidence + remark) for name, evidence in mistakes])


def _of_the_control(fit: ResidualFit) -> list[Condition]:
    """The failing conditions that tie the costate to the path."""
    return [x for x in fit.failing if x.kind in (STATE, LAW)]


def _unnamed(fit: ResidualFit) -> Explanation:
    if not fit.failing:
        if fit.untested or not fit.is_first_order:
            return Explanation()
        return Explanation(
            note="The residuals are those that a scheme of first order leaves. "
            "Refine your steps, and your mesh if you have one."
        )
    if all(x.kind == FINAL for x in fit.failing):
        return Explanation(refuted=fit.refuted)
    note = f"No single known mistake accounts for the residual of {_listed(fit.failing)}."
    if holding := [x for x, misfit in fit.misfits.items() if misfit <= 1 and not x.wall]:
        note += f" No fault shows in {_listed(holding)}."
    if all(x.kind == LAW for x in fit.failing) and not fit.untested:
        note += " An iteration that stops early leaves just that."
    # Unless the costate is known to be the one that drove the path, it refutes nothing.
    if _of_the_control(fit):
        return Explanation(note=note)
    return Explanation(note=note, refuted=set(fit.equations.causes), is_final=True)


def _listed(conditions: list[Condition]) -> str:
    *others, last = dict.fromkeys(map(str, conditions))
    return f"{', '.join(others)} and {last}" if others else last


def _conventions(record: Record, model: Model) -> Iterator[tuple[Record, str]]:
    """The multiplier of a discretised equation may have either sign, and hold Δt or a volume.

    That of a complex field or a nematic may also be conjugated or halved.
    """
    for matrix, words in costate_conventions(model):
        for sign, written in ((1, ""), (-1, "−")):
            parts = zip(record.costate.items(), np.diag(matrix), strict=False)
            costate = {p: sign * x / factor for (p, x), factor in parts}
            yield replace(record, costate=costate), written + words
    steps = column(record.steps, next(iter(record.state.values())))
    for scale, words in (
        (1.0, "p"),
        (record.volumes, "p times a cell's volume"),
        (steps, "p times the step"),
        (steps * record.volumes, "p times the step and a cell's volume"),
    ):
        for sign, written in ((1, ""), (-1, "−")):
            costate = {p: sign * x / scale for p, x in record.costate.items()}
            rounding = {p: record.rounding[p] / scale for p in costate}
            yield (
                replace(record, costate=costate, rounding=record.rounding | rounding),
                written + words,
            )


def _most_balanced(first: Record, others: list[Record], equations: FactoredEquations) -> Record:
    """The reading under which the control best drives the path and follows its law."""
    if not others:
        return first
    own, *imbalances = (_imbalance(x, equations) for x in (first, *others))
    best = int(np.argmin(imbalances))
    return others[best] if imbalances[best] < _BETTER * own else first


def _imbalance(record: Record, equations: FactoredEquations) -> float:
    """The residuals of the state equation and the control law, over their left sides."""
    completion = Completion(record, equations)
    hypothesis, total = Hypothesis(completion, {}), 0.0
    for condition in conditions_of(completion):
        if condition.kind in (STATE, LAW):
            weak, parts = WeakForm(condition, completion), hypothesis.parts(condition).values()
            left, residual = (weak(np.nan_to_num(x)) for x in (next(iter(parts)), sum(parts)))
            total += float(np.linalg.norm(residual) / (np.linalg.norm(left) or np.inf))
    return total
