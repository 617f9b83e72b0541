"""Solve a problem with and without its physics, for the figure of its geometry."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from matplotlib.figure import Figure

from bridge_numerics.apic.control import sampler_for
from bridge_numerics.apic.planning import guided
from bridge_numerics.apic.scheme import temperature
from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.task import Task
from bridge_numerics.errors import SolveError
from bridge_numerics.figures.transport import Geometry, draw_geometry
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.bridging import bridge_run, meshed_bridge, warn_of_doubts
from bridge_numerics.optimise.solver import find_bridge
from bridge_numerics.path_geometry.measuring import geometry_of
from bridge_numerics.path_geometry.overlays import frozen_interpolant
from bridge_numerics.path_geometry.solution import Solution
from bridge_numerics.problem import Problem, load_problem
from bridge_numerics.runtime import with_runtime
from bridge_theory.errors import InputError

PATHS = 128


def plot_geometry(
    problem: Problem | str | PathLike[str] | Mapping[str, Any], *, paths: int = PATHS
) -> Figure:
    """Solve `problem` with and without its physics, and draw the paper's Figure 3 for it.

    If the problem has noise and APIC applies, the means of that many `paths` are drawn too. The
    figure says what was left out and why. It belongs to no window: save it with `savefig`.
    """
    problem = problem if isinstance(problem, Problem) else load_problem(problem)
    return draw_geometry(solve_geometry(problem, paths))


@with_runtime
def solve_geometry(problem: Problem, paths: int = PATHS) -> Geometry:
    """The data of that figure."""
    if isinstance(paths, bool) or not isinstance(paths, int) or not (paths == 0 or paths >= 32):
        raise InputError(f"paths: {paths!r} cannot give error bars. Use 32 or more, or 0 for none.")
    problem.require_standard(
        "the geometry of paths",
        "Its laws hold for a quadratic cost with no constraints. Solve, and use hbridge plot.",
    )
    if problem.steps < 6:
        raise problem.error("control.steps", "is too few to show a curvature. Use 6 or more.")
    task, notes, theta = task_of(problem), [], None
    if paths and (problem.noise or problem.reaction_noise):
        try:
            theta = temperature(problem)
        except InputError as error:
            notes.append(f"APIC is not drawn: {error}")

    def solved(task: Task, physics: bool) -> Solution:
        if theta is None:
            task, bridge, _ = meshed_bridge(problem, task, Monitor())
        else:  # APIC takes even steps.
            bridge = find_bridge(task)
        failure = bridge.failure
        if physics:
            run = bridge_run(problem, task, bridge)
            warn_of_doubts(problem, task, bridge, run)
            failure = run.message
        if failure:
            raise SolveError(f"there is no optimum to draw: {failure}")
        sampler = None
        if theta is not None:
            sampler = guided(
                sampler_for(problem.replace({"apic.paths": paths}), task, theta, problem.seed),
                bridge,
            )
        return Solution(problem, task, bridge, physics, sampler)

    driven, free = solved(task, True), None
    try:
        free = solved(task.without_physics(), False)
    except (SolveError, InputError) as error:
        notes.append(f"Without the physics {error}")
    printed, label = frozen_interpolant(driven, notes) or (None, "")
    found = geometry_of(free, driven, paths, printed)
    return found._replace(labels=found.labels | {"interpolant": label}, notes=notes + found.notes)
