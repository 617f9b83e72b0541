"""The first time steps of the reference: enough of them, and graded where even ones cannot do.

A graded mesh equidistributes √|ẍ|, which evens out the error of straight lines between its nodes.
"""

import numpy as np

from bridge_numerics.optimise.mesh import refined_bridge, with_nodes
from bridge_numerics.problem.problem import depends_on_time
from bridge_numerics.problem.switching import breakpoints
from bridge_numerics.verification.arrays import column, joined, largest, middles, span_of
from bridge_numerics.verification.reference.solving.optimiser import Optimiser
from bridge_numerics.verification.subject.subject import Subject

_RESOLVED, _COST_ERROR = 0.03, 1e-3
# A step may be this much longer than its neighbour. This share of the steps is spread evenly.
_GROWTH, _EVEN = 0.2, 0.25


def first_steps(subject: Subject, optimiser: Optimiser) -> int:
    """Enough steps to follow the path's own turns."""
    steps, most = optimiser.first_steps, min(optimiser.most_steps, 8 * optimiser.first_steps)
    while 4 * steps <= most and not _follows(subject, optimiser.space.times(steps)):
        steps *= 2
    return steps


def mesh_for(subject: Subject, optimiser: Optimiser) -> np.ndarray | None:
    """The nodes of the first solve, with the model's switching times, or None for even ones."""
    posed, problem = optimiser.posed, subject.space.problem
    breaks = breakpoints(problem, adaptive=False)
    if problem.tolerance is not None:
        forced, tolerance = depends_on_time(problem.model), max(problem.tolerance, _COST_ERROR)
        task, bridge = refined_bridge(posed, tolerance, breaks, forced, optimiser.monitor)
        if not bridge.failure:
            return task.times[task.first :]
    even = subject.space.times(first_steps(subject, optimiser))
    graded = _graded(subject, even, optimiser.first_steps)
    if not len(breaks):
        return graded
    return with_nodes(posed.on(even if graded is None else graded), breaks).times


def _graded(subject: Subject, even: np.ndarray, count: int) -> np.ndarray | None:
    """`count` graded steps, if the `even` ones cannot follow the path."""
    t, path, horizon, steps = subject.t, subject.path, even[-1], len(even) - 1
    if (
        not subject.whole
        or len(t) < 8
        or np.diff(t).min() > horizon / steps / 2
        or _follows(subject, even)
    ):
        return None
    slopes = np.diff(path, axis=0) / column(np.diff(t), path)
    bends = np.abs(np.diff(slopes, axis=0)).reshape(len(t) - 2, -1).max(axis=1) / middles(
        np.diff(t)
    )
    density = np.pad(np.sqrt(bends), 1, "edge")
    density = (1 - _EVEN) * density / np.trapezoid(density, t) + _EVEN / horizon
    fine = np.interp(np.arange(0, len(t) - 0.99, 1 / 16), np.arange(len(t)), t)
    widths = np.interp(fine, t, 1 / (count * density))
    widths = np.minimum(
        np.minimum.accumulate(widths - _GROWTH * fine) + _GROWTH * fine,
        np.minimum.accumulate((widths + _GROWTH * fine)[::-1])[::-1] - _GROWTH * fine,
    )
    counted = np.append(0, np.cumsum(np.diff(fine) / middles(widths)))
    return np.interp(np.linspace(0, counted[-1], count + 1), counted, fine)


def _follows(subject: Subject, nodes: np.ndarray) -> bool:
    coarse = joined(nodes, subject.start(nodes), subject.t)
    return largest(coarse - subject.path) <= _RESOLVED * span_of(subject.path)
