"""The local minimum near a first path: choose a step solver that suits the task, and search."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import jax
import numpy as np

from bridge_numerics.compiling import needs_rehearsal, rehearsal
from bridge_numerics.discretise.task import Task
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.action import action_of
from bridge_numerics.optimise.bridge import Bridge, costate_on_nodes
from bridge_numerics.optimise.checkpoint import Checkpoint
from bridge_numerics.optimise.cholesky import Cholesky
from bridge_numerics.optimise.descent import BEFORE_CHOLESKY, descend, has_expensive_hessian, slopes
from bridge_numerics.optimise.krylov import Krylov
from bridge_numerics.optimise.nodes import Adjoined
from bridge_numerics.optimise.search import Search
from bridge_numerics.optimise.shooting import Shooting
from bridge_numerics.optimise.step_solver import Effort, StepSolver, Watch
from bridge_numerics.status import Status

__all__ = ["Bridge", "descended_bridge", "is_dense", "polish", "starts_by_shooting", "watching"]


@dataclass(frozen=True)
class LocalSettings:
    """Which tasks get dense Hessians, and how far a first path is kept from its bounds."""

    # The most variables for block Cholesky. Its work grows as their cube.
    largest_dense: int = 600
    # The most numbers in its blocks, (copies, steps, d, d). Several such arrays take a gigabyte.
    most_dense_entries: float = 4e7
    # A warm start is blended with a flat state by this fraction, to put it strictly inside.
    warm_blend: float = 1e-4
    # A mere guess is blended by this, so that it crosses no vacuum.
    cold_blend: float = 0.3


LOCAL = LocalSettings()


def is_dense(task: Task) -> bool:
    """Whether the task is small enough for dense Hessians, and has no stencil to use instead."""
    copies, size = task.initial.shape
    small = (
        size <= LOCAL.largest_dense and copies * task.steps * size**2 <= LOCAL.most_dense_entries
    )
    return small and task.space.stencil is None and not task.is_general


def polish(
    task: Task,
    start: np.ndarray,
    monitor: Monitor | None = None,
    effort: Effort | None = None,
    costate: np.ndarray | None = None,
    known: Adjoined | None = None,
) -> Bridge:
    """The local minimum that is reached from the paths `start`, whose `costate` may be known.

    So may the controls and the multipliers of a general task, on any nodes.
    """
    monitor, effort = monitor or Monitor(), effort or Effort()
    start = task.admissible(start, LOCAL.warm_blend if effort.warm else LOCAL.cold_blend)
    with watching(monitor, "bridge") as watch:
        if not effort.newton and has_expensive_hessian(task) and not task.slack.any():
            bridge, converged = descended_bridge(task, start, watch)
            if converged:
                return bridge
            start = bridge.path

        if not monitor.expired:
            compile_search(task, start)
        tried = []
        for kind in _step_solvers(task):
            checkpoint = Checkpoint(monitor, task, kind.__name__, effort, start, costate)
            found = checkpoint.finished()
            if found is None:
                found = Search(kind(task, effort), watch, checkpoint).run(start, costate, known)
                checkpoint.finish(found)
            # The action of a separable task may have taken an input from the wrong branch.
            missed = task.separable and found.status == Status.TARGET_MISSED
            if not (missed or found.status in (Status.STALLED, Status.NOT_FINITE, Status.SADDLE)):
                return found
            tried.append(found)
        return tried[0]


def compile_search(task: Task, paths: np.ndarray) -> None:
    """Start to compile all the programs of a first search of this grid, on other cores."""
    kind = _step_solvers(task)[0]
    if task.space.stencil is not None and needs_rehearsal(kind.__name__, action_of(task)):
        with rehearsal():
            kind(task, Effort(warm=False)).rehearse(paths)


def descended_bridge(
    task: Task, start: np.ndarray, watch: Watch | None = None
) -> tuple[Bridge, bool]:
    """The path that L-BFGS reaches, with no test of its curvature, and whether it is stationary."""
    action = action_of(task)
    path, converged = descend(task, action, start, BEFORE_CHOLESKY, watch)
    slope = jax.device_get(slopes(action, path))
    return Bridge(action, path, costate_on_nodes(task, path, slope), slope.cost), converged


@contextmanager
def watching(monitor: Monitor, label: str) -> Iterator[Watch]:
    """What an iteration calls to show its progress, and to learn that the time is up."""
    with monitor.bar(label) as bar, np.errstate(all="ignore"):

        def watch(cost: float, excess: float) -> bool:
            bar.update()
            monitor.report(label, cost, excess)
            return monitor.expired

        yield watch


def starts_by_shooting(task: Task) -> bool:
    """Whether the controls are the unknowns of the first search, and not the path."""
    return _step_solvers(task)[0] is Shooting


def _step_solvers(task: Task) -> list[type[StepSolver]]:
    """Those that suit the task, best first. Shooting cannot follow very unstable physics.

    A field that a density carries is free in a vacuum, which defeats the path's preconditioner.
    """
    if is_dense(task) or len(task.initial) > 1:
        return [Cholesky]
    if task.free_initial is not None:
        return [Shooting]
    if task.separable:
        return [Krylov, Shooting]
    if task.system.bounds is not None or not task.system.quadratic:
        return [Shooting]
    if task.is_general and not (task.underactuated or task.carrying):
        return [Krylov, Shooting]
    return [Shooting, Krylov] if task.underactuated or task.carrying else [Krylov]
