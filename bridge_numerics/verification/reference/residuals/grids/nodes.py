"""The nodes in time: which to start from, where to add more, and how paths move between them."""

import numpy as np

from bridge_numerics.verification.arrays import joined
from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.grids.equations import Equations
from bridge_numerics.verification.reference.residuals.grids.settings import SETTINGS

# A step is at most this many times its neighbour. Dropping a node then at least doubles the error.
_GRADING = 3.0
# The steps that are halved hold this fraction of the error (Dörfler's marking).
_MARKED = 0.8
# In a layer each node is at most this fraction as far from the end as the last, a little over half.
_LAYER_RATIO = 0.7
# A time that is within this fraction of the horizon from an end is that end.
_THINNEST = 1e-9


def thinned(times: np.ndarray, horizon: float, steps: int) -> np.ndarray:
    """0, the `horizon`, and those `times` between that keep no step far under horizon / `steps`."""
    least, kept = 0.75 * horizon / steps, [0.0]
    for time in times:
        if time - kept[-1] >= least and horizon - time >= least:
            kept.append(time)
    return np.array([*kept, horizon])


def with_layers(t: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`t`, and those of the `times` in its first and last step that halve the way to the end.

    A layer at an end may be thinner than any step, and a spline would miss it at those times.
    """
    added = []
    for end, inner in (t[:2], t[:-3:-1]):
        reach = abs(inner - end)
        for time in times[np.argsort(-np.abs(times - end))]:
            if _THINNEST * t[-1] < abs(time - end) <= _LAYER_RATIO * reach:
                added.append(time)
                reach = abs(time - end)
    return np.union1d(t, added)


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


def every_other(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of half of the nodes, with both ends and no two neighbours, and of the rest."""
    kept = np.arange(0, len(t), 2)
    if len(t) % 2 == 0:
        kept[len(kept) // 2 :] += 1
    return kept, np.setdiff1d(np.arange(len(t)), kept)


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
        nodal, kept = sampled(t), every_other(t)[0]
        own, sparse = joined(t, nodal, fine), joined(t[kept], nodal[kept], fine)
        unseen, seen = (
            np.bincount(np.searchsorted(t, fine) - 1, np.linalg.norm(own - x, axis=1), len(t) - 1)
            for x in (dense, sparse)
        )
        floor = accuracy * total / len(t) + 1e-10 * np.abs(dense).sum()
        marked = (unseen > seen) & (unseen > floor) & (np.diff(t) > 2 * horizon / count)
        if not marked.any():
            return t
        t = halved(t, marked)
