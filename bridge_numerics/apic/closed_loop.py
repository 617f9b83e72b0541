"""APIC in closed loop: model predictive control with a sampled estimate.

At each node, sample paths from the present state, and hold u = −Gᵀ∇F/γ over one step.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from jax import Array

from bridge_numerics.apic.control import (
    doubts,
    require_guide,
    require_paths,
    sampler_for,
)
from bridge_numerics.apic.guide import forcing_of
from bridge_numerics.apic.nodes import sampled_task
from bridge_numerics.apic.planning import guided, unguided
from bridge_numerics.apic.sampler import Sampler
from bridge_numerics.apic.scheme import Scheme, step_plant, temperature, terminal_costs
from bridge_numerics.apic.weights import EQUAL, Estimate
from bridge_numerics.check import Check
from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.build import run_of, task_of
from bridge_numerics.discretise.task import Task
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.action import midpoints
from bridge_numerics.optimise.local import Bridge, is_dense, polish
from bridge_numerics.optimise.solver import find_bridge
from bridge_numerics.problem import Problem
from bridge_numerics.runs import RunData
from bridge_numerics.runs.substeps import without_substeps
from bridge_numerics.status import Status

# The guide is planned afresh when under this share of the paths is effective.
_STALE_GUIDE = 0.25
# Collapsed weights still steer well if every path, and the guide, give nearly the same control.
_TOLERABLE_ERROR = 0.05
# Doubtful weights on up to this fraction of the steps are corrected by the feedback on the others.
_FEW_STEPS = 0.1
_GUIDE_ALONE = (
    "no weights survived so many unknowns, so the guide's feedback steered alone. The cost is the "
    "one that was paid, but the control does not allow for the noise, and has no standard error."
)
_OUT_OF_TIME = (
    "the time limit came at t = {:.4g}. From there no paths were sampled, and only a guide's "
    "feedback steered. Raise the limit, or resume from the checkpoint."
)


@dataclass
class Record:
    """A closed-loop run so far. The guide was last planned at node `planned`, from `plan`.

    The two costs have an entry for each step, and `running_cost` ends with the terminal cost.
    """

    path: np.ndarray
    costate: np.ndarray
    control: np.ndarray
    control_error: np.ndarray
    effective_samples: np.ndarray
    doubtful: np.ndarray
    control_cost: np.ndarray
    running_cost: np.ndarray
    done: np.ndarray
    planned: np.ndarray
    plan: np.ndarray

    @property
    def cost_parts(self) -> dict[str, float]:
        """The cost paid."""
        return {
            "control": float(self.control_cost.sum()),
            "running": float(self.running_cost[:-1].sum()),
            "terminal": float(self.running_cost[-1]),
        }


def solve_apic(problem: Problem, monitor: Monitor) -> RunData:
    """Steer `problem` by APIC."""
    theta, shown = temperature(problem), task_of(problem)
    task = sampled_task(problem, shown)
    sampler = sampler_for(problem, task, theta, problem.seed)
    bridge = None if problem.sampling.guide == "none" else find_bridge(task, monitor)
    run = apic_run(problem, sampler, bridge, monitor)
    starts = np.searchsorted(midpoints(task.times), shown.times[:-1])
    on_steps = {name: run.details[name][starts] for name in ("effective_samples", "standard_error")}
    return without_substeps(replace(run, details=dict(run.details) | on_steps), shown.times)


def apic_run(
    problem: Problem,
    sampler: Sampler,
    bridge: Bridge | None,
    monitor: Monitor,
    plant: Task | None = None,
) -> RunData:
    """Steer `plant`, by default the sampler's own task, with paths guided about `bridge`."""
    plant = plant or sampler.task
    if bridge is not None:
        require_guide(bridge)
    record, doubt = _steer(plant, sampler, bridge, problem.sampling.plant_noise, monitor)
    live, checks = slice(plant.first, None), _checks(plant, record, bridge is not None)
    if doubt:
        doubt = f"on {int(record.doubtful.sum())} of {plant.steps - plant.first} steps, {doubt}"
        if bridge is not None and _sampling_error(plant, record) <= _TOLERABLE_ERROR:
            warnings.warn(doubt, SolveWarning, stacklevel=2)
    details = {
        "effective_samples": record.effective_samples[live],
        "least_effective_samples": record.effective_samples[live].min(),
        "standard_error": plant.layout.controls(record.control_error.swapaxes(0, 1)[live])[
            "control"
        ],
    }
    control = np.concatenate([record.control, record.control[:, -1:]], axis=1)
    trajectory = (record.path, control, record.costate)
    parts = record.cost_parts
    run = run_of(problem, plant, "apic", trajectory, sum(parts.values()), "", details)
    run = replace(run, checks=checks, cost_parts=parts)
    if record.done < plant.steps:
        return run.failed(Status.TIME_LIMIT, _OUT_OF_TIME.format(plant.times[record.done]))
    if bridge is not None and not bridge.converged:
        return run.failed(bridge.status, f"the guide is not an optimum: {bridge.failure}")
    return run if all(x.passed for x in checks) else run.failed(Status.CHECK_FAILED, doubt)


