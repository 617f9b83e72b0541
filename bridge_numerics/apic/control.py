"""The optimal control u = −Gᵀ∇F/γ at one time and state, by path integral control."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from bridge_numerics.apic import planning
from bridge_numerics.apic.modal_guide import ModalGuide
from bridge_numerics.apic.nodes import sampled_task
from bridge_numerics.apic.noise import devices_for
from bridge_numerics.apic.paths import Sample
from bridge_numerics.apic.sampler import Sampler
from bridge_numerics.apic.scheme import scheme_for, temperature
from bridge_numerics.apic.weights import EQUAL, Estimate
from bridge_numerics.discretise.build import run_of, task_of
from bridge_numerics.discretise.jumps import jump_near, may_jump
from bridge_numerics.discretise.placement import pack
from bridge_numerics.discretise.smoothed import Smoothed
from bridge_numerics.discretise.task import Task
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.optimise.local import Bridge
from bridge_numerics.optimise.solver import find_bridge
from bridge_numerics.problem import Problem
from bridge_numerics.problem.limits import require_memory
from bridge_numerics.problem.problem import checked_seed
from bridge_numerics.problem.unused import warn_of_unused_keys
from bridge_numerics.runs.inputs import input_values
from bridge_numerics.runtime import with_runtime
from bridge_theory.errors import InputError

_LARGEST_ALWAYS_EXPLORED = 3
_FEWEST_FOR_ERROR_BARS = 100


@dataclass(frozen=True, eq=False)
class ControlEstimate:
    """u* = −Gᵀ∇F/γ and the value F, each with its standard error.

    The errors are those of sampling alone. The time step adds a bias, of second order unless a
    grid is stiff.
    `effective_samples` is 1/Σw² for the normalised weights: the least, over independent bodies,
    or over sites if the weights are local.
    """

    control: np.ndarray
    standard_error: np.ndarray
    effective_samples: float
    value: float
    value_error: float


@with_runtime
def apic_control(
    problem: Problem,
    paths: int | None = None,
    seed: int = 0,
    *,
    t: float = 0.0,
    state: ArrayLike | None = None,
    guided: bool | None = None,
) -> ControlEstimate:
    """Estimate the optimal control at time `t` and `state`, by default the initial one.

    `seed` draws the paths, and leaves the problem as it is. `guided=False` is the paper's
    algorithm, whose weights collapse unless the noise alone can reach the target; a collapse
    warns. `paths` and `guided` default to the problem's [apic] table. The rest of the horizon is
    divided into the problem's number of steps.
    """
    guide = None if guided is None else "bridge" if guided else "none"
    changes = {"apic.paths": paths, "apic.guide": guide}
    if paths is not None or guided is not None:
        problem = problem.replace({k: value for k, value in changes.items() if value is not None})
    problem.require_central("APIC")
    theta = temperature(problem)
    warn_of_unused_keys(problem, "apic", stacklevel=4)
    task = sampled_task(problem, _from(task_of(problem), t, state))
    sampler = sampler_for(problem, task, theta, checked_seed(seed))
    path = np.repeat(task.initial[:, None], task.steps + 1, axis=1)
    if problem.sampling.guide != "none":
        loose, explore = (
            planning.suits_loose_guide(task),
            task.initial.size <= _LARGEST_ALWAYS_EXPLORED,
        )
        bridge = planning.loose_bridge(task) if loose else find_bridge(task, explore=explore)
        require_guide(bridge)
        sampler, path = planning.guided(sampler, bridge, loose), bridge.path
    else:
        sampler = planning.unguided(sampler)
    chunks = sampler.samples(0, task.initial, 0, sampler.paths)
    estimate = sampler.average(chunks, sampler.paths)
    require_paths(estimate, f"from t = {t:g}")
    reasons = doubts(sampler, estimate) or _too_few(sampler, estimate)
    reasons += _too_local(sampler, chunks, estimate)
    if may_jump(problem):
        about = run_of(problem, task, "apic", (path, None, 0 * path), 0.0, "", {})
        if jump := jump_near(problem, about.t, about.state, input_values(about).values()):
            reasons.append(f"the control is biased, because {jump}")
    for doubt in reasons:
        warnings.warn(doubt, SolveWarning, stacklevel=3)
    control, error = (
        task.layout.controls(values[None])["control"][0]
        for values in (estimate.control, estimate.control_error)
    )
    unsure = sum(np.sum(g.volume_error) for g in sampler.guides if isinstance(g, ModalGuide))
    return ControlEstimate(
        control=control,
        standard_error=error,
        effective_samples=float(estimate.effective_samples.min()),
        value=float(estimate.value.sum()),
        value_error=float(np.hypot(np.linalg.norm(estimate.value_error), theta * unsure)),
    )


def sampler_for(problem: Problem, task: Task, theta: float, seed: int) -> Sampler:
    """An unguided sampler with the problem's number of paths, if they fit in memory."""
    paths = problem.sampling.paths
    table = problem.document.root.table("apic")
    require_memory(
        table,
        "paths",
        8 * paths * (task.initial.size + len(task.initial) * len(task.system.weights) + 2),
        "Use fewer paths.",
    )
    scheme = scheme_for(problem, task, np.sqrt(theta / task.system.weights))
    return Sampler(
        task, theta, paths, seed, stepping=scheme, devices=devices_for(problem, task, seed)
    )


