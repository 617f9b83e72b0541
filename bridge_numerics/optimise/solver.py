"""Find the bridge of a task by multistart: the cheapest of the minima from several first paths."""

from dataclasses import dataclass, replace

import numpy as np

from bridge_numerics.discretise.task import Task
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise import starts
from bridge_numerics.optimise.accuracy import cost_size
from bridge_numerics.optimise.action import action_of, midpoints
from bridge_numerics.optimise.bridge import Bridge
from bridge_numerics.optimise.coarse_grid import COARSE_GRID, coarse_grid
from bridge_numerics.optimise.descent import TO_COMPARE, descend, has_expensive_hessian, slopes
from bridge_numerics.optimise.local import is_dense, polish, starts_by_shooting, watching
from bridge_numerics.optimise.step_solver import Effort
from bridge_numerics.problem import Problem
from bridge_numerics.status import Status


@dataclass(frozen=True)
class MultistartSettings:
    """How much to spend on further starts, and when to search a coarser problem first."""

    # A further start gets this many dense Newton steps, which settle all but a flat valley.
    dense_scouting_steps: int = 50
    # It also gets this many over the square of the number of variables, as small steps are cheap.
    dense_scouting_work: int = 2000
    # On a grid it gets this many, at a loose tolerance.
    scouting_steps: int = 100
    # A cost that merely curves down earns further starts up to this many unknowns: some seconds.
    largest_explored: int = 30_000
    # A start is followed up if it is cheaper by this fraction, which a loose search can resolve.
    notably_cheaper: float = 1e-4
    # Two minima are one if they differ by under this fraction of the path's range.
    same_path: float = 1e-3
    # They also are if they differ by under this fraction of its size, as a path may not move.
    same_state: float = 1e-9
    # From this many unknowns, a search on a coarser grid or in fewer steps repays its compilation.
    smallest_staged: int = 200_000
    # It is tried unless this many Newton steps settle the task, as they do a nearly linear one.
    direct_steps: int = 8
    # A search in fewer steps has them divided by this, which keeps the shape of the path.
    coarsening: int = 4
    # It has no fewer than this, or it would resolve no feature in time.
    fewest_coarse_steps: int = 16
    # A path oscillates if it is this many times as long as its chord, as a third of a circle is.
    winding_length: float = 1.2


MULTISTART = MultistartSettings()
# The endings of a first search whose path is worth going on from.
_USABLE = (Status.CONVERGED, Status.CURVATURE_UNKNOWN, Status.TIME_LIMIT)


def find_bridge(
    task: Task,
    monitor: Monitor | None = None,
    explore: bool = False,
    problem: Problem | None = None,
    loose: bool = False,
) -> Bridge:
    """The cheapest minimum found from the task's guess, or else from its own first paths.

    Other starts are added on request, or where the cost is seen not to be convex. If the time limit
    comes before they are exhausted, the result says so, even if it is a minimum. Given the task's
    `problem`, a large grid starts from a coarser one. A `loose` minimum is only such a start.
    """
    monitor, lines = monitor or Monitor(), starts.lines(task)
    if task.guess is not None:
        guess = task.guess(task.times.clip(0)).reshape(task.steps + 1, *task.initial.shape)
        return polish(task, starts.between_ends(task, guess.swapaxes(0, 1)), monitor)
    if has_expensive_hessian(task):
        return polish(task, _most_promising(task, lines, monitor), monitor)

    others: list[np.ndarray] = []
    if is_dense(task):
        found = [polish(task, line, monitor) for line in lines]
        explore = explore or any(bridge.nonconvex or not bridge.converged for bridge in found)
        extra = MULTISTART.dense_scouting_work // task.initial.shape[1] ** 2
        scouting = Effort(most=MULTISTART.dense_scouting_steps + extra)
    else:
        oscillation = _oscillation(task)
        first = lines[0] if oscillation is None else oscillation
        found = _staged(task, first, monitor, problem, loose)
        explore = _may_break_symmetry(task, found[0])
        scouting = Effort(most=MULTISTART.scouting_steps, loose=True)
        if oscillation is not None:
            others.append(lines[0])
    if explore:
        others += starts.further(task, lines[0], found[0].path)
    for start in others:
        if found[0].status == Status.UNREACHABLE or any(x.is_out_of_time for x in found):
            break
        best = min((bridge.cost for bridge in found if bridge.converged), default=np.inf)
        found += _scouted(task, start, best, monitor, scouting, loose)
    cheapest = _cheapest(task, found)
    return cheapest.cut_short() if any(bridge.is_out_of_time for bridge in found) else cheapest


