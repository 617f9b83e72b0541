"""The costate's conditions on the walls, and the costates that live there."""

import contextlib
from collections.abc import Sequence

import sympy as sp

from bridge_theory.checking.claims import Finding
from bridge_theory.checking.optimality.comparison import (
    Defect,
    difference,
    report,
    require_regular,
)
from bridge_theory.checking.optimality.examination import Examination
from bridge_theory.checking.optimality.forms import (
    Lower,
    UnsoundError,
    forms,
    scalars,
)
from bridge_theory.checking.optimality.in_time import marked
from bridge_theory.checking.reference import ZERO, Node, Problem, UndecidedError, graph, replaced
from bridge_theory.checking.reference.fields import FieldProblem
from bridge_theory.checking.walls import fitting, judging
from bridge_theory.checking.walls.axis import judge_axis
from bridge_theory.checking.walls.characteristics import suits_the_flow
from bridge_theory.checking.walls.lagrangian import Wall

_AMBIGUOUS = "it is not defined which walls a high mixed derivative crosses"
_AXIS_METHOD = "the poles of the equations on the axis"
_METHOD = "Lagrange's identity on each wall, for too few conditions and for too many"


def check_state_conditions(exam: Examination, name: str) -> Finding:
    """`state_boundary` holds the typed conditions and the defaults, each up to its sign."""
    claim, defects = exam.claims[name], [Defect(0.0)]
    require_walls(exam, _off_the_axis(exam, claim.unknowns))
    if (axis := _judged_on_the_axis(exam, [name]))[1]:
        return Finding(name, _AXIS_METHOD, axis[0], fitting.TOLERANCE, axis[1])
    sample, method = exam.wall_draws.sample, "the stated walls and their defaults"
    for form, nodes in forms(claim, exam.walls[0].problem, scalars):
        for wall in exam.walls:
            state = wall.state
            own = [node for at, node in zip(claim.unknowns, nodes, strict=True) if at == wall.name]
            # A stopped control is zero in the typed fluxes, and has a condition of its own.
            own = [node for node in replaced(own, state.stopped) if node is not ZERO]
            closed = [state.flux(index) for index in state.indices if state.closed[index]]
            for each, others in (
                *((node, [ZERO, *state.conditions, *closed]) for node in own),
                *((node, own) for node in state.conditions),
            ):
                signed = (x for other in others for x in (other, -other))
                found = (difference([x], [each], sample, wall.side) for x in signed)
                defects.append(min(found, default=Defect(1.0))._replace(form=form))
    if not max(defects).is_small and any(x.is_ambiguous for x in exam.walls[0].state.balances):
        raise UndecidedError(_AMBIGUOUS)
    return report(name, method, max(defects), "the stated conditions")


def check_conditions(exam: Examination, name: str) -> Finding:
    """`adjoint_boundary` holds just if the first variation leaves nothing on the walls."""
    claim = exam.claims[name]
    require_walls(exam, _off_the_axis(exam, claim.unknowns))
    nodes = scalars(exam.problem, claim.compact)
    if not (defect := exam.defect(name, nodes, [exam.sample], scalars)).is_small:
        return report(name, _METHOD, defect, "its compact form")
    worst, reason = _judged(exam)
    return Finding(name, _method(exam), worst, fitting.TOLERANCE, reason)


def check_optimal_conditions(exam: Examination, name: str) -> Finding:
    """`boundary` is the same under the optimal control, but for any that is given on a wall."""
    claim, free = exam.claims[name], exam.rests_on("adjoint_boundary")
    if list(claim.unknowns) != list(free.unknowns):
        raise UnsoundError("it has other conditions than adjoint_boundary")
    uniform = {each.leaves[0] for each in exam.problem.controls if each.is_uniform}
    expected = []
    for optimal, general in zip(claim.compact, free.compact, strict=True):
        given = set(graph.ordered([exam.problem.lower(optimal)])) - uniform
        laws = {control: law for control, law in exam.laws.items() if control not in given}
        expected += replaced([exam.problem.lower(general)], laws)
    defect = exam.defect(name, expected, [exam.optimal_sample], scalars)
    if defect.is_small:
        defect = Defect(max(defect.value, exam.finding(free.name).value or 0.0), fitting.TOLERANCE)
    return report(name, _method(exam), defect, "the adjoint's conditions")


