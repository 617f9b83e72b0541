"""The path that a problem follows by itself: ẋ = b(t, x) + G u₀, from its initial state.

u₀ is zero, or for a bounded input its admissible value nearest zero.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.discretise.inputs import input_bounds
from bridge_numerics.evidence.steps import inside_steps, stepping
from bridge_numerics.problem import Problem
from bridge_numerics.problem.switching import breakpoints

if TYPE_CHECKING:
    from bridge_numerics.verification.subject.space import PathSpace

# The errors of the steps add up, so each is held to this fraction of the accuracy.
_STEP_FRACTION = 0.03
# Between an explicit method's steps the path is a cubic, so no step is longer than this fraction.
_LONGEST_STEP = 1 / 16
# A variable's scale is guessed. If its range is off by more than this factor, it is taken again.
_MISJUDGED, _MOST_ATTEMPTS = 10.0, 3
# A variable at rest is held to this fraction of its size, which is well above round-off.
_AT_REST = 1e-7
# A path has blown up at this many times its scale.
_BLOWN_UP = 1e12
# A field that needs more steps than this between two times is given up.
_MOST_FIELD_STEPS = 2048


def uncontrolled_path(space: "PathSpace", t: np.ndarray, accuracy: float) -> np.ndarray:
    """The path at the times `t`, within about `accuracy` of each variable's range.

    It is NaN from where it blows up or cannot be integrated.
    """
    problem, start = space.problem, space.packed(space.ends()[0][None])[:, 0]
    stops = breakpoints(problem)
    stops = np.unique(np.concatenate([[0.0], stops[stops < t.max()], [t.max()]]))
    nodes, tolerance = np.union1d(stops, t), _STEP_FRACTION * accuracy
    with np.errstate(all="ignore"):
        if problem.on_grid or problem.smoothing is not None:
            path = _completed(start, _field_states(space, nodes, tolerance), len(nodes))
        else:
            path = _body_path(problem, start, stops, nodes, tolerance)
    return space.shown(path[np.searchsorted(nodes, t)].swapaxes(0, 1))


def resting_inputs(problem: Problem) -> np.ndarray:
    """Each input's admissible value nearest zero."""
    bounds = input_bounds(problem)
    return np.zeros(len(problem.model.inputs)) if bounds is None else np.clip(0.0, *bounds.T)


def _completed(start: np.ndarray, later: Iterator[np.ndarray], count: int) -> np.ndarray:
    """`count` states: `start`, those that come `later`, and then NaN."""
    path = np.full((count, *start.shape), np.nan)
    path[0] = start
    for index, state in enumerate(later, 1):
        path[index] = state.reshape(start.shape)
    return path


def _field_states(space: "PathSpace", nodes: np.ndarray, tolerance: float) -> Iterator[np.ndarray]:
    from bridge_numerics.simulation.flows import Flow
    from bridge_numerics.simulation.marching import Integrator

    task, control = space.task, None
    start = task.initial.reshape(len(task.region.conserved), -1)
    if resting_inputs(space.problem).any():
        control = np.clip(0.0, *task.system.bounds)[None]
    variables = None if space.problem.on_grid else task.space.variables.reshape(start.shape)
    integrator = Integrator(tolerance, most_steps=_MOST_FIELD_STEPS)
    return integrator.states(Flow(task.system, start.size), nodes, start, control, variables)


def _body_path(
    problem: Problem, start: np.ndarray, stops: np.ndarray, nodes: np.ndarray, tolerance: float
) -> np.ndarray:
    """Integrate on a guess at each variable's scale, and again on its range if that is far off."""
    rows = start.reshape(problem.count or 1, -1)
    ends = rows if problem.end is None else np.vstack([rows, *_target_rows(problem, rows)])
    scales = np.abs(ends).max(axis=0)
    scales = np.where(scales > 0, scales, scales.max() or 1.0)
    for _ in range(_MOST_ATTEMPTS):
        path = _completed(
            rows, _body_states(problem, rows, scales, stops, nodes, tolerance), len(nodes)
        )
        reached = path[np.isfinite(path).all(axis=(1, 2))]
        ranges = (np.ptp(reached, axis=0) + _AT_REST * np.abs(reached[0])).max(axis=0)
        ranges = np.where(ranges > 0, ranges, scales)
        too_coarse, too_fine = scales > _MISJUDGED * ranges, ranges > _MISJUDGED * scales
        if len(reached) < 2 or not (
            too_coarse.any() or (len(reached) < len(path) and too_fine.any())
        ):
            break
        scales = ranges
    return path.reshape(len(nodes), *start.shape)


def _target_rows(problem: Problem, rows: np.ndarray) -> np.ndarray:
    assert problem.end is not None
    return np.nan_to_num(problem.end.values).reshape(-1, rows.shape[1])


def _body_states(
    problem: Problem,
    rows: np.ndarray,
    scales: np.ndarray,
    stops: np.ndarray,
    nodes: np.ndarray,
    tolerance: float,
) -> Iterator[np.ndarray]:
    """The states at the later `nodes`. The integration starts afresh at each of the `stops`."""
    derived, state, unit = DerivedEquations(problem), rows.ravel(), np.tile(scales, len(rows))
    inputs = np.tile(resting_inputs(problem), (1, len(rows), 1))

    def field(s: float, y: np.ndarray) -> np.ndarray:
        t = inside_steps(stops, np.array([first + s * length]), [piece])
        return length * derived.state_under(t, (state + unit * y)[None], inputs)[0] / unit

    for piece, (first, length) in enumerate(zip(stops, np.diff(stops), strict=False)):
        wanted = nodes[(nodes > first) & (nodes <= stops[piece + 1])]
        fractions, done = (wanted - first) / length, 0
        longest = _LONGEST_STEP * stops[-1] / length
        if not np.isfinite(field(0.0, 0 * state)).all():
            return
        steps = stepping(
            field, (1, len(state)), lambda: np.ones((len(unit),) * 2), tolerance, longest
        )
        for solver in steps:
            if not np.abs(solver.y).max() < _BLOWN_UP:
                return
            passed = np.searchsorted(fractions, solver.t, side="right")
            if passed > done:
                between = solver.dense_output()
                yield from (state + unit * between(s) for s in fractions[done:passed])
                done = passed
        if done < len(wanted):
            return
        state = state + unit * solver.y
