"""The probe's numbers for the user's function, and their limit as its step falls.

The limit is Richardson's, from rows at a half, a quarter and an eighth of the step. Many functions
have a fixed number of steps. On other rows they raise, or give numbers that do not converge.
"""

from typing import NamedTuple

import numpy as np

from bridge_numerics.testing.gradient.probe import Probe
from bridge_numerics.testing.gradient.taylor import Objective, Point, on_other_rows

_HALVINGS = 3
# Numbers converge if each change is at most this fraction of the one before. First order gives 1/2.
_CONVERGING = 0.7
# A gradient on the finest rows is rough if its second differences are this fraction of it.
_ROUGH = 0.1


class Observed(NamedTuple):
    """The probe's `numbers`, and the `noise` in each.

    `gaps` is, for each component, the gradient's slope less the cost's along a smooth direction.
    It is in the units of that component's moments.
    """

    numbers: np.ndarray
    noise: np.ndarray
    gaps: np.ndarray
    gap_noise: np.ndarray


def gap_weights(moments: np.ndarray) -> np.ndarray:
    """The combination of one component's moments along which its gap is measured."""
    return moments / np.abs(moments).sum() if moments.any() else 1 / len(moments) + moments


def observed(probe: Probe, point: Point, exact: bool, like: np.ndarray | None = None) -> Observed:
    """At the probe's `point`. The directions of the gaps follow the moments of `like`."""
    count, basis = len(point.rows), probe.basis(probe.layout)
    waved = point.objective(probe.rows(count, with_wave=True))[1]
    slopes, with_wave = (np.tensordot(x, basis, ((1, 2), (1, 2))) for x in (point.gradient, waved))
    fractions = np.linspace(0, 1, count)
    numbers = probe.numbers(point.cost, fractions, slopes, with_wave)
    # Round-off gathers over the steps. The wave's sign makes it add up in the curvature too.
    rounding = count * point.objective.precision * np.abs(slopes)
    signed = np.sign(probe.wave(fractions))[:, None] * rounding
    noise = probe.numbers(point.noise, fractions, rounding, rounding + signed)
    gaps = np.zeros((2, len(probe.components)))
    for k, c in enumerate(() if exact else probe.components):
        moments = (numbers if like is None else like)[probe.groups.moments[k]]
        direction = probe.direction(count, c, gap_weights(moments))
        length = probe.unit[c] / np.abs(direction).max()
        slope = point.slope(length * direction)
        gaps[:, k] = (slope.claimed - slope.measured) / length, slope.error / length
    return Observed(numbers, noise, *gaps)


def refined(
    probe: Probe, objective: Objective, rows: int, first: Observed, exact: bool
) -> list[Observed] | None:
    """`first`, and the same on finer times. It is None if the function does not take those."""
    found = [first]
    for halving in range(1, _HALVINGS + 1):
        control = probe.rows((rows - 1) * 2**halving + 1)
        if (point := on_other_rows(objective, control, probe.unit[:, None])) is None:
            return None
        found.append(observed(probe, point, exact, first.numbers))
        inner = point.gradient[len(control) // 10 : -len(control) // 10]
    # One that samples the rows at steps of its own has a gradient that jumps from row to row.
    return None if np.abs(np.diff(inner, 2, axis=0)).sum() > _ROUGH * np.abs(inner).sum() else found


def converges(levels: list[Observed], scale: np.ndarray, rtol: float) -> bool:
    """Whether the numbers settle as they would if the function chose its step from the rows."""
    changes = np.abs(np.diff([x.numbers for x in levels], axis=0)) - 2 * levels[-1].noise
    sizes = (changes / scale).max(axis=1)
    return bool(sizes[-1] <= max(_CONVERGING * sizes[-2], rtol / 2))


def limit(levels: list[Observed]) -> Observed:
    """With the errors of first and second order removed. Its noise includes what is left."""

    def extrapolated(values: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        once = 2 * values[1:] - values[:-1]
        twice = (4 * once[1:] - once[:-1]) / 3
        return twice[-1], np.abs(twice[-1] - twice[-2]) + 5 * noise.max(axis=0)

    numbers, noise, gaps, gap_noise = map(np.array, zip(*levels, strict=True))
    return Observed(*extrapolated(numbers, noise), *extrapolated(gaps, gap_noise))