def check_wall_costates(exam: Examination, name: str) -> Finding:
    """Each η is the multiplier for which the variation on its wall vanishes."""
    unknowns, defects = list(exam.claims[name].unknowns), []
    etas = {
        f"{wall.name}:{exam.problem.fields[index].detail}": (wall, eta)
        for wall in exam.walls
        for index, eta in wall.costates.items()
    }
    if not set(unknowns) <= etas.keys():
        raise UnsoundError("it belongs to no equation that holds on that wall")
    if "adjoint_boundary" in exam.claims:
        exam.rests_on("adjoint_boundary")
    for unknown in unknowns:
        wall, eta = etas[unknown]
        lower = on_wall(exam, name, unknown)
        defects.append(exam.defect(name, [eta], exam.fitted(True), lower, wall.side))
    method, truth = "Lagrange's identity on each wall", "the multiplier on the wall"
    return report(name, method, max(defects), truth)


def on_wall(exam: Examination, name: str, unknown: str, is_optimal: bool = True) -> Lower:
    """The sum of a result's entries for one wall. A control that is given there takes its law."""

    def lower(problem: Problem, exprs: Sequence[sp.Expr]) -> list[Node]:
        pairs = zip(exam.claims[name].unknowns, marked(problem, exprs), strict=True)
        found = [graph.add(problem.lower(x) for at, x in pairs if at == unknown)]
        return exam.at_optimum(found) if is_optimal else found

    return lower


def require_walls(exam: Examination, names: Sequence[str]) -> None:
    """Every entry must belong to a wall of the problem."""
    if not set(names) <= {wall.name for wall in exam.walls}:
        raise UnsoundError("it has an entry for a wall that the problem does not have")


def require_conditions(exam: Examination) -> None:
    """A costate equation that comes with no conditions at all must need none."""
    if exam.subject.given_physics or not exam.walls or "adjoint_boundary" in exam.claims:
        return
    with contextlib.suppress(UndecidedError):
        if reason := _judged(exam)[1]:
            raise UnsoundError(reason)


def _judged(exam: Examination) -> tuple[float, str]:
    """The worst defect, and the reason if it is too large. A failure outweighs any doubt."""
    worst, doubt = 0.0, None
    try:
        worst, reason = _judged_on_the_axis(exam, ["state_boundary", "adjoint_boundary"])
        if reason:
            return worst, reason
    except UndecidedError as error:
        doubt = error
    for wall in exam.walls:
        try:
            verdict = _verdict(exam, wall)
        except UndecidedError as error:
            doubt = error
            continue
        if verdict.defect > fitting.TOLERANCE:
            return verdict.defect, f"on the wall {wall.name}, {verdict.meaning}"
        worst = max(worst, verdict.defect)
    if doubt is not None:
        raise doubt
    return worst, ""


def _axis_name(exam: Examination) -> str | None:
    """The name of the side on which a round domain has its axis, if it reaches that."""
    box = exam.problem.space.points.box
    return f"{exam.problem.model.coordinates[0]}_low" if box and box[0].reaches_axis else None


def _off_the_axis(exam: Examination, names: Sequence[str]) -> list[str]:
    return [name for name in names if name != _axis_name(exam)]


def _method(exam: Examination) -> str:
    return f"{_METHOD}; {_AXIS_METHOD}" if _axis_name(exam) else _METHOD


def _judged_on_the_axis(exam: Examination, names: Sequence[str]) -> tuple[float, str]:
    """The defect of what those results claim there, and the reason if it is too large."""
    if (axis := _axis_name(exam)) is None:
        return 0.0, ""
    problem = exam.problem
    assert isinstance(problem, FieldProblem)
    claimed = [
        problem.lower(x)
        for claim in (exam.claims[name] for name in names if name in exam.claims)
        for place, x in zip(claim.unknowns, claim.compact, strict=True)
        if place == axis
    ]
    adjoint = exam.adjoint if "adjoint_boundary" in names else None
    defect, meaning = judge_axis(problem, claimed, adjoint, "state_boundary" not in exam.claims)
    return defect, f"on the axis, {meaning}" if defect > fitting.TOLERANCE else ""


def _verdict(exam: Examination, wall: Wall) -> judging.Verdict:
    if not all(suits_the_flow(wall.state, k, exam.wall_draws.sample) for k in wall.state.odd):
        raise UndecidedError(
            "the physics is of odd order, so the conditions may be too many or few"
        )
    verdict = judging.judge(wall, exam.conditions(wall), exam.wall_draws)
    if verdict.defect > fitting.TOLERANCE:
        require_regular(exam.wall_draws.sample, wall.side)
        if wall.state.is_overdetermined:
            raise UndecidedError("the state has more conditions on a wall than it can meet")
        if any(each.is_ambiguous for each in wall.state.balances):
            raise UndecidedError(_AMBIGUOUS)
    return verdict
