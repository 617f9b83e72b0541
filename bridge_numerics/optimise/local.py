"""From a first path to a local minimum, by the method of multipliers, leaving any saddle."""

from dataclasses import dataclass, field, replace

import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.task import Task
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.action import Action, action_of, each_copy, midpoints
from bridge_numerics.optimise.cholesky import Cholesky
from bridge_numerics.optimise.inner import Effort, InnerSolver, Stationary
from bridge_numerics.optimise.krylov import Krylov
from bridge_numerics.optimise.shooting import Shooting
from bridge_numerics.status import Status

# Block Cholesky holds dense blocks, (steps, d, d). Past these sizes conjugate gradients take over.
LARGEST_DENSE, _MOST_DENSE_ENTRIES = 600, 4e7
_MOST_SADDLES, _MOST_UPDATES = 30, 40
# The constraint residual, summed over time, as a share of the range of the variable.
_RESIDUAL_TOLERANCE, _LEAST_SLACK = 1e-7, 1e-8
_STOPPED_SHORT = (
    "the search for the optimum stopped short of a minimum. Raise control.steps, smooth the end "
    "states, shorten the horizon, or soften the target with control.terminal_weight."
)


@dataclass(frozen=True)
class Bridge:
    """A minimum of `action`: `path` and `costate`, (copies, steps + 1, d), and each copy's cost.

    Unless `status` says that it converged, `failure` tells the user why. `saddles` counts those
    left on the way. `nonconvex` records that the cost was seen to curve down somewhere. `rivals`
    are the more expensive minima that were found.
    """

    action: Action
    path: np.ndarray
    costate: np.ndarray
    costs: np.ndarray
    status: Status = Status.CONVERGED
    failure: str = ""
    saddles: int = 0
    nonconvex: bool = False
    rivals: tuple["Bridge", ...] = ()
    details: dict[str, float] = field(default_factory=dict)

    @property
    def cost(self) -> float:
        """The total over the copies."""
        return float(self.costs.sum())

    @property
    def converged(self) -> bool:
        """Whether this is a minimum."""
        return self.status == Status.CONVERGED

    @property
    def misses_target(self) -> bool:
        """Whether the controls miss an exact target, so that the cost is only a penalty."""
        return self.status in (Status.UNREACHABLE, Status.TARGET_MISSED)

    def failed(self, status: Status, failure: str) -> "Bridge":
        """This bridge, marked as not converged."""
        return replace(self, status=status, failure=failure)


def is_dense(task: Task) -> bool:
    """Whether the task is small enough for dense Hessians, and has no stencil to use instead."""
    copies, size = task.initial.shape
    small = size <= LARGEST_DENSE and copies * task.steps * size**2 <= _MOST_DENSE_ENTRIES
    return small and not task.space.stiff


def polish(
    task: Task,
    start: np.ndarray,
    monitor: Monitor | None = None,
    effort: Effort | None = None,
    costate: np.ndarray | None = None,
) -> Bridge:
    """The local minimum that is reached from the paths `start`, whose `costate` may be known."""
    monitor, effort, action = monitor or Monitor(), effort or Effort(), action_of(task)
    start = task.admissible(start, 1e-4 if effort.warm else 0.3)
    if costate is not None:
        action = action._replace(multipliers=(costate[:, 1:] + costate[:, :-1]) / 2)
    with monitor.bar("bridge") as bar, np.errstate(all="ignore"):

        def report(paths: np.ndarray) -> None:
            bar.update()
            monitor.save("bridge", {"rough path" if effort.rough else "path": paths})

        tried = []
        for kind in _inner_solvers(task):
            solver = kind(task, report, effort)
            tried.append(_search(task, solver, action, solver.start(action, start, costate)))
            if tried[-1].converged or tried[-1].misses_target:
                return tried[-1]
        return tried[0]


def _inner_solvers(task: Task) -> list[type[InnerSolver]]:
    """Those that suit the task, best first. Shooting cannot follow very unstable physics.

    A field that a density carries is free in a vacuum, which defeats the path's preconditioner.
    """
    if is_dense(task) or len(task.initial) > 1:
        return [Cholesky]
    if task.system.bounds is not None:
        return [Shooting]
    return [Shooting, Krylov] if task.underactuated or task.carrying else [Krylov]


