"""The time mesh: nodes at switching times, thin layers at the ends, and refinement to a tolerance.

A step's error is about C Δt³, so the fewest steps for a given total have equal errors. That is de
Boor's equidistribution, and it is repeated until the errors add up to less than the tolerance.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise

import jax
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_by_size
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Task
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.accuracy import cost_size, step_errors
from bridge_numerics.optimise.bridge import Bridge
from bridge_numerics.optimise.local import is_dense, polish
from bridge_numerics.optimise.solver import find_bridge, resampled
from bridge_numerics.problem import Problem
from bridge_numerics.status import Status


@dataclass(frozen=True)
class MeshSettings:
    """Refinement to a tolerance. A length of time is a fraction of the horizon."""

    # The first mesh's steps at its ends, where a long horizon puts thin layers.
    thinnest_first_step: float = 1e-5
    # They grow by this ratio, so that about twenty reach the even steps.
    first_ratio: float = 1.5
    # Refinements in all. A smooth path needs two or three.
    most_passes: int = 12
    # One pass multiplies the steps by at most this, since a coarse mesh's errors are only a guide.
    most_growth: float = 8.0
    # For the same reason it lengthens a step by at most this factor.
    most_coarsening: float = 4.0
    # A step exceeds its neighbour by at most this fraction, or the estimate would lose its order.
    gradation: float = 0.25
    # No mesh has fewer steps, or the estimate could miss a whole feature.
    fewest_steps: int = 16
    # Nor more, as round-off then outgrows the error of the steps.
    most_steps: int = 200_000
    # Nor more values in its path, of which a search holds some dozens of copies.
    most_values: float = 2e7
    # No step is shorter, so that its ends differ by a few hundred roundings.
    thinnest_step: float = 1e-13
    # A time this near to a node is that node.
    same_time: float = 1e-12
    # A step's error over the allowed total is kept within this factor of 1, so its root is finite.
    widest_error_ratio: float = 1e100
    # A task with at most this many variables takes longer to compile than to solve.
    largest_padded: int = 8
    # Its meshes are padded to these sizes, which then share their compiled code.
    padded_sizes: tuple[int, ...] = (512, 2048, 8192)


@dataclass(frozen=True)
class LayerSettings:
    """Thin steps at the ends. An amplitude is a fraction of its variable's or field's range."""

    # The midpoint rule reverses a mode with λΔt > 2. Past this it keeps over half of it each step.
    stiff_step: float = 6.0
    # An oscillation of this amplitude would show in a plot. Halved steps damp it a hundredfold.
    notable_oscillation: float = 3e-3
    # One of this amplitude would still show after that, so it gets two steps to each halving.
    strong_oscillation: float = 3e-2
    # The halvings for points and bodies, whose rates are not probed. They span six decades.
    halvings: int = 20
    # A variable that hardly moves has at least this fraction of the state's size as its range.
    least_range: float = 1e-8


MESH, LAYERS = MeshSettings(), LayerSettings()


def with_nodes(task: Task, extra: np.ndarray) -> Task:
    """`task` with these times among its nodes."""
    times = task.times
    if not len(extra):
        return task
    nearest = np.abs(times[np.searchsorted(times, extra)[:, None] - np.arange(2)] - extra[:, None])
    extra = extra[nearest.min(axis=1) > MESH.same_time * task.horizon]
    return task.on(np.union1d(times, extra)) if len(extra) else task


def layers(task: Task) -> np.ndarray:
    """Times that halve the first and the last step again and again, if stiff modes need it.

    Each halving damps an octave of the modes that would otherwise alternate from node to node.
    Where even the slowest mode is stiff, the steps are too long everywhere, and layers do not help.
    """
    ends = np.stack([task.initial[0], task.ends[0][0]])
    rates, amplitudes = task.space.fast_modes(task.system, task.start, ends, task.unit)
    ranges, found = _ranges(task, ends[None])[0], [np.zeros(0)]
    # A state with no short waves of its own may still be far from where the walls drive them.
    sizes = np.maximum(np.abs(amplitudes / ranges), _distances_from_rest(task, ends, rates, ranges))
    for rate, modes, end, side in zip(rates, sizes, task.times[[0, -1]], (1, -1), strict=True):
        stiff = rate * task.dt > LAYERS.stiff_step
        content = np.sqrt(np.mean((stiff * modes) ** 2))
        if np.isfinite(rate).all() and not stiff.all() and content > LAYERS.notable_oscillation:
            each = 0.5 if content > LAYERS.strong_oscillation else 1.0
            halvings = np.arange(each, np.log2(2 * rate.max() * task.dt), each)
            found.append(end + side * task.dt * 0.5**halvings)
    return np.concatenate(found)


def _distances_from_rest(
    task: Task, ends: np.ndarray, rates: np.ndarray, ranges: np.ndarray
) -> np.ndarray:
    """How far each mode of the two `ends` would relax, as a fraction of its field's range.

    That is its drift over its rate. The range allows for those moves, since the ends may have none.
    """
    if not (rates * task.dt > LAYERS.stiff_step).any():
        return np.zeros_like(ends)
    drifts = np.asarray(_drifts_of_modes(task.system, task.times[[0, -1]], ends))
    moves = np.nan_to_num(np.abs(drifts) / np.maximum(rates, 1 / np.ptp(task.times)), posinf=0)
    by_field = moves.reshape(len(ends), task.space.fields, -1)
    typical = np.sqrt(np.mean(by_field**2, axis=2)).max(axis=0)
    return moves / np.maximum(ranges, typical[task.space.variables])


@compiled_by_size
@partial(jax.vmap, in_axes=(None, 0, 0))
def _drifts_of_modes(system: System, t: Array, x: Array) -> Array:
    return system.basis.forward(system.drift(t, x))


def oscillation(task: Task, path: np.ndarray) -> float:
    """The greatest zigzag over four steps, as a fraction of its variable's or field's range."""
    values = path[:, task.first :]
    rises = np.diff(values, axis=1) * (-1.0) ** np.arange(values.shape[1] - 1)[:, None]
    runs = [rises[:, k : k - 3 or None] for k in range(4)] if rises.shape[1] > 3 else [0 * rises]
    zigzags = np.maximum(reduce(np.minimum, runs), -reduce(np.maximum, runs)).max(axis=1)
    return float(np.max(zigzags / _ranges(task, values)) / 2)


def damped_bridge(problem: Problem, task: Task, monitor: Monitor) -> tuple[Task, Bridge]:
    """The bridge of `task`. Points and bodies get layers only if their path oscillates."""
    bridge = find_bridge(task, monitor, problem=problem)
    if not (is_dense(task) and bridge.converged):
        return task, bridge
    if oscillation(task, bridge.path) <= LAYERS.notable_oscillation:
        return task, bridge
    widths = task.dt * 0.5 ** np.arange(0.5, LAYERS.halvings, 0.5)
    layered = with_nodes(task, np.append(task.start + widths, task.horizon - widths))
    again = polish(layered, resampled(task.times, bridge.path, layered.times), monitor)
    if again.converged:
        return layered, replace(again, rivals=bridge.rivals)
    return task, bridge.cut_short() if again.is_out_of_time else bridge


def refined_bridge(
    task: Task,
    tolerance: float,
    breaks: np.ndarray,
    forced: bool,
    monitor: Monitor,
    problem: Problem | None = None,
) -> tuple[Task, Bridge]:
    """The bridge on a mesh that holds `breaks`, with a relative error under `tolerance`."""
    posed = _sharing_code(with_nodes(task.on(_first_mesh(task)), breaks))
    bridge = find_bridge(posed, monitor, problem=problem)
    for _ in range(MESH.most_passes):
        if bridge.is_out_of_time or not np.isfinite(bridge.cost):
            return posed, bridge
        errors = np.abs(step_errors(bridge, forced))[posed.first :]
        allowed = tolerance * cost_size(posed, bridge)
        if bridge.converged and errors.sum() <= allowed:
            return posed, bridge
        times = _equidistributed(posed.times[posed.first :], errors, allowed, breaks)
        if len(times) > min(MESH.most_steps, MESH.most_values / task.initial.size):
            break
        finer = _sharing_code(task.on(times))
        path, costate = (
            resampled(posed.times, x, finer.times) for x in (bridge.path, bridge.costate)
        )
        path[:, : finer.first + 1] = bridge.path[:, :1]
        known = bridge.adjoined if bridge.converged else None
        again = polish(finer, path, monitor, None, costate if bridge.converged else None, known)
        if again.is_out_of_time and bridge.converged:
            return posed, bridge.cut_short()
        if not (bridge.converged or again.converged):
            return finer, again
        posed = finer
        bridge = replace(again, saddles=again.saddles + bridge.saddles, rivals=bridge.rivals)
    failure = (
        f"{posed.steps - posed.first} steps do not bring the error in the cost under "
        f"control.tolerance = {tolerance:g}. Raise it, or smooth the end states and the model."
    )
    return posed, bridge.failed(Status.UNRESOLVED, failure) if bridge.converged else bridge


def _ranges(task: Task, paths: np.ndarray) -> np.ndarray:
    size = np.max(task.sizes(paths) / task.unit)
    return task.space.ranges(paths) + LAYERS.least_range * size * task.unit


def _first_mesh(task: Task) -> np.ndarray:
    """Even steps, with a geometric ramp at each end."""
    thinnest = task.horizon * MESH.thinnest_first_step
    count = np.ceil(np.log(task.dt / thinnest) / np.log(MESH.first_ratio))
    ramp = np.cumsum(thinnest * MESH.first_ratio ** np.arange(count))
    middle = np.linspace(ramp[-1] if len(ramp) else 0, task.horizon / 2, task.steps // 2 + 1)
    half = np.concatenate([[0], ramp[ramp < task.horizon / 4], middle[middle > 0]])
    return np.unique(np.append(half, task.horizon - half))


def _equidistributed(
    times: np.ndarray, errors: np.ndarray, allowed: float, breaks: np.ndarray
) -> np.ndarray:
    """Nodes whose steps would have equal errors, which add up to half of what is `allowed`."""
    dt, widest = np.diff(times), MESH.widest_error_ratio
    with np.errstate(all="ignore"):
        ratios = np.where(errors == 0, 0.0, errors / allowed)
    roots = np.cbrt(np.nan_to_num(ratios, nan=widest).clip(1 / widest, widest))
    count = min(np.sqrt(2 * roots.sum() ** 3), MESH.most_growth * len(dt))
    widths = np.minimum(dt * roots.sum() / (count * roots), MESH.most_coarsening * dt)
    widths = np.minimum(widths, np.ptp(times) / MESH.fewest_steps)
    # A step may be only so much longer than its neighbours, on either side.
    places = MESH.gradation * (times[1:] + times[:-1]) / 2
    widths = np.minimum.accumulate(widths - places) + places
    widths = np.minimum.accumulate((widths + places)[::-1])[::-1] - places
    counted = np.append(0, np.cumsum(dt / np.maximum(widths, MESH.thinnest_step * np.ptp(times))))
    fixed = np.union1d(times[[0, -1]], breaks)
    marks = np.interp(fixed, times, counted)
    inner = [np.linspace(a, b, int(np.ceil(b - a)) + 1)[1:-1] for a, b in pairwise(marks)]
    return np.union1d(fixed, np.interp(np.concatenate(inner), counted, times))


def _sharing_code(task: Task) -> Task:
    """Compiling takes longer than solving a small task, so its meshes are padded to a few sizes."""
    sizes = [size for size in MESH.padded_sizes if size >= task.steps]
    small = task.initial.size <= MESH.largest_padded and is_dense(task)
    return task.padded(sizes[0]) if sizes and small else task
