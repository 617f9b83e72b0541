"""The derived boundary value problems of the auxiliary fields and their multipliers."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy.optimize import linear_sum_assignment

from bridge_theory.calculus.balance import order_along
from bridge_theory.calculus.operators import Partial
from bridge_theory.derivation.results import Statement
from bridge_theory.hamilton import HamiltonEquations
from bridge_theory.models.auxiliary_structure import auxiliary_structure
from bridge_theory.models.symbols import name_of


class Condition(NamedTuple):
    """`expr` vanishes on one wall. It sets a `layer` of ghosts of one unknown, from 0 outwards."""

    unknown: int
    axis: int
    side: int
    layer: int
    expr: sp.Expr


class LinearProblem(NamedTuple):
    """Each of the `equations` vanishes, or is constant if its unknown is `floating`."""

    unknowns: tuple[sp.Expr, ...]
    equations: tuple[sp.Expr, ...]
    conditions: tuple[Condition, ...]
    floating: tuple[bool, ...]

    @property
    def exprs(self) -> sp.Tuple:
        """The equations, and then the conditions."""
        return sp.Tuple(*self.equations, *(each.expr for each in self.conditions))

    def with_exprs(self, exprs: Sequence[sp.Expr]) -> "LinearProblem":
        """The problem that has these `exprs`."""
        count = len(self.equations)
        pairs = zip(self.conditions, exprs[count:], strict=True)
        conditions = tuple(each._replace(expr=expr) for each, expr in pairs)
        return self._replace(equations=tuple(exprs[:count]), conditions=conditions)


def linear_problems(
    symbolic: HamiltonEquations, parameters: Mapping[str, float]
) -> dict[sp.Expr, LinearProblem]:
    """The problem of each auxiliary field and of each multiplier, at the optimal control."""
    return _problems(symbolic, auxiliary_structure(symbolic.system.model, parameters).floating)


@lru_cache(maxsize=32)
def _problems(symbolic: HamiltonEquations, floating: tuple[sp.Expr, ...]) -> dict[Any, Any]:
    system, found = symbolic.system, []
    blocks = auxiliary_structure(system.model).blocks
    adjoined = {each.field: each for each in system.form.auxiliary}
    equations = system.statements("auxiliary") + system.statements("auxiliary_adjoint")
    equations += system.statements("terminal_adjoint")

    def posed(block: Any, unknowns: Any, conditions: Any) -> LinearProblem:
        rows = {each.unknown: each.right for each in equations}
        flags = tuple(field in floating for field in block)
        own = [rows[name_of(unknown)] for unknown in unknowns]
        # The mean that the derivation removes is found with the solution.
        own = [_varying(x, symbolic) if floats else x for x, floats in zip(own, flags, strict=True)]
        plain = LinearProblem(tuple(unknowns), tuple(own), (), flags)
        plain = plain._replace(conditions=tuple(conditions(plain)))
        return plain.with_exprs(list(map(symbolic.at_optimum, plain.exprs)))

    for index, block in enumerate(blocks):
        found.append(posed(block, block, lambda each: _of_the_state(symbolic, each)))
        for role, walls in (("multiplier", "adjoint"), ("final_multiplier", "terminal")):
            unknowns = [getattr(adjoined[field], role) for field in block]
            if any(x is None or name_of(x) not in (e.unknown for e in equations) for x in unknowns):
                continue
            later = [getattr(adjoined[field], role) for each in blocks[:index] for field in each]
            stated = system.statements(f"{walls}_boundary")
            usable = [x for x in stated if not x.right.has(*filter(None, later))]
            found.append(posed(block, unknowns, lambda x, own=usable: _matched(symbolic, x, own)))
    return {unknown: each for each in found for unknown in each.unknowns}


@lru_cache(maxsize=32)
def level_costates(symbolic: HamiltonEquations) -> frozenset[tuple[sp.Expr, int, int]]:
    """Each costate, axis and side at which the derived wall condition is that it has no slope."""
    stated = {(x.unknown, x.right) for x in symbolic.system.statements("adjoint_boundary")}
    return frozenset(
        (costate, side.face.axis, side.face.end)
        for side in getattr(symbolic.system.edge, "sides", ())
        for costate in symbolic.costates
        if (side.name, Partial(costate, side.face.x)) in stated
    )


def _varying(expr: sp.Expr, symbolic: HamiltonEquations) -> sp.Expr:
    return sp.Add(*filter(symbolic.system.space.varies, sp.Add.make_args(expr)))


def _of_the_state(symbolic: HamiltonEquations, problem: LinearProblem) -> Iterator[Condition]:
    for side in getattr(symbolic.system.edge, "sides", ()):
        for index, unknown in enumerate(problem.unknowns):
            own = (x for (field, _), x in side.state.constraints.items() if field == unknown)
            for layer, expr in enumerate(own):
                yield Condition(index, side.face.axis, side.face.end, layer, expr)


def _matched(
    symbolic: HamiltonEquations, problem: LinearProblem, stated: Sequence[Statement]
) -> Iterator[Condition]:
    """The multipliers' own conditions, among those of a wall that hold the costates too.

    An unknown takes one for every two derivatives that the equations have of it across the wall.
    One of the first order takes a condition only if no costate's slope stands in it.
    """
    etas = getattr(symbolic.system.edge, "wall_costates", {}).values()
    for side in getattr(symbolic.system.edge, "sides", ()):
        x, layers = side.face.x, []
        for index, unknown in enumerate(problem.unknowns):
            order = max(0, *(order_along(each, unknown, x) for each in problem.equations))
            layers += [(index, k, 2 * k + 1 == order) for k in range(int(order + 1) // 2)]
        exprs = [e.right for e in stated if e.unknown == side.name and not e.right.has(*etas)]
        # A condition is a costate's own the more derivatives it has of that, and the fewer of this.
        merits = np.zeros((len(layers), len(exprs)))
        for column, expr in enumerate(exprs):
            foreign = max(-1, *(order_along(expr, each, x) for each in symbolic.costates))
            for row, (index, _, is_optional) in enumerate(layers):
                own = order_along(expr, problem.unknowns[index], x)
                if own >= 0 and not (is_optional and foreign > 0):
                    merits[row, column] = (1 + (not is_optional)) * 4.0**-foreign * (1 + own / 8)
        taken = dict.fromkeys(range(len(problem.unknowns)), 0)
        for row, column in zip(*linear_sum_assignment(merits, maximize=True), strict=True):
            if merits[row, column]:
                index = layers[row][0]
                yield Condition(index, side.face.axis, side.face.end, taken[index], exprs[column])
                taken[index] += 1