def _checks(plant: Task, record: Record, is_guided: bool) -> tuple[Check, ...]:
    """The weights may be in doubt on a few steps, or on many if the control's error is small."""
    fraction, found = float(record.doubtful[plant.first :].mean()), []
    if fraction <= _FEW_STEPS or not is_guided:
        found.append(Check("steps whose weights are in doubt", fraction, _FEW_STEPS))
    if fraction > 0:
        allowed = _TOLERABLE_ERROR * (2 if fraction <= _FEW_STEPS else 1)
        found.append(
            Check("sampling error of the control", _sampling_error(plant, record), allowed)
        )
    return tuple(found)


def _sampling_error(plant: Task, record: Record) -> float:
    """The control's standard error over its size, in the mean square over time."""
    weights = plant.system.weights if plant.space.stiff else 1.0  # They hold the cells' volumes.
    error, size = (
        np.sum(np.diff(plant.times) @ (weights * x**2))
        for x in (record.control_error, record.control)
    )
    return float(np.sqrt(error / size))


def _steer(
    plant: Task, sampler: Sampler, bridge: Bridge | None, noisy: bool, monitor: Monitor
) -> tuple[Record, str]:
    saved = monitor.saved("apic")
    record = Record(**saved) if saved else _blank(plant)
    doubt = "the weights were unreliable. Use more paths." if record.doubtful.any() else ""
    if bridge is not None and record.planned > plant.first:
        sampler, bridge = _replan(sampler, record, record.plan, int(record.planned))
    elif bridge is not None:
        sampler = guided(sampler, bridge)
    elif not sampler.guides:
        sampler = unguided(sampler)
    with monitor.bar("APIC", plant.steps - int(record.done)) as bar:
        for k in range(int(record.done), plant.steps):
            if monitor.expired:
                _coast(plant, sampler, record, noisy)
                break
            estimate = _estimate(sampler, k, record.path[:, k])
            stale = not np.median(estimate.effective_samples) >= _STALE_GUIDE * sampler.paths
            stale &= sampler.near is not EQUAL and is_dense(plant)
            if stale and bridge is not None and k > record.planned:
                record.plan, record.planned = bridge.path, np.array(k)
                sampler, bridge = _replan(sampler, record, bridge.path, k)
                estimate = _estimate(sampler, k, record.path[:, k])
            require_paths(estimate, f"from step {k} (t = {plant.times[k]:.4g})")
            reasons = [_GUIDE_ALONE] if sampler.near is EQUAL else doubts(sampler, estimate)
            doubt = doubt or "".join(reasons[:1])
            record.doubtful[k] = bool(reasons)
            _apply(plant, sampler, record, estimate, k, noisy)
            monitor.save("apic", vars(record))
            bar.update()
            paid = sum(record.cost_parts.values())
            monitor.report(f"APIC, step {k + 1}", paid, float(np.abs(estimate.held_error).max()))
    terminal, gradient = terminal_costs(plant.system, plant.horizon, record.path[:, -1], plant.goal)
    record.running_cost[-1], record.costate[:, -1] = np.sum(terminal), gradient
    return record, doubt


def _coast(plant: Task, sampler: Sampler, record: Record, noisy: bool) -> None:
    """Take the remaining steps under the guide alone, or else under no control. None is `done`."""
    done = record.done
    for k in range(int(done), plant.steps):
        _apply(plant, sampler, record, _unsampled(sampler, k, record.path[:, k]), k, noisy)
    record.done = done


