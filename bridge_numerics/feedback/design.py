"""The feedback law about a bridge, and the controller of a run."""

import warnings
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.consistent import Consistent
from bridge_numerics.discretise.grid.system import Grid
from bridge_numerics.discretise.placement import pack
from bridge_numerics.discretise.smoothed import Smoothed
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Task
from bridge_numerics.discretise.vectors import vectors_of
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.feedback import riccati
from bridge_numerics.feedback.law import Controller, Law, Table
from bridge_numerics.feedback.linearising import Blocks, Plan, in_modes, whole
from bridge_numerics.feedback.modes import modes_of
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.bridging import meshed_bridge, plain_run
from bridge_numerics.problem.limits import require_memory
from bridge_numerics.problem.problem import depends_on_time
from bridge_numerics.runs import RunData
from bridge_numerics.runs.substeps import with_substeps, without_substeps
from bridge_numerics.runtime import with_runtime
from bridge_theory.errors import InputError


@dataclass(frozen=True)
class FeedbackSettings:
    """What is done where the exact gain is infinite or too large."""

    # An exact target becomes a terminal cost that leaves this fraction of a deviation at the start.
    exact_miss: float = 1e-6
    # Its gain grows as 1/(T − t), and stops growing over this last fraction of the horizon.
    final_hold: float = 1e-4
    # P counts as negative if it lets a deviation grow by more than this fraction over the horizon.
    negligible_growth: float = 0.1
    # A full matrix has at most so many of a grid's unknowns. Its work grows as their cube.
    largest_full: int = 256
    # If a larger grid's modes interact, it is linearised at so many times, each a costly one.
    anchors: int = 17
    # An input is at a bound within this fraction of its range. IPOPT ends about so far inside.
    at_bound: float = 1e-5
    # About so many matrices are in memory at once, for a table of a hundred nodes.
    matrices: int = 300


FEEDBACK = FeedbackSettings()
_ALLOWED = ("model.*", "walls.*", "auxiliary.*", "control.*", "states.*", "*.static", "*weight")
_OPEN_LOOP = "Apply run.control in open loop"


@with_runtime
def controller_of(run: RunData) -> Controller:
    """See `Run.controller`."""
    if run.method not in ("bridge", "apic") or not run.converged:
        raise InputError(
            f"controller: needs an optimum, and this run's method is '{run.method}' and its status "
            f"'{run.status}'. Use a solve that has converged."
        )
    if run.problem.smoothing is not None:
        raise run.problem.error(
            "particles",
            "a controller cannot find the particles from the field that they carry. Solve on the "
            "grid, or use simulate with feedback.",
        )
    bridge = run if run.method == "bridge" else _bridge_beside(run)
    law, description = law_of(bridge)
    description += "" if bridge is run else ", about the noise-free bridge"
    sources = _sources(task_of(run.problem, steered=False))
    return Controller(description, law, bridge.t, run.state.shape[1:], _sources=sources)


def is_for(controller: Controller, task: Task) -> bool:
    """Whether its law has the vectors of `task`, and lasts as long."""
    own, theirs = controller._sources, _sources(task)
    return (
        controller._times[-1] >= task.horizon
        and controller._shape == task.layout.shape
        and controller._law.path.values.shape[1:] == task.initial.shape
        and own.keys() == theirs.keys()
        and all(np.array_equal(own[name], theirs[name]) for name in own)
    )


def _sources(task: Task) -> dict[str, np.ndarray]:
    """A run shows entry i or the mean of two, which the means of i and of i² give away."""
    shape = (1, len(task.initial), len(task.system.weights))
    indices = np.arange(np.prod(shape), dtype=float).reshape(shape)
    means, squares = map(task.layout.controls, (indices, indices**2))
    halves = {name: np.sqrt(squares[name] - x**2) for name, x in means.items()}
    return {
        k: np.vstack([x - halves[k], x + halves[k]]).round().astype(int) for k, x in means.items()
    }


def _bridge_beside(run: RunData) -> RunData:
    """The path of APIC is one draw of the noise, and no optimum about which to expand."""
    warnings.warn(
        "this is the feedback about the noise-free bridge. It is also the best under noise if the "
        "problem is linear-quadratic. Otherwise apic_control gives that, one state at a time.",
        SolveWarning,
        stacklevel=5,
    )
    task, bridge, shown = meshed_bridge(run.problem, task_of(run.problem), Monitor())
    if not (found := plain_run(run.problem, task, bridge)).converged:
        raise SolveError(f"the noise-free bridge was not found: {found.message}")
    return found if shown is None else without_substeps(found, shown)


