"""The equations of the auxiliary fields and of their multipliers, with their means."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.checking.claims import Claim, Finding, Subject
from bridge_theory.checking.optimality import boundary, totals
from bridge_theory.checking.optimality.comparison import Defect, difference, report
from bridge_theory.checking.optimality.examination import Examination
from bridge_theory.checking.optimality.forms import UnsoundError, scalars
from bridge_theory.checking.reference import (
    ONE,
    ZERO,
    Node,
    gradient,
    graph,
    read,
    replaced,
    tangent,
)
from bridge_theory.models import FieldModel
from bridge_theory.models.auxiliary_structure import final_problem
from bridge_theory.models.symbols import TIME, name_of

_DIFFERENTIATION = "automatic differentiation of the stated problem"
# What each result at the end is in the problem at the end.
_AT_THE_END = {"terminal_adjoint": "auxiliary_adjoint", "terminal_boundary": "adjoint_boundary"}


def check_equations(exam: Examination, name: str) -> Finding:
    """`auxiliary` is the stated equations, and `auxiliary_state` the same at the optimum."""
    problem = exam.problem
    defect = _with_means(exam, name, problem.auxiliary, problem.multipliers, problem.equations)
    return report(name, "the stated dynamics, at drawn states", defect, "the stated equations")


def check_adjoint(exam: Examination, name: str) -> Finding:
    """`auxiliary_adjoint` is δ⟨h⟩/δψ, and `auxiliary_costate` the same at the optimum."""
    problem = exam.problem
    parts = gradient(exam.integrand, problem.auxiliary), exam.from_walls(problem.auxiliary)
    slopes = [inside + walls for inside, walls in zip(*parts, strict=True)]
    defect = _with_means(exam, name, problem.multipliers, problem.auxiliary, slopes)
    if defect.is_small:
        boundary.require_conditions(exam)
    return report(name, _DIFFERENTIATION, defect, "the variation of the stated cost and dynamics")


def check_means(exam: Examination, name: str) -> Finding:
    """Just those fields have a zero mean that nothing else fixes, and so do their multipliers."""
    problem, floating = exam.problem, _floating(exam)
    leaves = [
        leaf
        for field, multiplier in zip(problem.auxiliary, problem.multipliers, strict=True)
        if field in floating
        for leaf in (field, multiplier, problem.final_multipliers.get(field))
        if leaf is not None
    ]
    _require_names(exam, name, leaves)
    defect = exam.defect(name, list(map(graph.integral, leaves)), [exam.sample], scalars)
    return report(name, "adding a constant to each field", defect, "the field's integral")


def check_formulas(exam: Examination, name: str) -> Finding:
    """The formulas solve their typed equations, and turn the typed problem into the derived one."""
    subject, derived, claim = exam.subject, exam.problem, exam.claims[name]
    assert isinstance(subject.typed_model, FieldModel) and isinstance(subject.model, FieldModel)
    typed = read(subject.typed_model, subject.stated, derived.space.points)
    leaves = {x.detail: x for x in typed.auxiliary}
    formulas = scalars(derived, claim.compact)
    values = dict(zip((leaves[x] for x in claim.unknowns), formulas, strict=True))
    kept = dict(zip(derived.auxiliary, derived.equations, strict=True))
    walls = (
        [exam.problem.lower(wall.expr) for wall in subject.model.all_walls],
        [typed.lower(wall.expr) for wall in subject.typed_model.all_walls],
    )
    found = [*(kept.get(x, ZERO) for x in typed.auxiliary), *derived.rates, derived.cost, *walls[0]]
    stated = [*typed.equations, *typed.rates, typed.cost, *walls[1]]
    for problem, nodes in ((derived, found), (typed, stated)):
        nodes += [problem.lower(problem.model.terminal_cost or sp.S.Zero)]
        nodes += [value for each in problem.constraints for value in each.values]
    defect = difference(found, replaced(stated, values), exam.sample)
    defect = max(defect, exam.defect(name, formulas, [exam.sample], scalars))
    return report(name, "the stated dynamics, at drawn states", defect, "the stated equations")


def check_at_the_end(exam: Examination, name: str) -> Finding:
    """The adjoint equations and conditions of the problem whose running cost is that at the end."""
    subject, problem = exam.subject, exam.problem
    assert isinstance(subject.model, FieldModel)
    model, stated = final_problem(subject.model, subject.stated)
    if [name_of(x) for x in model.auxiliary_fields] != [
        x.detail for x in problem.final_multipliers
    ]:
        raise UnsoundError("its entries are not those of the fields that the end holds")
    names = {y.detail: f"Lambda_{x.detail}" for x, y in problem.final_multipliers.items()}
    names |= {f"nu_{each.name}": f"mu_{each.name}" for each in model.constraints}
    claims = {
        there: _renamed(exam.claims[here], there, names)
        for here, there in _AT_THE_END.items()
        if here in exam.claims
    }
    found = exam.of_another(Subject(model, stated, claims)).finding(_AT_THE_END[name])
    return replace(found, name=name)


def _renamed(claim: Claim, name: str, names: dict[str, str]) -> Claim:
    """A multiplier that had one value for all times becomes a function of the time."""
    new = {}
    for old in sp.Tuple(*claim.compact).atoms(AppliedUndef, sp.Symbol):
        if name_of(old) in names:
            place = (x for x in old.args if x != TIME)
            new[old] = sp.Function(names[name_of(old)], real=True)(TIME, *place)
    unknowns = [names.get(each, each) for each in claim.unknowns]
    return Claim(name, unknowns, [x.xreplace(new) for x in claim.compact], claim.write_out)


def _with_means(
    exam: Examination,
    name: str,
    unknowns: Sequence[Node],
    partners: Sequence[Node],
    equations: Sequence[Node],
) -> Defect:
    """An equation is the variation along its partner, so adding 1 to that gives its integral."""
    _require_names(exam, name, unknowns)
    floating, expected = _floating(exam), list(equations)
    for index, field in enumerate(exam.problem.auxiliary):
        if field in floating:
            expected[index] -= totals.slope(exam, {partners[index]: ONE}) / graph.integral(ONE)
    if floating and exam.subject.typed_model and "auxiliary_mean" not in exam.claims:
        raise UnsoundError("it lacks the zero mean of a field that it fixes only up to a constant")
    is_optimal = name in ("auxiliary_state", "auxiliary_costate")
    return totals.defect(exam, name, expected, is_optimal)


def _floating(exam: Examination) -> list[Node]:
    """The fields to which a constant can be added, in all the equations that determine them."""
    problem, found = exam.problem, []
    absent = {graph.leaf(x): ZERO for x, value in problem.ends.parameters.items() if value == 0}
    for field in problem.auxiliary:
        needed = [problem.fields.index(x) for x in problem.needed_by([field])]
        nodes = [problem.equations[k - len(problem.state)] for k in needed]
        nodes += [x for wall in exam.walls for k in needed for x in wall.state.conditions_of(k)]
        changes = replaced(tangent(nodes, {field: ONE}), absent)
        if difference([ZERO] * len(changes), changes, exam.sample).is_small:
            found.append(field)
    return found


def _require_names(exam: Examination, name: str, leaves: Sequence[Node]) -> None:
    if list(exam.claims[name].unknowns) != [each.detail for each in leaves]:
        raise UnsoundError("its entries are not those that the auxiliary fields call for")


CHECKS: dict[str, Callable[[Examination, str], Finding]] = {
    "auxiliary_formula": check_formulas,
    "auxiliary": check_equations,
    "auxiliary_state": check_equations,
    "auxiliary_adjoint": check_adjoint,
    "auxiliary_costate": check_adjoint,
    "auxiliary_mean": check_means,
    **dict.fromkeys(_AT_THE_END, check_at_the_end),
}
