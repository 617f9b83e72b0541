"""The nodes in time: which to start from, where to add more, and how paths move between them."""

import numpy as np
from scipy.interpolate import CubicSpline

from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.grids.equations import Equations
from bridge_numerics.verification.reference.residuals.grids.settings import SETTINGS

# A step is at most this many times its neighbour. Dropping a node then at least doubles the error.
_GRADING = 3.0
# The steps that are halved hold this fraction of the error (Dörfler's marking).
_MARKED = 0.8


def thinned(times: np.ndarray, horizon: float, steps: int) -> np.ndarray:
    """0, the `horizon`, and those `times` between that keep no step far under horizon / `steps`."""
    least, kept = 0.75 * horizon / steps, [0.0]
    for time in times:
        if time - kept[-1] >= least and horizon - time >= least:
            kept.append(time)
    return np.array([*kept, horizon])


def halved(t: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """`t` with the `marked` steps halved, and any that would then dwarf a neighbour."""
    while True:
        t = np.sort(np.append(t, (t[1:] + t[:-1])[marked] / 2))
        if len(t) > SETTINGS.most_steps:
            raise Undecided("more accuracy would take too many steps in time")
        steps = np.pad(np.diff(t), 1, constant_values=np.inf)
        marked = steps[1:-1] > _GRADING * np.minimum(steps[:-2], steps[2:])
        if not marked.any():
            return t


def as_fine_as(t: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`t`, graded, and halved until no step is much longer than those of `other` within it."""
    middles = (other[1:] + other[:-1]) / 2
    while True:
        own = np.searchsorted(t, middles) - 1
        marked = np.isin(np.arange(len(t) - 1), own[np.diff(t)[own] > 1.5 * np.diff(other)])
        t = halved(t, marked)
        if not marked.any():
            return t


def refined(t: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """`t` with those steps halved that hold most of the `errors`, of which each step has one."""
    descending = np.sort(errors)[::-1]
    count = np.searchsorted(np.cumsum(descending), _MARKED * descending.sum())
    return halved(t, errors >= descending[min(count, len(errors) - 1)])


def every_other(t: np.ndarray) -> np.ndarray:
    """The indices of half of the nodes, with both ends. No two are neighbours."""
    kept = np.arange(0, len(t), 2)
    if len(t) % 2 == 0:
        kept[len(kept) // 2 :] += 1
    return kept


def splined(t: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """A cubic spline through `values`, without the memory that its coefficients would take."""
    matrix = CubicSpline(t, np.eye(len(t)))(at)
    return np.tensordot(matrix, values, 1)


def seeing_forcing(
    equations: Equations, t: np.ndarray, point: np.ndarray, accuracy: float
) -> np.ndarray:
    """`t`, with nodes added wherever explicit time does more between them than they betray.

    A short pulse, or a wave that keeps step with the nodes, would escape any estimate of the error.
    The rates are sampled at one `point` of phase space.
    """
    model, horizon = equations.model, t[-1]

    def sampled(times: np.ndarray) -> np.ndarray:
        path = np.broadcast_to(point, (len(times), *point.shape))
        scaled = equations.sources(times, path) * (model.weights / (model.rate + 1 / horizon))
        return scaled.reshape(len(times), -1) @ sketch

    # A few random projections keep distances, and take little memory (Johnson and Lindenstrauss).
    sketch = np.random.default_rng(0).normal(size=(point.size, 8))
    count = SETTINGS.forcing_samples
    fine = (np.arange(count) + 0.5) * horizon / count
    dense = np.concatenate([sampled(part) for part in np.array_split(fine, count // 128)])
    total = np.linalg.norm(dense - dense.mean(axis=0), axis=1).sum()
    if not np.isfinite(total):
        raise Undecided("the equations are not finite near the path")
    while True:
        nodal = sampled(t)

        def missed(kept: np.ndarray) -> np.ndarray:
            return np.stack([np.interp(fine, t[kept], x[kept]) for x in nodal.T], axis=1)

        own, steps = missed(np.arange(len(t))), np.searchsorted(t, fine) - 1
        unseen, seen = (
            np.bincount(steps, np.linalg.norm(own - other, axis=1), len(t) - 1)
            for other in (dense, missed(every_other(t)))
        )
        floor = accuracy * total / len(t) + 1e-10 * np.abs(dense).sum()
        marked = (unseen > seen) & (unseen > floor) & (np.diff(t) > 2 * horizon / count)
        if not marked.any():
            return t
        t = halved(t, marked)
