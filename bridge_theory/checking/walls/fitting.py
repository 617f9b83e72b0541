"""Draw states and costates that fit every wall, for results that hold only for such."""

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
MET = 1e-12
# Draws that are tried for one that can be made to fit.
_ATTEMPTS = 4
# Passes over the walls, where a uniform input ties them together.
_MOST_SWEEPS = 20
# Each pass must cut the defect by this factor, to meet the equations within that count.
_CONTRACTION = 0.2
# The costate is scaled by this after each failure, which weakens all that is not linear in it.
_DAMPING = 0.03


@dataclass(frozen=True)
class Conditions:
    """What is claimed to vanish on one wall. `costates` lists the η that it uses."""

    nodes: Sequence[Node]
    costates: Sequence[Node]


class _System(NamedTuple):
    """The equations on one wall: the state's, the costate's as claimed, and the variation's."""

    state: list[Equation]
    claimed: list[Equation]
    true: list[Equation]


def equations(nodes: Sequence[Node]) -> list[Equation]:
    """That each of `nodes` vanishes on the wall."""
    return [Equation(node) for node in nodes if node is not ZERO]


def singly(draws: Draws) -> Iterator[Draws]:
    """A few single draws, first those whose parameters are of order one."""
    order = np.argsort(draws.near_stated[draws.chosen], kind="stable")
    return map(draws.slice, order[:_ATTEMPTS])


def with_axes(walls: Sequence[Wall], draw: Draws) -> Sample:
    """The sample of one draw, whose jets vary in time if a wall has equations in time."""
    axes = draw.problem.space.axes
    is_timed = any(wall.costates for wall in walls)
    return replace(draw.sample, axes=tuple(x for x in axes if is_timed or x != TIME_AXIS))


def solved(start: Callable[[], Traces], wanted: list[Equation], unknowns: list[Node]) -> Traces:
    """Jets that meet the equations. A flux that is not linear in the slope needs a flat start."""
    for is_flat in (False, True):
        traces = start()
        if is_flat:
            traces.flatten()
        if traces.solve(wanted, unknowns) <= MET:
            return traces
    raise UndecidedError("no state was found that meets the conditions on a wall")


def fitted(
    lagrangian: Lagrangian,
    draws: Draws,
    laws: Mapping[Node, Node],
    claimed: Mapping[str, Conditions],
    count: int,
) -> list[Sample]:
    """Up to `count` samples of one draw each, in which the variation on every wall vanishes.

    `laws` replaces the controls. The search starts from the `claimed` conditions, which settles
    which factor of a product vanishes. Any η that they do not use is zero.
    """
    systems = {}
    for wall in lagrangian.walls:
        stated = claimed[wall.name]
        unused = [eta for eta in wall.costates.values() if eta not in stated.costates]
        parts = wall.state_equations, stated.nodes, [*wall.equations, *unused]
        systems[wall] = _System(*(equations(graph.replaced(part, laws)) for part in parts))
    free = [each for each in lagrangian.unknowns if each not in laws]
    found, error, size = [], UndecidedError(), 1.0
    for draw in singly(draws):
        try:
            found.append(_Fit(systems, draw, free, size).sample())
        except UndecidedError as cause:
            error, size = cause, size * _DAMPING
        if len(found) == count:
            break
    if not found:
        raise error
    return found


class _Fit:
    """One draw, whose costate and multipliers are scaled by `size`. The leaves `free` move too."""

    def __init__(
        self, systems: Mapping[Wall, _System], draw: Draws, free: Sequence[Node], size: float
    ) -> None:
        self.systems, self.draw = systems, draw
        multipliers = (x for wall in systems for x in (*wall.multipliers, *wall.costates.values()))
        self.multipliers = list(dict.fromkeys(multipliers))
        self.duals = [*draw.problem.duals, *self.multipliers]
        self.unknowns = [*free, *self.duals]
        self.nodes = {
            wall: [x.node for part in each for x in part] for wall, each in systems.items()
        }
        self.order = 1 + max(depth(nodes, self.unknowns) for nodes in self.nodes.values())
        whole, tables, sizes = with_axes(list(systems), draw), {}, {}
        self.axes = whole.axes or ()
        for leaf in self.unknowns:
            factor = np.full(len(whole.points), size if leaf in self.duals else 1.0)
            sizes[leaf] = draw.size(leaf, self.axes, self.order) * factor
            tables[leaf] = jets.padded(draw(leaf, self.axes, self.order), len(sizes[leaf])) * factor
        self.whole = replace(whole, tables=tables, sizes=sizes)

    def sample(self) -> Sample:
        """Fit one point after another, and again if an integral over a wall ties them together."""
        remote = graph.remote([node for nodes in self.nodes.values() for node in nodes])
        is_tied = any(x.op is Op.INTEGRAL and x.detail is not None for x in remote)
        indices, before = range(len(self.whole.points)), np.inf
        for sweep in range(_MOST_SWEEPS):
            defect = max(
                self._fit(wall, index, is_tied)
                for wall in self.systems
                for index in indices[self.whole.points.regions[wall.side]]
            )
            if not is_tied or defect <= MET:
                return self.whole
            if sweep > 2 and defect > before * _CONTRACTION:
                break
            before = defect
        raise UndecidedError("no state and costate were found that fit all walls at once")

    def _fit(self, wall: Wall, index: int, is_tied: bool) -> float:
        """Fit one point, and return the defect that it had."""
        state, claimed, true = self.systems[wall]
        axes = affordable_axes(self.nodes[wall], self.unknowns, self.axes, wall.side, self.order)
        traces = Traces(
            self.draw, self.whole, index, wall.side.axis, self.unknowns, self.order, axes
        )
        defect = traces.defect(state + true, self.order)
        if defect > MET:
            if not is_tied:  # This may enlarge the costate, and with it the feedback.
                traces.solve(claimed, self.duals, is_linear=True)
            traces = solved(traces.copy, state + claimed, self.unknowns)
            if traces.solve(true, self.multipliers, is_linear=True) > MET:
                traces.solve(true, self.duals, is_linear=True)
                traces = solved(traces.copy, state + true, self.unknowns)
        traces.write_back()
        return defect
