"""Whether the inputs keep their bounds. Only the user's own values are tested."""

from collections.abc import Iterable

import numpy as np

from bridge_numerics.discretise.inputs import input_bounds
from bridge_numerics.io import Trajectory
from bridge_numerics.io.names import Optional
from bridge_numerics.io.shapes import rounding_of_each
from bridge_numerics.verification.evidence.findings import Evidence
from bridge_theory.models import Input


def bounds_evidence(trajectory: Trajectory, controls: Iterable[Optional], rtol: float) -> Evidence:
    """An input may pass a bound by the fraction `rtol` of its size, beyond rounding."""
    evidence, problem = Evidence(), trajectory.problem
    if (bounds := input_bounds(problem)) is None:
        return evidence
    excesses: list[tuple[tuple[float, float], Input]] = []
    for given in controls:
        # If the axes can be read in several orders, the kindest counts.
        readings = [
            [_beyond(x, *own) for x, own in zip(inputs, bounds, strict=False)]
            for inputs in _by_input(trajectory, given)
        ]
        excesses += zip(min(readings, key=max, default=[]), problem.model.inputs, strict=False)
    if not excesses:
        return evidence
    (excess, value), worst = max(excesses, key=lambda each: each[0])
    if not evidence.add("bounds", excess, rtol).passed:
        evidence.faults.append(f"The input {worst.name} leaves its bounds: it reaches {value:.4g}.")
    return evidence


def _by_input(trajectory: Trajectory, given: Optional) -> Iterable[np.ndarray]:
    """Each reading of `given`, with the inputs first."""
    problem, inputs = trajectory.problem, trajectory.problem.model.inputs
    if given.array.origin is not None:  # Scattered values were interpolated as they were read.
        yield given.extremes.T
        return
    places: tuple[int, ...] = ()
    if not all(each.uniform for each in inputs):
        places = problem.domain.shape if problem.on_grid and problem.domain else ()
        places = places or problem.initial.shape[:-1]
    shape = (len(inputs), *places) if problem.on_grid else (*places, len(inputs))
    for values in trajectory.readings(given, shape):
        first = 0 if values[0].any() else 1  # A row of zeros at an end is mere padding.
        last = len(values) if values[-1].any() else -1
        kept = values[first:last] if values[first:last].any() else values
        yield np.moveaxis(kept, 1 if problem.on_grid else -1, 0)


def _beyond(values: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """How far the worst of `values` is out of bounds, over their size, and that value."""
    values = values[np.isfinite(values)]
    if not values.size or low <= values.min() <= values.max() <= high:
        return 0.0, 0.0
    allowed = values.clip(low, high)
    beyond = np.abs(values - allowed) - rounding_of_each(values, 1)
    size = min(np.abs(allowed).max() or np.abs(values).max(), high - low)
    return max(float(beyond.max()), 0.0) / size, float(values[beyond.argmax()])