def require_guide(bridge: Bridge) -> None:
    """Raise unless paths can be drawn about `bridge`."""
    if not np.isfinite(bridge.cost):
        raise SolveError(f"no guide was found: {bridge.failure}")


def require_paths(estimate: Estimate, where: str) -> None:
    """Raise unless some sampled path of each copy stayed finite."""
    if not (np.isfinite(estimate.costate).all() and np.isfinite(estimate.held).all()):
        raise SolveError(
            f"every path sampled {where} diverged. Raise control.steps, since the explicit step "
            "must resolve the fastest rate of the model, or lower control.noise."
        )


def doubts(sampler: Sampler, estimate: Estimate) -> list[str]:
    """Reasons not to trust `estimate`, each with its remedy."""
    found = []
    if sampler.near is EQUAL:
        found.append(
            "no weights survive so many unknowns, so all paths count alike. The value is then "
            "the guide's mean cost, an upper bound, and the control follows its gradient. The "
            "bias grows with the noise, and is not in the standard error."
        )
    elif sampler.collapsed(estimate):
        remedy = "Use more paths or less noise." if sampler.is_guided else "Use the guided form."
        found.append(
            f"the weights have collapsed onto {np.median(estimate.effective_samples):.1f} of "
            f"{sampler.paths} paths, so the control and its standard error are unreliable. {remedy}"
        )
    if estimate.lost.any():
        found.append(
            f"{estimate.lost.max()} of {sampler.paths} paths were not finite and got no weight, "
            "which may bias the control. Raise control.steps, or lower control.noise."
        )
    return found


def _too_few(sampler: Sampler, estimate: Estimate) -> list[str]:
    """An error bar needs more effective paths than steering does, unless the guide is close."""
    effective = np.median(estimate.effective_samples)
    if effective >= _FEWEST_FOR_ERROR_BARS or (
        sampler.is_guided and effective >= sampler.paths / 2
    ):
        return []
    return [
        f"only {effective:.1f} of {sampler.paths} paths are effective, so the standard error may "
        "be far too small. Use more paths."
    ]


def _too_local(sampler: Sampler, chunks: list[Sample], estimate: Estimate) -> list[str]:
    """Local weights are in doubt if the last doubling of their radius still moved the control."""
    if sampler.narrower is None:
        return []
    inner = replace(sampler, near=sampler.narrower).average(chunks, sampler.paths)
    shift = np.linalg.norm(estimate.control - inner.control)
    if shift <= np.linalg.norm(estimate.control_error):
        return []
    return [
        "the weights are local, and halving their neighbourhoods moves the control by "
        f"{shift / np.linalg.norm(estimate.control):.2%}, which is more than its standard error. "
        "A bias of up to about that size may remain. It falls with the noise."
    ]


def _from(task: Task, t: float, state: ArrayLike | None) -> Task:
    """`task`, restarted at a user's time and state."""
    if not isinstance(t, int | float | np.number) or not 0 <= t < task.horizon:
        raise InputError(
            f"t: {t!r} is out of range. Keep it from 0 to just under {task.horizon:.12g}."
        )
    if state is None:
        return replace(task, start=float(t))
    shape = task.unpack(task.initial).shape
    try:
        values = np.atleast_1d(np.asarray(state, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"state: is not an array of numbers. Give one of shape {shape}.") from None
    if isinstance(task.system, Smoothed) and values.shape == task.system.resting.shape:
        values = pack(task.system, values).reshape(shape)
    if values.shape != shape or not np.isfinite(values).all():
        raise InputError(
            f"state: has shape {values.shape} or is not finite. Give finite values of shape "
            f"{shape}; for a field these are the particles, as in run.details['particles']."
        )
    initial = values.reshape(task.initial.shape)
    ends = tuple(initial if np.array_equal(end, task.initial) else end for end in task.ends)
    return replace(task, start=float(t), initial=initial, ends=ends)
