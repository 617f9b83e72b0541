"""Judge the conditions that are claimed for the costate on one wall.

Conditions are enough if every costate that meets them leaves no variation on the wall. They are not
too many if every costate that leaves none meets them.
"""

from collections.abc import Callable
from typing import NamedTuple

from bridge_theory.checking.reference import graph
from bridge_theory.checking.reference.draws import Draws
from bridge_theory.checking.reference.graph import ZERO, Node, UndecidedError
from bridge_theory.checking.walls.conventions import holds
from bridge_theory.checking.walls.fitting import (
    MET,
    TOLERANCE,
    Conditions,
    equations,
    singly,
    solved,
    with_axes,
)
from bridge_theory.checking.walls.lagrangian import Wall
from bridge_theory.checking.walls.traces import Equation, Traces, affordable_axes, depth

# Orders of the jets beyond those in the conditions: at first, and to confirm a failure.
_SPARE_ORDERS = (1, 3)


class Verdict(NamedTuple):
    """The defect of the conditions on one wall, and what a large one means."""

    defect: float
    meaning: str


def judge(wall: Wall, claimed: Conditions, draws: Draws) -> Verdict:
    """Whether the claimed conditions are just those of the adjoint."""

    def on_the_wall(draw: Draws) -> Verdict:
        for spare in _SPARE_ORDERS:
            verdict = _Trial(wall, claimed, draw, spare).verdict()
            if verdict.defect <= TOLERANCE:
                break
        return verdict

    try:
        return _first(on_the_wall, draws)
    except UndecidedError:
        # Conditions are formal: a coefficient that vanishes or diverges on the wall is divided out.
        free = _first(lambda x: _Trial(wall, claimed, x, 1, is_free=True).verdict(), draws)
        if free.defect <= TOLERANCE:
            return free
        raise


def _first(attempt: Callable[[Draws], Verdict], draws: Draws) -> Verdict:
    error = UndecidedError()
    for draw in singly(draws):
        try:
            return attempt(draw)
        except UndecidedError as found:
            error = found
    raise error


def _meet(traces: Traces, state: list[Equation], others: list[Equation], duals: list[Node]) -> None:
    """Meet `others` by moving `duals`, in which they are linear, and if need be the state too."""
    if traces.solve(others, duals, is_linear=True) <= MET:
        return
    if traces.solve(state + others, traces.unknowns) > MET:
        raise UndecidedError("no state and costate were found that meet the conditions on a wall")


class _Trial:
    """One draw at one point of a wall. With `is_free`, the state need not meet its conditions."""

    def __init__(
        self, wall: Wall, claimed: Conditions, draw: Draws, spare: int, is_free: bool = False
    ) -> None:
        self.wall, self.claimed, self.draw, self.is_free = wall, claimed, draw, is_free
        self.state = [] if is_free else equations(wall.state_equations)
        self.duals = [*wall.problem.duals, *wall.multipliers, *wall.costates.values()]
        self.unknowns = [*wall.lagrangian.unknowns, *self.duals]
        self.unclaimed = [x for x in wall.costates.values() if x not in claimed.costates]
        self.nodes = [*wall.state_equations, *wall.equations, *wall.on_costates, *claimed.nodes]
        self.least = depth(self.nodes, self.unknowns)
        self.order = self.least + spare
        self.imposed: list[Node] = []  # The coefficients of the controls that are varied.
        self.is_open = False  # Whether a control could as well be varied as given.
        # The equation of an η is solved from η(T) = 0, so one that nothing drives is zero.
        self.true = equations([*wall.equations, *wall.on_etas])
        self.true += [Equation(eta, is_initial=True) for eta in self.unclaimed]

    def verdict(self) -> Verdict:
        traces = solved(self._traces, self.state, self.wall.lagrangian.unknowns)
        other = traces.copy()
        necessary = Verdict(self._necessity(traces), "a condition is wrong, or is one too many")
        sufficient = Verdict(0.0, "")
        if necessary.defect <= TOLERANCE:
            other.grow_like(traces)
            sufficient = Verdict(self._sufficiency(other), "a condition is missing")
        found = max(necessary, sufficient)
        if found.defect > TOLERANCE and (traces.is_doubtful or other.is_doubtful):
            raise UndecidedError("the conditions on a wall are too ill-conditioned to solve")
        if found.defect > TOLERANCE and self.is_open:
            raise UndecidedError("it is not defined whether a control is varied on a wall")
        return found

    def _traces(self) -> Traces:
        whole, side = with_axes([self.wall], self.draw), self.wall.side
        axes = affordable_axes(self.nodes, self.unknowns, whole.axes or (), side, self.order)
        index = whole.points.regions[side].start
        return Traces(self.draw, whole, index, side.axis, self.unknowns, self.order, axes)

    def _necessity(self, traces: Traces) -> float:
        _meet(traces, self.state, self.true, self.duals)
        for equation in equations(self.wall.on_costates):
            if traces.defect([equation]) > TOLERANCE and self._has_room(traces, equation):
                self.imposed.append(equation.node)
                self.true.append(equation)
                _meet(traces, self.state, self.true, self.duals)
        defect = traces.defect(equations(self.claimed.nodes))
        if defect > TOLERANCE and not self.is_free:
            generic = self._traces()
            generic.solve(self.true, self.duals, is_linear=True)
            if generic.rank > traces.rank:
                raise UndecidedError("a coefficient of the highest derivative vanishes on a wall")
        return defect

    def _has_room(self, traces: Traces, equation: Equation) -> bool:
        """Whether `equation` constrains only the state, or costates that have no condition yet."""
        costates, are_free = self.wall.problem.duals, []
        multipliers = [each for each in self.duals if each not in costates]
        met = traces.copy()
        if met.solve([*self.true, equation], self.duals, is_linear=True) > TOLERANCE:
            return True
        for costate in costates:
            moved = met.copy()
            moved.shake(costate)
            is_free = moved.solve(self.true, multipliers, is_linear=True) <= TOLERANCE
            if holds(equation.node, [costate]) or (
                is_free and moved.defect([equation]) > TOLERANCE
            ):
                are_free.append(is_free)
        self.is_open |= any(are_free) and not all(are_free)
        return any(are_free) and all(are_free)

    def _sufficiency(self, traces: Traces) -> float:
        held = set(graph.ordered(self.claimed.nodes))
        free = [x for x in self.claimed.costates if x not in held]
        _meet(traces, self.state, equations(self.claimed.nodes), self.duals)
        left = graph.replaced(
            [*self.wall.equations, *self.imposed], dict.fromkeys(self.unclaimed, ZERO)
        )
        multipliers = [*self.wall.multipliers, *free]
        return traces.solve(equations(left), multipliers, is_linear=True, order=self.least + 1)
