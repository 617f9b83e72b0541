"""The time mesh: nodes at switching times, thin layers at the ends, and refinement to a tolerance.

A step's error is about C Δt³, so the fewest steps for a given total have equal errors. That is de
Boor's equidistribution, and it is repeated until the errors add up to less than the tolerance.
"""

from dataclasses import replace
from functools import reduce
from itertools import pairwise

import numpy as np

from bridge_numerics.discretise.task import Task
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.accuracy import cost_size, step_errors
from bridge_numerics.optimise.local import Bridge, is_dense, polish
from bridge_numerics.optimise.solver import find_bridge, resampled
from bridge_numerics.status import Status

# The first mesh has steps from this share of the horizon at its ends, which grow by this ratio.
_THINNEST, _FIRST_RATIO = 1e-5, 1.5
_MOST_PASSES, _MOST_GROWTH, _MOST_COARSENING, _GRADATION, _FEWEST_STEPS = 12, 8, 4, 0.25, 16
_MOST_STEPS, _MOST_NUMBERS, _SMALL, _PADDED_SIZES = 200_000, 2e7, 8, (512, 2048, 8192)
# The midpoint rule reverses a mode with λΔt > 2. It matters past this, at this share of the range.
# Halved steps damp it a hundredfold, and a strong one gets two steps to each halving.
_STIFF, _NOTABLE_FLICKER, _STRONG_FLICKER, _DEEPEST_LAYER = 6.0, 3e-3, 3e-2, 20


def with_nodes(task: Task, extra: np.ndarray) -> Task:
    """`task` with these times among its nodes."""
    times = task.times
    if not len(extra):
        return task
    nearest = np.abs(times[np.searchsorted(times, extra)[:, None] - np.arange(2)] - extra[:, None])
    extra = extra[nearest.min(axis=1) > 1e-12 * task.horizon]
    return task.on(np.union1d(times, extra)) if len(extra) else task


def layers(task: Task) -> np.ndarray:
    """Times that halve the first and the last step again and again, if stiff modes need it.

    Each halving damps an octave of the modes that would otherwise alternate from node to node.
    Where even the slowest mode is stiff, the steps are too long everywhere, and layers do not help.
    """
    ends, found = np.concatenate([task.initial, task.ends[0]]), [np.zeros(0)]
    rates, amplitudes = task.space.fast_modes(task.system, task.start, ends)
    sides = zip(rates[[0, -1]], amplitudes[[0, -1]], task.times[[0, -1]], (1, -1), strict=True)
    for rate, modes, end, side in sides:
        stiff = rate * task.dt > _STIFF
        content = np.sqrt(np.mean((stiff * modes) ** 2))
        if (
            np.isfinite(rate).all()
            and not stiff.all()
            and content > _NOTABLE_FLICKER * np.ptp(ends)
        ):
            each = 0.5 if content > _STRONG_FLICKER * np.ptp(ends) else 1.0
            halvings = np.arange(each, np.log2(2 * rate.max() * task.dt), each)
            found.append(end + side * task.dt * 0.5**halvings)
    return np.concatenate(found)


def flicker(task: Task, path: np.ndarray) -> float:
    """The greatest zigzag over four steps, as a share of its variable's or field's range."""
    values = path[:, task.first :]
    rises = np.diff(values, axis=1) * (-1.0) ** np.arange(values.shape[1] - 1)[:, None]
    runs = [rises[:, k : k - 3 or None] for k in range(4)] if rises.shape[1] > 3 else [0 * rises]
    zigzags = np.maximum(reduce(np.minimum, runs), -reduce(np.maximum, runs)).max(axis=1)
    ranges = task.space.ranges(values) + 1e-8 * np.abs(path).max() + 1e-300
    return float(np.max(zigzags / ranges) / 2)


def damped_bridge(task: Task, monitor: Monitor) -> tuple[Task, Bridge]:
    """The bridge of `task`. Points and bodies get layers only if their path flickers."""
    bridge = find_bridge(task, monitor)
    if not is_dense(task) or bridge.failure or not flicker(task, bridge.path) > _NOTABLE_FLICKER:
        return task, bridge
    widths = task.dt * 0.5 ** np.arange(0.5, _DEEPEST_LAYER, 0.5)
    layered = with_nodes(task, np.append(task.start + widths, task.horizon - widths))
    again = polish(layered, resampled(task.times, bridge.path, layered.times), monitor)
    return (task, bridge) if again.failure else (layered, replace(again, rivals=bridge.rivals))


