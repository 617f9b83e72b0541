"""Find the bridge of a task: descend, polish by Newton's method, leave saddles, compare starts."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.smoothed import Smoothed
from bridge_numerics.discretise.system import Task
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise import newton
from bridge_numerics.optimise.action import COPY_AXES, Action
from bridge_numerics.optimise.descent import descend, slopes

# Newton's method holds dense blocks, (steps, d, d). Past these sizes L-BFGS works alone.
LARGEST_DENSE = 600
_MOST_DENSE_ENTRIES = 4e7
_SMALLEST_COSTLY = 32
_NEWTON_STEPS, _DESCENT_STEPS, _SADDLES, _MULTIPLIER_UPDATES = 2000, 5000, 30, 30
_BENT_STARTS, _SCOUTING_WORK = 6, 2000
_PENALTY = 1e4

_REMEDY = "Try more steps, a shorter horizon, or a smaller terminal_weight."


@dataclass(frozen=True)
class Bridge:
    """A minimum of `action`: `path` and `costate`, (copies, steps + 1, d), and each copy's cost.

    `failure` is empty if it converged. `saddles` counts those left on the way. `rugged` records
    that the cost was seen not to be convex. `rivals` are the dearer minima that were also found.
    """

    action: Action
    path: np.ndarray
    costate: np.ndarray
    costs: np.ndarray
    failure: str = ""
    saddles: int = 0
    rugged: bool = False
    rivals: tuple["Bridge", ...] = ()

    @property
    def cost(self) -> float:
        """The total over the copies."""
        return float(self.costs.sum())


def is_dense(task: Task) -> bool:
    """Whether the task is small enough for exact Hessians."""
    copies, size = task.initial.shape
    return size <= LARGEST_DENSE and copies * task.steps * size**2 <= _MOST_DENSE_ENTRIES


def _is_costly(task: Task) -> bool:
    """Whether a Hessian costs as much as hundreds of gradients, so that L-BFGS should go first."""
    size = task.initial.shape[1]
    return size >= _SMALLEST_COSTLY or (
        2 * size >= _SMALLEST_COSTLY and isinstance(task.system, Smoothed)
    )


def action_of(task: Task) -> Action:
    """The task's action."""
    nodes, first = np.arange(task.steps + 1), task.first
    free = (nodes > first) & ((nodes < task.steps) | (not task.exact))
    return Action(
        task.system,
        times=task.times,
        free=free.astype(float),
        active=(nodes[:-1] >= first).astype(float),
        penalty=np.float64(_PENALTY),
        goal=task.goal,
        multipliers=np.zeros((len(task.initial), task.steps, task.initial.shape[1])),
    )