def law_of(bridge: RunData) -> tuple[Law, str]:
    """The law about `bridge`, for the model that it was solved with, and which gain it has."""
    problem, bridge = bridge.problem, with_substeps(bridge)
    problem.require_standard(
        "Riccati feedback", f"A linear law does not allow for it. {_OPEN_LOOP}.", _ALLOWED
    )
    task = task_of(problem, steered=False).on(bridge.t)
    pinned = problem.pinned.ravel() if problem.smoothing is None else problem.exact_target
    plan = Plan(task, points_of(bridge, task), np.resize(pinned, len(task.metric)))
    bounds = task.system.bounds or (-np.inf, np.inf)
    sides, demand = _saturation(plan)
    law = partial(Law, plan.points[0], Table(bridge.t, demand), bounds)
    stops = np.append(bridge.t[:-1:2], bridge.t[-1])
    if not isinstance(task.system, Grid) or task.initial.size <= FEEDBACK.largest_full:
        floats = FEEDBACK.matrices * demand[0].size * len(task.metric)
        require_memory(problem.document.root, "model", floats, "Use fewer bodies.")
        blocks = whole(plan, autonomous=not depends_on_time(problem.model))
        gain, name = _gain(plan, blocks, stops, Table(bridge.t, sides))
        return law(gain), name
    assert problem.domain is not None
    count = FEEDBACK.largest_full // task.space.fields
    modes = modes_of(task.system.spectrum, problem.domain.spacing, count)
    anchors = np.unique(bridge.t[np.linspace(0, len(bridge.t) - 1, FEEDBACK.anchors).astype(int)])
    joint, apart = in_modes(plan, modes, anchors)
    mode_gain, name = _gain(plan, apart, anchors if joint else stops, approximate=bool(joint))
    caveats = ["each input counts as free of its bounds"] if sides.any() else []
    if joint is None:
        gain = Table(anchors, np.zeros((len(anchors), 1, 0, 0)))
        modes, name = modes._replace(coupled=modes.coupled[:0]), f"{name} of independent modes"
    else:
        stops = np.append(anchors[:-1:2], anchors[-1])
        gain, name = _gain(plan, joint, stops, approximate=not plan.is_linear_quadratic())
        caveats.append(f"only the {count} longest waves interact")
        caveats.append(f"the model is linearised at {len(anchors)} times")
    if caveats:
        name = f"an approximation to {name}: {'; '.join(caveats)}"
    return law(gain, modes, mode_gain), name


def _gain(
    plan: Plan,
    blocks: Blocks,
    stops: np.ndarray,
    held: Table | None = None,
    approximate: bool = False,
) -> tuple[Table, str]:
    """K in the user's units, and its name. An `approximate` one is convexified, on few nodes.

    Where P is negative, the neighbouring extremal saves cost by letting a deviation grow, which
    soon takes a nonlinear system too far. The gain of the cost's convex part then holds it.
    """
    horizon, d = stops[-1], len(blocks.pinned)
    penalty = np.diag(blocks.pinned / (FEEDBACK.exact_miss * horizon))
    hold = FEEDBACK.final_hold * horizon * blocks.pinned.any()

    def expand(convex: bool, t: float) -> riccati.Expansion:
        if not np.isfinite(slopes := blocks.slopes(t)).all():
            raise SolveError(f"the model has no second derivative at t = {t:.4g}. {_OPEN_LOOP}.")
        try:
            return riccati.expansion(slopes, held and np.abs(held.at(t)) > 0.5, convex)
        except np.linalg.LinAlgError:
            raise InputError(
                f"Riccati feedback needs a cost that is strictly convex in the inputs, and at "
                f"t = {t:.4g} this one is not. Give each input a positive weight."
            ) from None

    def swept(convex: bool, floor: float) -> Table | None:
        terminal = penalty + (riccati.convex_part(blocks.terminal) if convex else blocks.terminal)
        return riccati.gains(partial(expand, convex), terminal, stops, hold, floor, approximate)

    name, gain = "the neighbouring-extremal gain", None
    if not approximate:
        gain = swept(False, -FEEDBACK.negligible_growth / horizon)
        if gain is None and plan.is_linear_quadratic():
            gain = swept(False, -1 / (FEEDBACK.exact_miss * horizon))
    if gain is None:
        name, gain = "the convexified gain", swept(True, -np.inf)
    if gain is None:
        raise SolveError(f"the Riccati gain is not finite. {_OPEN_LOOP}.")
    return Table(gain.times, gain.values * (blocks.units[d:, None] / blocks.units[:d])), name


def _saturation(plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """At each node, −1 or 1 for a control at a bound, and the control that is asked for.

    That lies beyond the bound, but for the first and last node there, so that its clipped line is
    the run's own.
    """
    system, (path, control, costate) = plan.task.system, (x.values for x in plan.points)
    if system.bounds is None:
        return np.zeros(control.shape), control
    low, high = system.bounds
    units = system.weights**-0.5
    margin = FEEDBACK.at_bound * np.minimum(high - low, np.abs(control / units).max() * units)
    sides = 1.0 * (control >= high - margin) - (control <= low + margin)
    beside = np.pad(sides, ((1, 1), (0, 0), (0, 0)), "edge")
    inner = (beside[:-2] == sides) & (beside[2:] == sides)
    pull = sides * np.asarray(_pull(system, plan.task.times, path, control, costate))
    return sides, control + inner * sides * pull.clip(0)


@compiled
@partial(jax.vmap, in_axes=(None, 0, 0, 0, 0))
@partial(jax.vmap, in_axes=(None, None, 0, 0, 0))
def _pull(system: System, t: Array, x: Array, u: Array, p: Array) -> Array:
    """−H_u/W, the way to the best control if there were no bounds."""
    weights = system.control_weights(t, x, u)
    return -jax.grad(system.pontryagin, 2)(t, x, u, p) / jax.numpy.where(
        weights > 0, weights, system.weights
    )


def points_of(bridge: RunData, task: Task) -> tuple[Table, ...]:
    """The state, the control and the costate of `bridge`, as the vectors of `task`."""
    controls, costate = vectors_of(bridge, task)
    states = _states(bridge, task).reshape(costate.shape)
    return tuple(Table(bridge.t, values) for values in (states, controls, costate))


def _states(bridge: RunData, task: Task) -> np.ndarray:
    """The state vectors. A field on particles shows the field, and keeps the particles apart."""
    if bridge.problem.smoothing is None:
        return bridge.state
    rows, system = bridge.details["particles"], task.system
    if isinstance(system, Smoothed):
        return np.stack([pack(system, each) for each in rows])
    assert isinstance(system, Consistent)
    return np.linalg.solve(system.mixing, rows[..., system.positions.shape[1] :])
