"""Find the bridge of a task by multistart: the cheapest of the minima from several first paths."""

from dataclasses import replace

import numpy as np

from bridge_numerics.discretise.task import Task
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise import starts
from bridge_numerics.optimise.action import action_of, midpoints
from bridge_numerics.optimise.descent import descend, is_costly, slopes
from bridge_numerics.optimise.inner import Effort
from bridge_numerics.optimise.local import Bridge, is_dense, polish

_SCOUTING_WORK, _SCOUTING_STEPS, _LARGEST_EXPLORED, _NOTABLY_CHEAPER = 2000, 100, 30_000, 1e-4
# From this many unknowns, a search in fewer steps repays its compilation.
_LARGE, _FEWEST_ROUGH_STEPS, _FEW_STEPS = 200_000, 16, 8
_COLD = Effort(warm=False)


def find_bridge(task: Task, monitor: Monitor | None = None, explore: bool = False) -> Bridge:
    """The cheapest minimum found from the task's guess, or else from straight lines.

    Other starts are added on request, or where the cost is seen not to be convex.
    """
    monitor = monitor or Monitor()
    saved, lines = monitor.saved("bridge").get("path"), starts.lines(task)
    if saved is not None and not is_dense(task):
        return polish(task, saved, monitor)
    if task.guess is not None:
        guess = task.guess(task.times.clip(0)).reshape(task.steps + 1, *task.initial.shape)
        return polish(task, starts.between_ends(task, guess.swapaxes(0, 1)), monitor)
    if is_costly(task):
        return polish(
            task, _most_promising(task, lines, monitor) if saved is None else saved, monitor
        )
    if is_dense(task):
        found = [polish(task, line, monitor) for line in lines]
        explore = explore or any(bridge.nonconvex or bridge.failure for bridge in found)
        others = starts.further(task, lines[0]) if explore else []
        scouting = Effort(most=_SCOUTING_WORK // task.initial.shape[1] ** 2 + 50)
    else:
        found = [_staged(task, lines[0], monitor)]
        others = starts.further(task, lines[0]) if _may_break_symmetry(task, found[0]) else []
        scouting = Effort(most=_SCOUTING_STEPS, rough=True)
    for start in others:
        bridge = polish(task, start, monitor, scouting)
        best = min((b.cost for b in found if not b.failure), default=np.inf)
        unfinished = bridge.failure or scouting.rough
        promising = unfinished and bridge.cost < best - _NOTABLY_CHEAPER * abs(bridge.cost)
        if promising:
            bridge = polish(
                task, bridge.path, monitor, costate=bridge.costate * (not bridge.failure)
            )
        elif scouting.rough and bridge.cost < best + _NOTABLY_CHEAPER * abs(bridge.cost):
            continue  # It is the same minimum, or its mirror image.
        found.append(bridge)
    return _cheapest(found)


def _may_break_symmetry(task: Task, found: Bridge) -> bool:
    """Whether a grid's minimum may have a cheaper rival, in which the change spreads as a front."""
    if not task.space.stiff or np.array_equal(task.initial, task.ends[0]):
        return False
    if found.misses_target or not np.isfinite(found.cost):
        return False
    affordable = found.path.size <= _LARGEST_EXPLORED
    return (
        found.saddles > 0 or (found.nonconvex and affordable) or task.space.is_uniform(found.path)
    )


def resampled(times: np.ndarray, paths: np.ndarray, at: np.ndarray) -> np.ndarray:
    """`paths` on other nodes. Stiff modes alternate from node to node, so midpoints are joined."""
    knots = np.concatenate([times[:1], midpoints(times), times[-1:]])
    nodes = paths.swapaxes(0, 1)
    smooth = np.concatenate([nodes[:1], midpoints(nodes), nodes[-1:]]).swapaxes(0, 1)
    place = np.interp(at, knots, np.arange(len(knots)))
    before = np.minimum(place.astype(int), len(knots) - 2)
    share = (place - before)[:, None]
    return (1 - share) * smooth[:, before] + share * smooth[:, before + 1]


def _most_promising(task: Task, lines: list[np.ndarray], monitor: Monitor) -> np.ndarray:
    if len(lines) == 1:
        return lines[0]
    action = action_of(task)
    with monitor.bar("comparing starts") as bar:
        rough = [descend(action, line, 1e-5, 300, lambda _: bar.update())[0] for line in lines]
    return min(rough, key=lambda path: np.nan_to_num(np.sum(slopes(action, path).cost), nan=np.inf))


def _staged(task: Task, line: np.ndarray, monitor: Monitor) -> Bridge:
    """A large task that a few Newton steps do not settle is searched in fewer time steps first.

    With few or bounded controls, shooting would need as many iterations again after that.
    """
    steps = max(_FEWEST_ROUGH_STEPS, task.steps // 4)
    shooting = task.underactuated or task.system.bounds is not None
    if shooting or 2 * steps > task.steps or task.steps * task.initial.size < _LARGE:
        return polish(task, line, monitor, _COLD)
    if not task.region.bounds and not monitor.saved("bridge"):
        bridge = polish(task, line, monitor, Effort(_FEW_STEPS, warm=False))
        if not bridge.failure:
            return bridge
    nodes = np.linspace(task.first, task.steps, steps + 1)
    coarse = task.on(np.interp(nodes, np.arange(task.steps + 1), task.times))
    saved = monitor.saved("bridge").get("rough path")
    start = starts.lines(coarse)[0] if saved is None else saved
    bridge = polish(coarse, start, monitor, Effort(warm=saved is not None, rough=True))
    if bridge.failure:
        return polish(task, line, monitor, _COLD)
    path, costate = (resampled(coarse.times, x, task.times) for x in (bridge.path, bridge.costate))
    return polish(task, path, monitor, costate=costate)


def _cheapest(found: list[Bridge]) -> Bridge:
    """The best converged result, copy by copy, with the other distinct minima as rivals."""
    converged = sorted((b for b in found if not b.failure), key=lambda bridge: bridge.cost)
    if len(converged) < 2:
        return (converged or found)[0]
    distinct: list[Bridge] = []
    for bridge in converged:
        tolerance = 1e-3 * np.ptp(bridge.path, axis=1).max() + 1e-9
        if all(np.abs(bridge.path - other.path).max() > tolerance for other in distinct):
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