def refined_bridge(
    task: Task, tolerance: float, breaks: np.ndarray, forced: bool, monitor: Monitor
) -> tuple[Task, Bridge]:
    """The bridge on a mesh that holds `breaks`, with a relative error under `tolerance`."""
    widths = task.horizon * _THINNEST * _FIRST_RATIO ** np.arange(100)
    ramp = np.cumsum(widths[widths < task.dt])
    middle = np.linspace(ramp[-1] if len(ramp) else 0, task.horizon / 2, task.steps // 2 + 1)
    half = np.concatenate([[0], ramp[ramp < task.horizon / 4], middle[middle > 0]])
    times = monitor.saved("mesh").get("times", np.append(half, task.horizon - half))
    posed = _sharing_code(with_nodes(task.on(np.unique(times)), breaks))
    bridge, most = find_bridge(posed, monitor), min(_MOST_STEPS, _MOST_NUMBERS / task.initial.size)
    for _ in range(_MOST_PASSES):
        errors = np.abs(step_errors(bridge, forced))[posed.first :]
        allowed = tolerance * cost_size(posed, bridge)
        if not np.isfinite(bridge.cost) or (not bridge.failure and errors.sum() <= allowed):
            return posed, bridge
        times = _equidistributed(posed.times[posed.first :], errors, allowed, breaks)
        if len(times) > most:
            break
        finer = _sharing_code(task.on(times))
        path, costate = (
            resampled(posed.times, x, finer.times) for x in (bridge.path, bridge.costate)
        )
        path[:, : finer.first + 1] = task.initial[:, None]
        before, posed = bridge, finer
        monitor.save("mesh", {"times": times})
        monitor.save("bridge", {"path": path})
        bridge = polish(posed, path, monitor, costate=None if before.failure else costate)
        if before.failure and bridge.failure:
            return posed, bridge
        bridge = replace(bridge, saddles=bridge.saddles + before.saddles, rivals=before.rivals)
    failure = (
        f"{posed.steps - posed.first} steps do not bring the error in the cost under "
        f"control.tolerance = {tolerance:g}. Raise it, or smooth the end states and the model."
    )
    return posed, bridge.failed(Status.UNRESOLVED, failure) if bridge.converged else bridge


def _equidistributed(
    times: np.ndarray, errors: np.ndarray, allowed: float, breaks: np.ndarray
) -> np.ndarray:
    """Nodes whose steps would have equal errors, which add up to half of what is `allowed`."""
    dt, roots = np.diff(times), np.cbrt(np.nan_to_num(errors, nan=np.inf).clip(0, 1e30)) + 1e-100
    count = min(np.sqrt(roots.sum() ** 3 / (allowed / 2)), _MOST_GROWTH * len(dt))
    widths = np.minimum(dt * roots.sum() / (count * roots), _MOST_COARSENING * dt)
    widths = np.minimum(widths, np.ptp(times) / _FEWEST_STEPS)
    # A step may be only so much longer than its neighbours, on either side.
    places = _GRADATION * (times[1:] + times[:-1]) / 2
    widths = np.minimum.accumulate(widths - places) + places
    widths = np.minimum.accumulate((widths + places)[::-1])[::-1] - places
    counted = np.append(0, np.cumsum(dt / np.maximum(widths, 1e-13 * np.ptp(times))))
    fixed = np.union1d(times[[0, -1]], breaks)
    marks = np.interp(fixed, times, counted)
    inner = [np.linspace(a, b, int(np.ceil(b - a)) + 1)[1:-1] for a, b in pairwise(marks)]
    return np.union1d(fixed, np.interp(np.concatenate(inner), counted, times))


def _sharing_code(task: Task) -> Task:
    """Compiling takes longer than solving a small task, so its meshes are padded to a few sizes."""
    sizes = [size for size in _PADDED_SIZES if size >= task.steps]
    return (
        task.padded(sizes[0]) if sizes and task.initial.size <= _SMALL and is_dense(task) else task
    )