def resampled(times: np.ndarray, paths: np.ndarray, at: np.ndarray) -> np.ndarray:
    """`paths` on other nodes. Stiff modes alternate from node to node, so midpoints are joined."""
    knots = np.concatenate([times[:1], midpoints(times), times[-1:]])
    nodes = paths.swapaxes(0, 1)
    smooth = np.concatenate([nodes[:1], midpoints(nodes), nodes[-1:]]).swapaxes(0, 1)
    place = np.interp(at, knots, np.arange(len(knots)))
    before = np.minimum(place.astype(int), len(knots) - 2)
    fraction = (place - before)[:, None]
    return (1 - fraction) * smooth[:, before] + fraction * smooth[:, before + 1]


def _scouted(
    task: Task, start: np.ndarray, best: float, monitor: Monitor, scouting: Effort, loose: bool
) -> list[Bridge]:
    """Where a short search from `start` leads. It is finished if it promises to beat `best`."""
    bridge = polish(task, start, monitor, scouting)
    if bridge.is_out_of_time or (bridge.converged and not scouting.loose):
        return [bridge]
    margin = MULTISTART.notably_cheaper * abs(bridge.cost)
    if bridge.cost < best - margin:
        costate = bridge.costate if bridge.converged else np.zeros_like(bridge.costate)
        return [polish(task, bridge.path, monitor, Effort(loose=loose), costate, bridge.adjoined)]
    if scouting.loose and bridge.cost < best + margin:
        return []  # It is the same minimum, or its mirror image.
    return [bridge]


def _may_break_symmetry(task: Task, found: Bridge) -> bool:
    """Whether a large task's minimum may have a cheaper rival, such as a front that spreads."""
    if np.array_equal(task.initial, task.ends[0]):
        return False
    if found.misses_target or not np.isfinite(found.cost):
        return False
    if task.separable and found.status == Status.NOT_ATTAINED:  # Pulses beat any other path.
        return False
    affordable = found.path.size <= MULTISTART.largest_explored
    return (
        found.saddles > 0 or (found.nonconvex and affordable) or task.space.is_uniform(found.path)
    )


def _most_promising(task: Task, lines: list[np.ndarray], monitor: Monitor) -> np.ndarray:
    if len(lines) == 1:
        return lines[0]
    action = action_of(task)
    with watching(monitor, "comparing starts") as watch:
        paths = [descend(task, action, line, TO_COMPARE, watch)[0] for line in lines]
    return min(paths, key=lambda path: np.nan_to_num(np.sum(slopes(action, path).cost), nan=np.inf))


def _oscillation(task: Task) -> np.ndarray | None:
    """The uncontrolled path as a first path, if it turns, as a spiral wave or a condensate does.

    The straight line then has too few turns, and leads to a minimum that stops the oscillation by
    force. That takes two fields. Shooting needs no such path, since it starts with no control.
    """
    if task.space.fields < 2 or task.region.bounds or task.first or starts_by_shooting(task):
        return None
    path = starts.uncontrolled(task)
    smooth = midpoints(path[0]) / task.unit  # Stiff modes alternate from node to node.
    length = np.linalg.norm(np.diff(smooth, axis=0), axis=1).sum()
    chord = np.linalg.norm(smooth[-1] - smooth[0])
    at_rest = MULTISTART.same_path * np.linalg.norm(smooth[0])
    turns = length > MULTISTART.winding_length * chord + at_rest
    return starts.between_ends(task, path) if turns else None


