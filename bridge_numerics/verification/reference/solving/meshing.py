"""The first time steps of the reference: enough of them, and graded where even ones cannot do.

A graded mesh equidistributes √|ẍ|, which evens out the error of straight lines between its nodes.
"""

import numpy as np

from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.mesh import refined_bridge, with_nodes
from bridge_numerics.problem.problem import depends_on_time
from bridge_numerics.problem.switching import breakpoints
from bridge_numerics.verification.arrays import column, joined, largest, middles, span_of
from bridge_numerics.verification.subject.subject import Subject

_RESOLVED, _COST_ERROR = 0.03, 1e-3
# A step may be this much longer than its neighbour. This share of the steps is spread evenly.
_GROWTH, _EVEN = 0.2, 0.25


def first_steps(subject: Subject) -> int:
    """Enough steps to follow the path's own turns."""
    space, steps = subject.space, subject.space.first_steps
    while 4 * steps <= min(space.most_steps, 8 * space.first_steps) and not _follows(
        subject, steps
    ):
        steps *= 2
    return steps


def mesh_for(subject: Subject) -> np.ndarray | None:
    """The nodes of the first solve, with the model's switching times, or None for even ones."""
    space, problem = subject.space, subject.space.problem
    breaks = breakpoints(problem, adaptive=False)
    if problem.tolerance is not None:
        forced, tolerance = depends_on_time(problem.model), max(problem.tolerance, _COST_ERROR)
        task, bridge = refined_bridge(space.own, tolerance, breaks, forced, Monitor())
        if not bridge.failure:
            return task.times[task.first :]
    graded = _graded(subject)
    if not len(breaks):
        return graded
    nodes = space.times(first_steps(subject)) if graded is None else graded
    return with_nodes(space.own.on(nodes), breaks).times


def _graded(subject: Subject) -> np.ndarray | None:
    t, path, horizon = subject.t, subject.path, subject.space.problem.horizon
    steps = first_steps(subject)
    if (
        not subject.whole
        or len(t) < 8
        or np.diff(t).min() > horizon / steps / 2
        or _follows(subject, steps)
    ):
        return None
    slopes = np.diff(path, axis=0) / column(np.diff(t), path)
    bends = np.abs(np.diff(slopes, axis=0)).reshape(len(t) - 2, -1).max(axis=1) / middles(
        np.diff(t)
    )
    density = np.pad(np.sqrt(bends), 1, "edge")
    density = (1 - _EVEN) * density / np.trapezoid(density, t) + _EVEN / horizon
    count = subject.space.first_steps
    fine = np.interp(np.arange(0, len(t) - 0.99, 1 / 16), np.arange(len(t)), t)
    widths = np.interp(fine, t, 1 / (count * density))
    widths = np.minimum(
        np.minimum.accumulate(widths - _GROWTH * fine) + _GROWTH * fine,
        np.minimum.accumulate((widths + _GROWTH * fine)[::-1])[::-1] - _GROWTH * fine,
    )
    counted = np.append(0, np.cumsum(np.diff(fine) / middles(widths)))
    return np.interp(np.linspace(0, counted[-1], count + 1), counted, fine)


def _follows(subject: Subject, steps: int) -> bool:
    coarse = joined(subject.space.times(steps), subject.start(steps), subject.t)
    return largest(coarse - subject.path) <= _RESOLVED * span_of(subject.path)