def find_bridge(task: Task, monitor: Monitor | None = None, explore: bool = False) -> Bridge:
    """The cheapest minimum found from a straight line to each of the task's end points.

    A small system is also started from bent lines, on request or if its cost is not convex.
    """
    monitor = monitor or Monitor()
    share = elapsed(task)
    lines = [(1 - share) * task.initial[:, None] + share * end[:, None] for end in task.ends]
    if _is_costly(task) or not is_dense(task):
        start = monitor.saved("bridge").get("path")
        if start is None:
            start = _most_promising(task, lines, monitor)
        return polish(task, start, monitor)
    found = [polish(task, line, monitor) for line in lines]
    if explore or any(bridge.rugged or bridge.failure for bridge in found):
        for start in bent_starts(task, lines[0]):
            bridge = polish(task, start, monitor, _SCOUTING_WORK // task.initial.shape[1] ** 2 + 50)
            best = min((b.cost for b in found if not b.failure), default=np.inf)
            promising = bridge.failure and bridge.cost < best - 1e-6 * abs(bridge.cost)
            found.append(polish(task, bridge.path, monitor) if promising else bridge)
    return _cheapest(found)


def elapsed(task: Task) -> np.ndarray:
    """The share of the task's time that has passed at each node, as a column."""
    return (np.arange(task.steps + 1) - task.first).clip(0)[:, None] / (task.steps - task.first)


def bent_starts(task: Task, line: np.ndarray, count: int = _BENT_STARTS) -> list[np.ndarray]:
    """Smooth detours from `line`, in mirrored pairs. They are the same on every call."""
    generator = np.random.default_rng(0)
    share = elapsed(task)
    arch = np.sin((np.pi if task.exact else np.pi / 2) * share) * action_of(task).free[:, None]
    span = np.linalg.norm(line[:, -1] - line[:, 0], axis=1)
    span = np.where(span > 0, span, 2.0)[:, None, None]
    starts = []
    for pair in range(count // 2):
        direction = generator.standard_normal(line.shape[2])
        detour = 0.4 * (pair + 1) * span * arch * direction / np.linalg.norm(direction)
        starts += [line + detour, line - detour]
    return starts


def polish(
    task: Task, start: np.ndarray, monitor: Monitor | None = None, most: int = _NEWTON_STEPS
) -> Bridge:
    """The local minimum reached from the paths `start`, in at `most` so many Newton steps."""
    monitor, action = monitor or Monitor(), action_of(task)
    undriven = 1 - task.system.driven
    bridge = _minimise(task, action, start, monitor, most)
    if not undriven.any():
        return bridge
    for _ in range(_MULTIPLIER_UPDATES):
        slip = undriven * np.asarray(step_controls(action, bridge.path))
        if bridge.failure or task.dt * np.abs(slip).sum(axis=1).max() <= 1e-9 * np.ptp(bridge.path):
            return bridge
        pull = _PENALTY * task.system.weights * slip
        action = action._replace(multipliers=action.multipliers + pull)
        bridge = _minimise(task, action, bridge.path, monitor, most)
    return replace(
        bridge,
        failure="the variables without a control cannot reach the target. "
        "Control them too, or set terminal_weight for a soft target.",
    )


@compiled
def step_controls(action: Action, paths: jax.Array) -> jax.Array:
    """The control on each step of each copy."""

    def controls(own: Action, path: jax.Array) -> jax.Array:
        return own.over_steps(lambda t, x, velocity, _: own.system.effort(t, x, velocity), path)

    return jax.vmap(controls, in_axes=(COPY_AXES, 0))(action, paths)


def _most_promising(task: Task, lines: list[np.ndarray], monitor: Monitor) -> np.ndarray:
    if len(lines) == 1:
        return lines[0]
    action = action_of(task)
    with monitor.bar("comparing starts") as bar:
        rough = [descend(action, line, 1e-5, 300, lambda _: bar.update())[0] for line in lines]
    return min(rough, key=lambda path: np.nan_to_num(np.sum(slopes(action, path).cost), nan=np.inf))


def _minimise(task: Task, action: Action, path: np.ndarray, monitor: Monitor, most: int) -> Bridge:
    costly, dense = _is_costly(task), is_dense(task)
    with monitor.bar("bridge") as bar:

        def report(paths: np.ndarray) -> None:
            bar.update()
            monitor.save("bridge", {"path": paths})

        if not dense:
            path, converged = descend(action, path, 1e-10, _DESCENT_STEPS, report)
            costs, _, costate = map(np.asarray, slopes(action, path))
            failure = "" if converged else _diagnosis(task, action, path, costs)
            return Bridge(action, path, costate, costs, failure)
        rugged, stride = False, 1 if costly else most
        for saddles in range(_SADDLES):
            if costly:
                path = descend(action, path, 1e-11, _DESCENT_STEPS // 5, report)[0]
            now = newton.begin(path)
            for _ in range(most // 10 if costly else 1):
                now = jax.tree.map(np.asarray, newton.iterate(action, now, stride))
                report(now.path)
                if (now.status != newton.RUNNING).all():
                    break
            rugged |= bool(now.indefinite.any())
            at_saddle = now.status == newton.SADDLE
            if not at_saddle.any():
                break
            seed = np.random.default_rng(saddles).standard_normal(path.shape[1:]).cumsum(axis=0)
            away = np.asarray(newton.leave_saddle(action, now, seed))
            path = np.where(at_saddle[:, None, None], away, now.path)
    converged = bool((now.status == newton.MINIMUM).all() and np.isfinite(now.costate).all())
    failure = "" if converged else _diagnosis(task, action, now.path, now.cost)
    return Bridge(action, now.path, now.costate, now.cost, failure, saddles, rugged)


def _diagnosis(task: Task, action: Action, path: np.ndarray, costs: np.ndarray) -> str:
    finite = np.isfinite(np.asarray(step_controls(action, path))).all(axis=(0, 2))
    if not finite.all():
        step = int(np.argmin(finite))
        return (
            f"the model is not finite at step {step} (t = {task.times[step]:.4g}). Keep the path "
            "away from singularities and roots of negative numbers, and the mobility positive."
        )
    if not np.isfinite(costs).all():
        return "the cost is not finite. Check running_cost and terminal_cost along the path."
    return f"the search for the optimum stopped short of a minimum. {_REMEDY}"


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
    return Bridge(
        distinct[0].action,
        path=np.stack([b.path for b in distinct])[best],
        costate=np.stack([b.costate for b in distinct])[best],
        costs=np.stack([b.costs for b in distinct])[best],
        saddles=sum(b.saddles for b in found),
        rugged=any(b.rugged for b in found),
        rivals=tuple(distinct[1:]),
    )
