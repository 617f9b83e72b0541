"""Natural-parameter continuation in both directions, with bisection where the branch changes.

Continuation alone follows a minimum past the value at which another becomes cheaper. So each point
is first solved on its own. It is then solved from the minimum of each neighbour, and takes any
cheaper one, which it hands on in the next round. A round depends only on the one before it, and
so the result depends neither on the order of the values nor on the workers.

Two neighbours are on different branches if the minimum of one, continued to the other, is a dearer
minimum there (a crossing), or a saddle (a bifurcation). Round-off may carry a search past that
saddle, so it is also a bifurcation if a lone minimum becomes two of the same cost. Too long a step
can show any of these by chance. It is halved, since only a true change stays in one of the halves.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from typing import Any, NamedTuple

from bridge_numerics.errors import SolveError
from bridge_numerics.problem import Problem
from bridge_numerics.run import Run
from bridge_numerics.status import Status
from bridge_numerics.sweeping.batches import BatchSolver
from bridge_numerics.sweeping.jobs import BAD_INPUT, ERROR, Outcome
from bridge_numerics.sweeping.keys import midway, place, rank
from bridge_numerics.sweeping.minima import (
    CONTINUATION,
    BranchChange,
    Minimum,
    left_saddle,
    started_from,
)
from bridge_theory.errors import InputError

# A minimum from a neighbour mends none of these failures. The first four say that there is no
# optimum. After the others, nothing shows that a whole solve would not have found a cheaper one.
_FINAL = (
    *(Status.UNBOUNDED, Status.NOT_ATTAINED, Status.UNREACHABLE, Status.HORIZON_AT_LIMIT),
    *(Status.TIME_LIMIT, BAD_INPUT, ERROR),
)


@dataclass(eq=False)
class Point:
    """One value of each key. A point that the user did not ask for has a `depth` of halvings.

    `failure` is the run of its plain solve, if that did not converge.
    """

    values: tuple[Any, ...]
    depth: int = 0
    problem: Problem | None = None
    outcome: Outcome = field(init=False)
    minimum: Minimum | None = None
    failure: Run | None = None

    @property
    def run(self) -> Run:
        """The run of a point whose solve returned one."""
        assert self.outcome.run is not None
        return self.outcome.run

    def take(self, found: Minimum, outcome: Outcome) -> None:
        """Keep what a neighbour led to. A search that failed may have been on a cheaper branch."""
        warned = outcome.warnings
        if self.failure and self.failure.cost < found.cost - found.tolerance:
            warned += (
                f"this minimum came from a neighbour. The plain solve ended as "
                f"{self.failure.status} at the lower cost {self.failure.cost:.6g}, so a cheaper "
                "minimum may exist. Solve this point alone to see why it failed.",
            )
        self.minimum, self.outcome = found, replace(outcome, continued=True, warnings=warned)


class Step(NamedTuple):
    """Where the minimum `source` led at a neighbour. It `reached` None if the solve failed."""

    source: Minimum | None
    reached: Minimum | None = None
    left_saddle: bool = False
    is_long: bool = False


class Line(NamedTuple):
    """The points that differ only in the key of this `axis`, in rising order."""

    axis: int
    points: list[Point]

    def neighbours(self) -> Iterator[tuple[Point, Point]]:
        """Each two minima that have only failed points between them."""
        return pairwise(each for each in self.points if each.minimum)


class Continuation:
    """`pose` makes the problem that has these keys set. `points` are in the order of `over`."""

    def __init__(
        self,
        over: dict[str, list[Any]],
        pose: Callable[[dict[str, Any]], Problem],
        solver: BatchSolver,
        progress: bool,
    ) -> None:
        self.keys, self.pose, self.solver, self.progress = list(over), pose, solver, progress
        self.points = [Point(values) for values in product(*over.values())]
        self.steps: dict[tuple[Point, Point], Step] = {}
        self.lines: list[Line] = []
        ordered = sorted(self.points, key=lambda each: list(map(rank, each.values)))
        for axis, key in enumerate(self.keys):
            # APIC seeks no minimum, and a sweep of guesses asks where each of them leads.
            if solver.method == "bridge" and key != "states.guess":
                lines: dict[str, Line] = {}
                for point in ordered:
                    others = repr(point.values[:axis] + point.values[axis + 1 :])
                    lines.setdefault(others, Line(axis, [])).points.append(point)
                self.lines += lines.values()

    def solve(self) -> None:
        """Give each point its outcome."""
        new = self.points
        while new:
            self._solve_alone(new)
            while starts := list(self._starts()):
                self._continue(starts)
            new = [point for line in self.lines for point in self._halve(line)]

    def branch_changes(self) -> Iterator[BranchChange]:
        """Each change, between two solved points that the user asked for."""
        for line in self.lines:
            for low, high in line.neighbours():
                if kind := self._change(line, low, high):
                    before = line.points[: line.points.index(high)]
                    after = line.points[len(before) :]
                    ends = (_first_asked(before[::-1]) or low, _first_asked(after) or high)
                    bracket = (low.values[line.axis], high.values[line.axis])
                    between = (ends[0].values, ends[1].values)
                    yield BranchChange(self.keys[line.axis], kind, between, bracket)

    def unjudged(self) -> Iterator[str]:
        """Why a change of branch could not be sought, at each step where it could not."""
        if self.lines and any(each.problem and each.problem.smoothing for each in self.points):
            yield "smoothed particles take no guess, so each point was only solved on its own"
        for line in self.lines:
            for low, high in line.neighbours():
                steps = self.steps[low, high], self.steps[high, low]
                failed = any(step.source and not step.reached for step in steps)
                if failed and _middle(line, low, high) and not self._change(line, low, high):
                    ends = " and ".join(place(self.keys, each.values) for each in (low, high))
                    yield f"between {ends}, the solve from the other's path failed"

    def _solve_alone(self, points: list[Point]) -> None:
        for point in points:
            try:
                point.problem = self.pose(dict(zip(self.keys, point.values, strict=True)))
            except (InputError, SolveError) as error:
                point.outcome = Outcome.of_error(error)
        posed = [(each, each.problem) for each in points if each.problem]
        outcomes = self.solver.outcomes([problem for _, problem in posed])
        for count, (index, outcome) in enumerate(outcomes, 1):
            point = posed[index][0]
            point.outcome = outcome
            if outcome.status != Status.CONVERGED:
                point.failure = outcome.run
            elif self.lines and not point.run.problem.smoothing:
                point.minimum = Minimum.of(point.run)
            if not point.depth:
                self._say(
                    f"{count}/{len(posed)} {place(self.keys, point.values)}: {outcome.status}"
                )

    def _starts(self) -> Iterator[tuple[Point, Point, Problem]]:
        """Each neighbour's minimum that a point has not yet been solved from."""
        for line, direction in product(self.lines, (1, -1)):
            source = None
            for point in line.points[::direction]:
                if source and point.problem and point.outcome.status not in _FINAL:
                    step = self.steps.get((source, point))
                    if step is None or step.source is not source.minimum:
                        if start := started_from(source.run, point.problem):
                            yield source, point, start
                        else:
                            self.steps[source, point] = Step(None)
                source = point if point.minimum else source

    def _continue(self, starts: list[tuple[Point, Point, Problem]]) -> None:
        self._say(f"{len(starts)} solves from a neighbour")
        cheaper: list[tuple[int, Minimum, Outcome]] = []
        for index, outcome in self.solver.outcomes([start for *_, start in starts]):
            source, point, start = starts[index]
            self.steps[source, point] = Step(source.minimum)
            if outcome.run is not None and outcome.run.converged:
                found = Minimum.of(outcome.run)
                step = Step(
                    source.minimum, found, left_saddle(outcome.run), found.is_far_from(start)
                )
                self.steps[source, point] = step
                if point.minimum is None or found.undercuts(point.minimum):
                    cheaper.append((index, found, outcome))
        for index, found, outcome in sorted(cheaper, key=lambda x: (x[1].cost, x[0]), reverse=True):
            starts[index][1].take(found, outcome)  # The cheapest comes last, and stays.

    def _halve(self, line: Line) -> list[Point]:
        """Put a new point into each step that is in doubt."""
        new = []
        for low, high in list(line.neighbours()):
            steps = self.steps[low, high], self.steps[high, low]
            unsure = any(step.is_long or (step.source and not step.reached) for step in steps)
            depth, index = max(low.depth, high.depth) + 1, line.points.index(high)
            values = _middle(line, low, high)
            tried = any(each.depth for each in line.points[line.points.index(low) + 1 : index])
            if values is None or tried or depth > CONTINUATION.halvings:
                continue
            if unsure or self._change(line, low, high):
                new.append(Point(values, depth))
                line.points.append(new[-1])
                line.points.sort(key=lambda each: rank(each.values[line.axis]))
        return new

    def _change(self, line: Line, low: Point, high: Point) -> str | None:
        """The kind of change between two neighbours. Values with no mean have no branches."""
        up, down = self.steps[low, high], self.steps[high, low]
        if _middle(line, low, high) is None:
            return None
        if self._cross(low, high):
            return "crossing"
        if up.reached and down.reached and up.left_saddle != down.left_saddle:
            return "bifurcation"
        for one, two in ((low, high), (high, low)):
            if one.minimum and two.minimum and one.minimum.is_alone and two.minimum.has_twin:
                return self._doubling(line, one, two)
        return None

    def _doubling(self, line: Line, one: Point, two: Point) -> str | None:
        """Why the lone minimum at `one` has a twin at `two`.

        After a bifurcation the twins last. If they do not, `two` lies right on a crossing, which
        is reported once. At the end of the line nothing tells the two apart.
        """
        pairs = [pair for pair in line.neighbours() if two in pair]
        beyond = next((x.minimum for pair in pairs for x in pair if x not in (one, two)), None)
        if beyond is None or any(self._cross(*pair) for pair in pairs):
            return None
        if not beyond.is_single:
            return "bifurcation"
        return "crossing" if one in pairs[0] or not beyond.is_alone else None

    def _cross(self, low: Point, high: Point) -> bool:
        """Whether the minimum of either leads to a dearer one at the other."""
        arrivals = ((high, self.steps[low, high].reached), (low, self.steps[high, low].reached))
        return any(at.minimum and found and at.minimum.undercuts(found) for at, found in arrivals)

    def _say(self, line: str) -> None:
        if self.progress:
            print(f"sweep: {line}", file=sys.stderr, flush=True)


def _middle(line: Line, low: Point, high: Point) -> tuple[Any, ...] | None:
    axis, values = line.axis, low.values
    mean = midway(values[axis], high.values[axis])
    return None if mean is None else (*values[:axis], mean, *values[axis + 1 :])


def _first_asked(points: list[Point]) -> Point | None:
    return next((each for each in points if each.minimum and not each.depth), None)