def _search(task: Task, solver: InnerSolver, action: Action, unknowns: np.ndarray) -> Bridge:
    saddles, previous, failure = 0, np.inf, (Status.STALLED, _STOPPED_SHORT)
    for _ in range(_MOST_SADDLES + _MOST_UPDATES):
        found = solver.minimise(action, unknowns)
        unknowns = found.path if found.unknowns is None else found.unknowns
        residual = _residual(action, found)
        if not found.converged:
            failure = _diagnosis(action, found)
            break
        if not found.at_saddle and residual > _RESIDUAL_TOLERANCE * (
            1 if task.slack.any() else 100
        ):
            slack = action.slack * (0.1 if residual > 0.1 * previous else 1)
            if slack.max() <= _LEAST_SLACK * task.slack.max():
                failure = Status.UNREACHABLE, task.unreachable + _near_miss(residual)
                break
            action, previous = (
                action._replace(slack=slack, multipliers=found.slope.costate),
                residual,
            )
        elif (away := _leave_saddle(solver, action, found, unknowns, saddles)) is not None:
            unknowns, saddles = away, saddles + 1
        else:
            failure = (Status.SADDLE, _STOPPED_SHORT) if found.at_saddle else (Status.CONVERGED, "")
            break
    costate, rugged = _costate(task, action, found), solver.rugged or saddles > 0
    return Bridge(
        action,
        found.path,
        costate,
        found.slope.cost,
        *failure,
        saddles,
        rugged,
        (),
        solver.details(),
    )


def _leave_saddle(
    solver: InnerSolver, action: Action, found: Stationary, unknowns: np.ndarray, seed: int
) -> np.ndarray | None:
    """The cheapest point along the direction of most negative curvature, if any is cheaper."""
    direction = solver.negative_curvature(action, seed)
    if direction is None:
        return None
    best, least = unknowns, solver.merit(action, unknowns)
    scale = np.abs(found.slope.cost) + found.slope.effort
    least = least - solver.negligible * scale * (not found.at_saddle)
    for length in 0.5 ** np.arange(-2, 22):
        improved = False
        for trial in (solver.moved(unknowns, sign * length * direction) for sign in (1, -1)):
            merit = solver.merit(action, trial)
            cheaper = merit < least
            best, least = np.where(cheaper, trial.T, best.T).T, np.where(cheaper, merit, least)
            improved |= bool(cheaper.any())
        if not improved and (best != unknowns).any():
            break
    return best if (best != unknowns).any() else None


def _residual(action: Action, found: Stationary) -> float:
    """How far the variables are from obeying ẋ = b + Gu, each on its own scale."""
    unmet, spans = np.abs(action.dt * found.slope.residual).sum(axis=1), np.ptp(found.path, axis=1)
    floor = 1e-2 * spans.max() + 1e-3 * np.abs(found.path).max()
    return float(np.max(unmet / (spans + floor + 1e-300)))


def _near_miss(residual: float) -> str:
    sentence = (
        " It misses by only {:.1g} of the range, which may be the error of the steps in time."
    )
    return sentence.format(residual) if residual < 1e-2 else ""


def _costate(task: Task, action: Action, found: Stationary) -> np.ndarray:
    """The costate at the nodes, by the discrete Legendre transform.

    Where mass is conserved the controls leave a constant open on each step. The costate equation
    fixes all but one, and the terminal condition or a zero mean at T the last.
    """
    middle, half, region = found.slope.costate, action.dt / 2 * found.slope.force, task.region
    nodes = np.concatenate([middle + half, (middle - half)[:, -1:]], axis=1)
    if region.conserved.any():
        # Weighted by the room, since in a vacuum the costate equation is only an inequality.
        parts, gradient = region.parts(nodes[0]), region.parts(found.slope.gradient[0])
        jumps = np.sum(region.shares(found.path[0]) * gradient, axis=2)[1:]
        jumps[-1] -= parts[-1].mean(axis=1) * (1 - region.parts(action.free)[-1, :, 0])
        shifts = region.conserved * np.cumsum(jumps[::-1], axis=0)[::-1]
        parts += np.concatenate([shifts, shifts[-1:]])[:, :, None]
    return nodes


def _diagnosis(action: Action, found: Stationary) -> tuple[Status, str]:
    if np.isfinite(found.slope.cost).all():
        return Status.STALLED, _STOPPED_SHORT
    finite = np.isfinite(np.asarray(_rates(action, found.path))).all(axis=(0, 2))
    if finite.all():
        return Status.NOT_FINITE, (
            "the cost is not finite. Keep the mobility and the weights positive, and running_cost "
            "and terminal_cost finite, between the end states."
        )
    step = int(np.argmin(finite))
    return Status.NOT_FINITE, (
        f"the model is not finite at step {step} (t = {midpoints(action.times)[step]:.4g}). Keep "
        "the path away from singularities, and from roots and logarithms of negative numbers."
    )


@compiled
@each_copy
def _rates(action: Action, path: Array) -> Array:
    return action.over_steps(lambda t, x, *_: action.system.drift(t, x), path)
