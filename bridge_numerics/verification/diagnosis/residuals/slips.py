"""The mistakes of discretised solvers that only the residuals can show."""

from collections.abc import Iterator, Sequence

import numpy as np

from bridge_numerics.verification.diagnosis import mistakes
from bridge_numerics.verification.diagnosis.causes import FactoredEquations
from bridge_numerics.verification.diagnosis.mistakes import Cause, Slip
from bridge_numerics.verification.diagnosis.residuals import walls
from bridge_numerics.verification.diagnosis.residuals.conditions import STATE_WALL, Condition
from bridge_numerics.verification.diagnosis.residuals.operands import (
    BACKWARDS,
    CONTROL,
    COSTATE,
    DATA,
    LAGGED,
    LAW,
    STATE,
    UNCLIPPED,
)
from bridge_numerics.verification.diagnosis.terms import Terms
from bridge_theory.derivation.terms import typed

# A slip of this kind raises the cells' volumes to the power `Cause.fixed`, and that is the factor.
VOLUMES = "volumes"
# A constant fitted to an uneven mesh's volumes lies within this factor of their mean.
_NEAR_THE_VOLUME = 3.0


def of_indices(terms: Terms) -> Iterator[Cause]:
    """An array that is read a step early or late, or from the wrong end."""
    for steps, when in ((-1, "before"), (1, "after")):
        for equation, operands, evidence in (
            (COSTATE, (DATA,), "the costate equation takes its data or its time"),
            (STATE, (DATA,), "the state equation takes its data or its time"),
            ("", (DATA,), "both equations take their data or their time"),
            (COSTATE, (STATE,), "the costate equation takes the state"),
            (COSTATE, (STATE, DATA), "the costate equation takes the state and its data"),
            (LAW, (), "the control law takes the costate"),
            (STATE, (COSTATE, CONTROL), "the state equation takes the control"),
        ):
            slip = Slip(LAGGED, equation, operands=operands, steps=steps)
            yield _cause(mistakes.LAG, f"{evidence} from the step {when}, off by one", slip)
    backwards = "from T − t in place of t: it is not reversed in the backward sweep"
    for some, operands, evidence in (
        ((), (STATE,), "the costate equation takes the state"),
        (terms.adjoint, (STATE,), "the Jacobian in the costate equation takes the state"),
        (terms.running, (STATE,), "the running cost's gradient takes the state"),
        ((), (STATE, DATA), "the costate equation takes the state and the data"),
        (terms.running, (STATE, DATA), "the running cost's gradient takes its value"),
    ):
        slip = Slip(BACKWARDS, COSTATE, some, operands)
        yield _cause(mistakes.UNREVERSED, f"{evidence} {backwards}", slip)
    evidence = f"the costate equation takes its data or its time {backwards}"
    yield _cause(mistakes.REVERSED, evidence, Slip(BACKWARDS, COSTATE, (), (DATA,)))


def of_bounds(equations: FactoredEquations) -> Iterator[Cause]:
    """The saved control is not the one that drove the state."""
    if any(each.bounded for each in equations.derived.problem.model.inputs):
        yield _cause(mistakes.BOUND, mistakes.CLIPPED, Slip(UNCLIPPED))


def of_walls(failing: Sequence[Condition], terms: Terms) -> Iterator[Cause]:
    """One other condition in the place of each that is `failing`."""
    if not (wrong := [each.wall for each in failing if each.wall]):
        return
    in_state = any(each.kind == STATE_WALL for each in failing)
    name = mistakes.WALL if in_state else mistakes.ADJOINT_WALL
    labels = tuple(each.label for each in wrong)
    who = " and ".join(dict.fromkeys(typed(each.unknown) for each in wrong))
    where = " and ".join(dict.fromkeys(each.name for each in wrong))
    right = " and ".join(dict.fromkeys(f"{terms.shown(each.expr)} = 0" for each in wrong))
    for kind, what in (
        (walls.NEUMANN, "has no gradient (Neumann)"),
        (walls.DIRICHLET, "is zero (Dirichlet)"),
        (walls.COPIED, "obeys the state's own condition"),
    ):
        evidence = f"at {where}, {who} {what}, but the boundary condition is {right}"
        yield _cause(name, evidence, Slip(kind, terms=labels))
    if lower := [x for each in wrong if (x := each.split()[1]) != 0]:
        shown = " and ".join(dict.fromkeys(map(terms.shown, lower)))
        robin = " Robin" if any(x.has(each.unknown) for x in lower for each in wrong) else ""
        what, slip = f"at {where}, the{robin} term {shown}", Slip(walls.SCALED, terms=labels)
        yield Cause(name, what, ((walls.LOWER_ORDER,),), slip=slip)


def as_mass_matrix(cause: Cause, value: float, volumes: np.ndarray) -> Iterator[Cause]:
    """`cause` with the cells' volume or its inverse as the factor, if its `value` may be that.

    A fitted gain says little, since a bound may hide it, so both are tried there.
    """
    mean = float(np.mean(volumes))
    if cause.name in (mistakes.PARAMETER, mistakes.BOUND) or cause.slip:
        return
    for power, verb, how in ((-1, "divided", "missing from"), (1, "multiplied", "doubled in")):
        ratio = value / mean**power
        if cause.name in mistakes.INVERSE or 1 / _NEAR_THE_VOLUME < ratio < _NEAR_THE_VOLUME:
            evidence = (
                f"{cause.subject} is {verb} by the cell's volume, {mean:.3g}, in {cause.place}, "
                f"as if a mass matrix or a quadrature weight were {how} it"
            )
            yield Cause(mistakes.MASS, "", cause.groups, (), power, evidence, slip=Slip(VOLUMES))


def _cause(name: str, evidence: str, slip: Slip) -> Cause:
    return Cause(name, "", (), fixed=1.0, evidence=evidence, slip=slip)