def _staged(
    task: Task, start: np.ndarray, monitor: Monitor, problem: Problem | None, loose: bool
) -> list[Bridge]:
    """A large task that a few Newton steps do not settle starts from a coarser one's minima.

    With few or bounded controls, shooting would need as many iterations again after that.
    """
    cold = Effort(warm=False, loose=loose)
    shooting = task.underactuated or task.system.bounds is not None or task.free_initial is not None
    shooting &= not task.separable
    if shooting or task.steps * task.initial.size < MULTISTART.smallest_staged:
        return [polish(task, start, monitor, cold)]
    if not (task.region.bounds or task.is_general):
        direct = cold._replace(most=MULTISTART.direct_steps, patient=False)
        bridge = polish(task, start, monitor, direct)
        if bridge.status != Status.STALLED:
            return [bridge]
    found, trusted = _from_a_coarser_grid(task, monitor, problem, loose)
    return found if trusted else [_from_fewer_steps(task, start, monitor, cold), *found]


def _from_a_coarser_grid(
    task: Task, monitor: Monitor, problem: Problem | None, loose: bool
) -> tuple[list[Bridge], bool]:
    """Where the minima of a coarser grid lead, and whether that grid resolved the problem."""
    grid = None if problem is None else coarse_grid(problem, task)
    if grid is None:
        return [], False
    coarse = find_bridge(grid.task, monitor, problem=grid.problem, loose=True)
    if coarse.status not in _USABLE:
        return [], False
    found: list[Bridge] = []
    for bridge in (coarse, *coarse.rivals):
        path, costate = grid.prolonged(bridge)
        path = starts.between_ends(task, path)
        found.append(polish(task, path, monitor, Effort(loose=loose), costate))
        if found[-1].is_out_of_time:
            return found, True
    near = abs(found[0].cost - coarse.cost) <= COARSE_GRID.most_change * cost_size(task, found[0])
    return found, near and found[0].status in _USABLE


def _from_fewer_steps(task: Task, start: np.ndarray, monitor: Monitor, cold: Effort) -> Bridge:
    """Where the minimum in fewer time steps leads, or else where `start` itself does."""
    steps = max(MULTISTART.fewest_coarse_steps, task.steps // MULTISTART.coarsening)
    if 2 * steps > task.steps:
        return polish(task, start, monitor, cold)
    nodes = np.linspace(task.first, task.steps, steps + 1)
    coarse = task.on(np.interp(nodes, np.arange(task.steps + 1), task.times))
    first = resampled(task.times, start, coarse.times)
    bridge = polish(coarse, first, monitor, cold._replace(loose=True))
    if bridge.status not in _USABLE:
        return polish(task, start, monitor, cold)
    path, costate = (resampled(coarse.times, x, task.times) for x in (bridge.path, bridge.costate))
    return polish(task, path, monitor, cold._replace(warm=True), costate, bridge.adjoined)


def _cheapest(task: Task, found: list[Bridge]) -> Bridge:
    """The best converged result, copy by copy, with the other distinct minima as rivals."""
    converged = sorted((b for b in found if b.converged), key=lambda bridge: bridge.cost)
    if len(converged) < 2:
        return (converged or found)[0]
    distinct: list[Bridge] = []
    for bridge in converged:
        path = bridge.path / task.unit
        tolerance = MULTISTART.same_path * np.ptp(path, axis=1).max()
        tolerance += MULTISTART.same_state * np.abs(path).max()
        if all(np.abs(path - other.path / task.unit).max() > tolerance for other in distinct):
            distinct.append(bridge)
    best = (np.argmin([b.costs for b in distinct], axis=0), np.arange(len(found[0].costs)))
    multipliers = np.stack([b.action.multipliers for b in distinct])[best]
    return replace(
        distinct[0],
        action=distinct[0].action._replace(multipliers=multipliers),
        path=np.stack([b.path for b in distinct])[best],
        costate=np.stack([b.costate for b in distinct])[best],
        costs=np.stack([b.costs for b in distinct])[best],
        saddles=sum(b.saddles for b in found),
        nonconvex=any(b.nonconvex for b in found),
        rivals=tuple(distinct[1:]),
    )