def _estimate(sampler: Sampler, k: int, x: np.ndarray) -> Estimate:
    """The sampled estimate. If its weights collapse, its error includes its gap to the guide.

    Where no weights survive, the guide steers alone. Unweighted adjoints would overcorrect it
    along any direction in which the path is unstable.
    """
    if sampler.near is EQUAL:
        return _unsampled(sampler, k, x)._replace(effective_samples=np.ones((1, 1)))
    estimate = sampler.estimate(k, x)
    if sampler.is_guided and sampler.collapsed(estimate):
        gap = estimate.held - _unsampled(sampler, k, x).held
        return estimate._replace(held_error=np.hypot(estimate.held_error, gap))
    return estimate


def _unsampled(sampler: Sampler, k: int, x: np.ndarray) -> Estimate:
    """The guide's own control, or no control if there is no guide. It has no effective samples."""
    blank = Estimate._make(np.zeros((len(Estimate._fields), 1, 1)))
    if not sampler.is_guided:
        return blank._replace(held=np.zeros((len(x), len(sampler.task.system.weights))))
    held = np.asarray(forcing_of(sampler.guides[0], sampler.scheme, sampler.task.times, k, x))
    return blank._replace(costate=sampler.about[1][:, k], held=held)


def _blank(task: Task) -> Record:
    copies, size = task.initial.shape
    nodes, steps = (copies, task.steps + 1, size), (copies, task.steps, len(task.system.weights))
    return Record(
        path=task.initial[:, None] + np.zeros(nodes),
        costate=np.zeros(nodes),
        control=np.zeros(steps),
        control_error=np.zeros(steps),
        effective_samples=np.zeros(task.steps),
        doubtful=np.zeros(task.steps, bool),
        control_cost=np.zeros(task.steps),
        running_cost=np.zeros(task.steps + 1),
        done=np.array(task.first),
        planned=np.array(task.first),
        plan=np.zeros(0),
    )


def _replan(sampler: Sampler, record: Record, plan: np.ndarray, k: int) -> tuple[Sampler, Bridge]:
    """Bend the old `plan` to pass through the state at node k, and optimise what remains."""
    task = replace(sampler.task, first=k, initial=record.path[:, k].copy())
    bridge = polish(task, plan + (1 - task.elapsed) * (task.initial - plan[:, k])[:, None])
    return guided(replace(sampler, task=task), bridge), bridge


@compiled
def _scale(scheme: Scheme, t: Array, x: Array) -> Array | float:
    return scheme.scale(scheme.system.actuation(t, x))


def _apply(
    plant: Task, sampler: Sampler, record: Record, estimate: Estimate, k: int, noisy: bool
) -> None:
    """Hold the estimated control over step k."""
    dt = plant.times[k + 1] - plant.times[k]
    stiffness, held = dt * plant.system.weights, plant.system.driven * estimate.held
    kick = np.random.default_rng([sampler.seed, 1, k]).standard_normal(held.shape)
    forcing = held + noisy * np.sqrt(sampler.theta / stiffness) * kick
    scheme = replace(sampler.scheme, system=plant.system)
    after, state_cost = step_plant(scheme, plant.times[k], dt, record.path[:, k], forcing)
    if not np.isfinite(after).all():
        raise SolveError(
            f"the steered system diverged on step {k} (t = {plant.times[k]:.4g}). Raise "
            "control.steps, since the explicit step must resolve the fastest rate of the model."
        )
    record.path[:, k + 1], record.costate[:, k] = after, estimate.costate
    scale = np.ones(())
    if scheme.scaled is not None:
        middle = (plant.times[k] + dt / 2, record.path[0, k : k + 2].mean(axis=0))
        scale = np.asarray(_scale(scheme, *middle))
    record.control[:, k], record.control_error[:, k] = scale * held, scale * estimate.held_error
    record.effective_samples[k] = estimate.effective_samples.min()
    record.control_cost[k] = np.sum(stiffness * held**2) / 2
    record.running_cost[k] = np.sum(np.asarray(state_cost))
    record.done = np.array(k + 1)
