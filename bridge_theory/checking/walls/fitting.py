"""Draw states and costates that fit the walls, and judge claimed conditions by them.

Conditions are enough if every costate that meets them leaves no variation on the wall. They are not
too many if every costate that leaves none meets them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bridge_theory.checking.reference import graph, jets
from bridge_theory.checking.reference.draws import Draws
from bridge_theory.checking.reference.evaluation import Sample
from bridge_theory.checking.reference.graph import TIME_AXIS, ZERO, Node, Op, UndecidedError
from bridge_theory.checking.walls.lagrangian import Lagrangian, Wall
from bridge_theory.checking.walls.traces import Equation, Traces, affordable_axes, depth

# Round-off of 1e-16, times the condition number of 1e7 that a solve may have, with a margin of ten.
TOLERANCE = 1e-8
# A solve has met its equations at this defect.
_MET = 1e-12
# Orders of the jets beyond those in the conditions: at first, and to confirm a failure.
_SPARE_ORDERS = (1, 3)
# Draws that are tried for one that can be made to fit.
_ATTEMPTS = 4
# Passes over the walls, where a uniform input ties them together.
_MOST_SWEEPS = 20
# Each pass must cut the defect by this factor, to meet the equations within that count.
_CONTRACTION = 0.2
# The costate is scaled by this after each failure, where it feeds back through a uniform input.
_DAMPING = 0.1


class Verdict(NamedTuple):
    """The defect of the conditions on one wall, and what a large one means."""

    defect: float
    meaning: str


@dataclass(frozen=True)
class Conditions:
    """What is claimed to vanish on one wall. `costates` lists the η that it uses."""

    nodes: Sequence[Node]
    costates: Sequence[Node]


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


def _first(attempt: Callable[[Draws], "Verdict"], draws: Draws) -> Verdict:
    error = UndecidedError()
    for draw in _singly(draws):
        try:
            return attempt(draw)
        except UndecidedError as found:
            error = found
    raise error


def _singly(draws: Draws) -> Iterator[Draws]:
    """Single draws, first those whose parameters are of order one."""
    order = np.argsort(draws.near_stated[draws.chosen], kind="stable")
    return map(draws.slice, order[:_ATTEMPTS])


def _whole(walls: Sequence[Wall], draw: Draws) -> Sample:
    axes = draw.problem.space.axes
    is_timed = any(wall.costates for wall in walls)
    return replace(draw.sample, axes=tuple(x for x in axes if is_timed or x != TIME_AXIS))


def _equations(nodes: Sequence[Node]) -> list[Equation]:
    return [Equation(node) for node in nodes if node is not ZERO]


def _meet(traces: Traces, state: list[Equation], others: list[Equation], duals: list[Node]) -> None:
    """Meet `others` by moving `duals`, in which they are linear, and if need be the state too."""
    if traces.solve(others, duals, is_linear=True) <= _MET:
        return
    if traces.solve(state + others, traces.unknowns) > _MET:
        raise UndecidedError("no state and costate were found that meet the conditions on a wall")


def _solved(start: Callable[[], Traces], equations: list[Equation], unknowns: list[Node]) -> Traces:
    """Jets that meet `equations`. A flux that is not linear in the slope may need a flat start."""
    for is_flat in (False, True):
        traces = start()
        if is_flat:
            traces.flatten()
        if traces.solve(equations, unknowns) <= _MET:
            return traces
    raise UndecidedError("no state was found that meets the conditions on a wall")


class _Trial:
    """One draw at one point of a wall. With `is_free`, the state need not meet its conditions."""

    def __init__(
        self, wall: Wall, claimed: Conditions, draw: Draws, spare: int, is_free: bool = False
    ) -> None:
        self.wall, self.claimed, self.draw, self.is_free = wall, claimed, draw, is_free
        self.state = [] if is_free else _equations(wall.state_equations)
        self.duals = [*wall.problem.costate, *wall.multipliers, *wall.costates.values()]
        self.unknowns = [*wall.lagrangian.unknowns, *self.duals]
        self.unclaimed = [x for x in wall.costates.values() if x not in claimed.costates]
        self.least = depth([*wall.state_equations, *wall.equations, *claimed.nodes], self.unknowns)
        self.order = self.least + spare
        # The equation of an η is solved from η(T) = 0, so one that nothing drives is zero.
        self.true = _equations([*wall.equations, *wall.through_controls])
        self.true += [Equation(eta, is_initial=True) for eta in self.unclaimed]

    def verdict(self) -> Verdict:
        traces = _solved(self._traces, self.state, self.wall.lagrangian.unknowns)
        other = traces.copy()
        necessary = Verdict(self._necessity(traces), "a condition is wrong, or is one too many")
        sufficient = Verdict(0.0, "")
        if necessary.defect <= TOLERANCE:
            sufficient = Verdict(self._sufficiency(other), "a condition is missing")
        found = max(necessary, sufficient)
        if found.defect > TOLERANCE and (traces.is_doubtful or other.is_doubtful):
            raise UndecidedError("the conditions on a wall are too ill-conditioned to solve")
        return found

    def _traces(self) -> Traces:
        whole, side = _whole([self.wall], self.draw), self.wall.side
        nodes = [*self.wall.state_equations, *self.wall.equations, *self.claimed.nodes]
        axes = affordable_axes(nodes, self.unknowns, whole.axes or (), side, self.order)
        index = whole.points.regions[side].start
        return Traces(self.draw, whole, index, side.axis, self.unknowns, self.order, axes)

    def _necessity(self, traces: Traces) -> float:
        _meet(traces, self.state, self.true, self.duals)
        defect = traces.defect(_equations(self.claimed.nodes))
        if defect > TOLERANCE and not self.is_free:
            generic = self._traces()
            generic.solve(self.true, self.duals, is_linear=True)
            if generic.rank > traces.rank:
                raise UndecidedError("a coefficient of the highest derivative vanishes on a wall")
        return defect

    def _sufficiency(self, traces: Traces) -> float:
        held = set(graph.ordered(self.claimed.nodes))
        free = [x for x in self.claimed.costates if x not in held]
        _meet(traces, self.state, _equations(self.claimed.nodes), self.duals)
        left = graph.replaced(self.wall.equations, dict.fromkeys(self.unclaimed, ZERO))
        multipliers = [*self.wall.multipliers, *free]
        return traces.solve(_equations(left), multipliers, is_linear=True, order=self.least + 1)


def fitted(
    lagrangian: Lagrangian,
    draws: Draws,
    laws: Mapping[Node, Node],
    used: Mapping[str, Sequence[Node]],
    count: int,
) -> list[Sample]:
    """Up to `count` samples of one draw each, in which all fits every wall.

    `laws` replaces the controls. On each wall, an η vanishes unless it is `used` there.
    """
    found, error = [], UndecidedError()
    size = 1.0
    for draw in _singly(draws):
        try:
            found.append(_fitted(lagrangian, draw, laws, used, size))
        except UndecidedError as cause:
            error, size = cause, size * _DAMPING
        if len(found) == count:
            break
    if not found:
        raise error
    return found


def _fitted(
    lagrangian: Lagrangian,
    draw: Draws,
    laws: Mapping[Node, Node],
    used: Mapping[str, Sequence[Node]],
    size: float,
) -> Sample:
    walls, whole = lagrangian.walls, _whole(lagrangian.walls, draw)
    assert whole.axes is not None
    multipliers = (x for wall in walls for x in (*wall.multipliers, *wall.costates.values()))
    duals = list(dict.fromkeys([*draw.problem.costate, *multipliers]))
    unknowns = [*(x for x in lagrangian.unknowns if x not in laws), *duals]
    systems = []
    for wall in walls:
        unused = [eta for eta in wall.costates.values() if eta not in used[wall.name]]
        parts = wall.state_equations, [*wall.equations, *unused]
        systems.append([graph.replaced(part, laws) for part in parts])
    nodes = [node for system in systems for part in system for node in part]
    order, blank = depth(nodes, unknowns) + 1, np.zeros(len(whole.points))
    sizes = {x: draw.size(x, whole.axes, order) + blank for x in unknowns}
    tables = {x: jets.padded(draw(x, whole.axes, order), len(sizes[x])) + blank for x in unknowns}
    for leaf in duals:
        tables[leaf] *= size
        sizes[leaf] *= size
    whole = replace(whole, tables=tables, sizes=sizes)
    is_tied = any(x.op is Op.INTEGRAL and x.detail is not None for x in graph.ordered(nodes))
    before = np.inf
    for sweep in range(_MOST_SWEEPS):
        defects = [
            _fit_point(draw, whole, wall, index, system, duals, order)
            for wall, system in zip(walls, systems, strict=True)
            for index in range(len(blank))[whole.points.regions[wall.side]]
        ]
        if not is_tied or max(defects) <= _MET:
            return whole
        if sweep > 1 and max(defects) > before * _CONTRACTION:
            break
        before = max(defects)
    raise UndecidedError("no state and costate were found that fit all walls at once")


def _fit_point(
    draw: Draws,
    whole: Sample,
    wall: Wall,
    index: int,
    system: Sequence[Sequence[Node]],
    duals: list[Node],
    order: int,
) -> float:
    """Make the tables of `whole` fit at one point of a wall. Return their earlier defect."""
    unknowns, (state, others) = list(whole.tables), map(_equations, system)
    axes = affordable_axes([*system[0], *system[1]], unknowns, whole.axes or (), wall.side, order)
    traces = Traces(draw, whole, index, wall.side.axis, unknowns, order, axes)
    defect = traces.defect(state + others, order)
    if defect > _MET:
        traces.solve(others, duals, is_linear=True)
        traces = _solved(traces.copy, state + others, unknowns)
    traces.write_back()
    return defect
