"""Our own optimiser, on the paths of one space."""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.task import Task
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.local import Bridge, is_dense, polish
from bridge_numerics.optimise.solver import find_bridge
from bridge_numerics.verification.arrays import span_of
from bridge_numerics.verification.subject.bodies import BodyPaths
from bridge_numerics.verification.subject.discretised import DiscretisedPaths
from bridge_numerics.verification.subject.space import Minimum, PathSpace


class Budget(NamedTuple):
    """The steps of the first solve and of the last, and the least error that is sought.

    That error is the fraction `finest` of rtol.
    """

    first_steps: int
    most_steps: int
    finest: float


@dataclass(frozen=True)
class OptimiserSettings:
    """How far each kind of problem is refined."""

    # The work of a step grows as the cube of a copy's unknowns. Each row has the fewest unknowns
    # to which it applies.
    of_bodies = ((200, Budget(16, 256, 1e-3)), (12, Budget(16, 512, 1e-3)))
    of_a_point = Budget(128, 8192, 1e-3)
    of_a_grid = Budget(16, 1024, 3e-3)
    # Under a varying mobility each step factorises a matrix.
    of_a_mobility = Budget(16, 128, 0.15)
    # A path holds at most so many values, which keeps a solve within a few gigabytes.
    most_values: float = 5e6
    # Compiling takes longer than solving a small task, so up to these sizes solves share a program.
    largest_padded: int = 64
    largest_padded_grid: int = 1024


OPTIMISER = OptimiserSettings()


class Optimiser:
    """Finds minima in `space`, on steps that are even or that subdivide its mesh."""

    def __init__(self, space: PathSpace, monitor: Monitor) -> None:
        self.space, self.monitor = space, monitor
        if isinstance(space, DiscretisedPaths):
            self.posed, self.task = space.posed, space.task
        else:
            assert isinstance(space, BodyPaths)
            self.posed = self.task = task = task_of(space.problem)
            if (rows := space.reordered) is not None:
                ends = (rows.reshape(task.initial.shape),)
                self.task = replace(task, goal=rows.reshape(task.goal.shape), ends=ends)
        self.first_steps, most, self.finest = self._budget()
        affordable = int(OPTIMISER.most_values / self.task.initial.size)
        self.most_steps = max(4 * self.first_steps, min(most, affordable))
        self.padding = 4 * self.first_steps + space.problem.on_grid

    def subdivide(self, mesh: np.ndarray | None) -> None:
        """Let all later steps subdivide these."""
        if mesh is not None:
            self.space, self.first_steps = self.space.on(mesh), len(mesh) - 1
            self.most_steps = max(self.most_steps, 4 * self.first_steps)

    def polish(self, start: np.ndarray, costate: np.ndarray | None = None) -> Minimum:
        """The local minimum reached from `start`, once its ends are put right.

        Where a path does not fix its control, the `costate` of a nearby minimum speeds the search.
        """
        space = self.space
        task, paths = self._on(self.task, len(start) - 1), space.packed(start)
        elapsed = np.linspace(0, 1, len(start))[:, None]
        paths = paths + (1 - elapsed) * (task.initial[:, None] - paths[:, :1])
        paths = paths + elapsed * space.pinned[:, None] * (task.ends[0][:, None] - paths[:, -1:])
        task = self._padded(task)
        idle = ((0, 0), (task.first, 0), (0, 0))
        known = None
        if costate is not None and space.why_no_costate:
            known = np.pad(space.as_gradient(costate), idle, "edge")
        bridge = polish(task, np.pad(paths, idle, "edge"), self.monitor, costate=known)
        return self._minimum(task, bridge)

    def explore(self, steps: int) -> list[Minimum]:
        """The minima found from the optimiser's own starts."""
        task = self._padded(self._on(self.posed, steps))
        best = find_bridge(task, self.monitor, explore=True)
        return [self._minimum(task, bridge) for bridge in (best, *best.rivals)]

    def as_posed(self) -> "Optimiser":
        """The optimiser that `explore` uses, before the user's end reordered any target."""
        posed = copy.copy(self)
        posed.task = self.posed
        return posed

    def disagreement(self, found: Minimum) -> float:
        """How far a discrete optimum is from the derived equations, over its widest range."""
        space = self.space
        shifts = space.derived.residuals(
            found.t, space.packed(found.path), space.flat(found.costate)
        )
        return max(shifts[: 1 if space.bounded else 2]) / span_of(found.path)

    def _budget(self) -> Budget:
        problem, (copies, size) = self.space.problem, self.task.initial.shape
        if problem.on_grid:
            return OPTIMISER.of_a_mobility if self.space.bounded else OPTIMISER.of_a_grid
        (many, of_many), (few, of_few) = OPTIMISER.of_bodies
        if size >= many:
            return of_many
        if size >= few or problem.smoothing is not None:  # Kernels are costly too.
            return of_few
        if copies * size >= many:
            return OPTIMISER.of_a_point._replace(first_steps=of_few.first_steps)
        return OPTIMISER.of_a_point

    def _on(self, task: Task, steps: int) -> Task:
        if self.space.mesh is None:
            return replace(task, steps=steps)
        return task.on(self.space.times(steps))

    def _padded(self, task: Task) -> Task:
        """A small task behind idle steps, so that the first three solves share one program."""
        if self.space.problem.on_grid:
            plain = not (task.underactuated or task.system.bounds or task.region.bounds)
            small = task.initial.size <= OPTIMISER.largest_padded_grid
            return (
                task.padded(self.padding) if plain and small and task.steps < self.padding else task
            )
        if task.initial.size >= OPTIMISER.largest_padded or not is_dense(task):
            return task
        total = self.padding
        while total < task.steps:
            total *= 4
        return task.padded(total)

    def _minimum(self, task: Task, bridge: Bridge) -> Minimum:
        space, path, costate = self.space, bridge.path, bridge.costate
        return Minimum(
            space.times(task.steps - task.first),
            space.shown(path[:, task.first :]),
            space.as_costate(costate[:, task.first :]),
            bridge.cost,
            bridge.failure,
            bridge.saddles,
            bridge.nonconvex,
        )
