"""Whether the noise of a problem may account for the departure of a single path.

The path may be one sample, or the mean of some, and neither need follow the noise-free optimum.
"""

import numpy as np

from bridge_numerics.verification.arrays import interpolated, spread_rows
from bridge_numerics.verification.evidence.distance import Distance
from bridge_numerics.verification.noise.reach import noise_reach
from bridge_numerics.verification.reference.reference import Nearest, Reference

# Fewer samples than this cannot tell noise from a smooth departure.
_FEWEST_TO_SEE_NOISE = 8
# Noise turns a path at random, so successive turns are less correlated than this.
_UNCORRELATED = 0.3
# This fraction of the noise's roughness is far below any sample's, and far above a smooth path's.
_ROUGH = 0.05
# A random walk stays within this many of its standard deviations.
_DEVIATIONS = 6.0
# The equations are linear if their second difference is under this fraction of their first.
_LINEAR = 1e-8
# That is tested at so many nodes.
_TESTED_NODES = 9
_GIVE_AN_ENSEMBLE = (
    "Give the whole ensemble, with its paths first, or use "
    "bridge_numerics.testing.check_controller."
)


def why_noise_may_explain(nearest: Nearest, distance: Distance) -> str:
    """The reason and the remedy, or nothing if the noise cannot account for the departure."""
    reference, problem = distance.reference, distance.reference.space.problem
    if not (problem.noise > 0 or problem.reaction_noise > 0):
        return ""
    if _is_sample_path(reference):
        return (
            "It is as rough as the problem's noise, and one sample path cannot show whether a "
            f"controller is right. {_GIVE_AN_ENSEMBLE}"
        )
    # A mean may lie anywhere between rival minima.
    has_rivals = nearest.saddles or nearest.cheaper is not None
    if distance.value <= distance.rtol or (not has_rivals and distance.is_far(_reach(reference))):
        return ""
    return (
        "The problem's noise may move a mean that far from the noise-free optimum. "
        f"{_GIVE_AN_ENSEMBLE} To judge a noise-free solver, use --set control.noise=0."
    )


def _reach(reference: Reference) -> np.ndarray:
    """How far the noise may move a mean.

    Under linear equations the exact mean is the noise-free optimum. Only the error of sampling is
    then left, and the path's own roughness shows its size.
    """
    subject, reach = reference.subject, noise_reach(reference.space, reference.best)
    is_testable = subject.space.problem.smoothing is None and len(subject.t) >= _FEWEST_TO_SEE_NOISE
    if subject.space.problem.on_grid:
        reach = subject.by_variable(reach[None])
    if not (is_testable and np.isfinite(reach).all() and _is_linear(reference, reach)):
        return reach
    walk = np.sqrt(np.sum(np.diff(reference.gap, 2, axis=0) ** 2, axis=0) / 2)
    fractions = np.divide(_DEVIATIONS * walk, reach, out=0 * walk, where=reach > 0)
    return reach * min(1.0, fractions.max())


def _is_linear(reference: Reference, reach: np.ndarray) -> bool:
    """Whether Hamilton's equations are linear as far as the noise can `reach`."""
    space, best = reference.space, reference.best
    if any(each.bounded for each in space.problem.model.inputs):
        return False
    rows, draw = spread_rows(len(best.t), _TESTED_NODES), np.random.default_rng(0).uniform
    t, x, p = best.t[rows], space.packed(best.path[rows]), space.flat(best.costate[rows])
    shift = space.packed((reach + reference.gauge.span) * draw(-1, 1, best.path[rows].shape))
    push = (np.abs(p).max() or 1.0) * draw(-1, 1, p.shape)
    for values in (
        [space.derived.state(t, x + s * shift, p + s * push) for s in (-1, 0, 1)],
        [space.derived.costate(t, x + s * shift, p + s * push) for s in (-1, 0, 1)],
        [space.terminal_slope(x[:, -1] + s * shift[:, -1])[:, None] for s in (-1, 0, 1)],
    ):
        first, second = (np.abs(np.diff(values, n, axis=0)).max(axis=(0, 2)) for n in (1, 2))
        if not np.all(second <= _LINEAR * first):
            return False
    return True


def _is_sample_path(reference: Reference) -> bool:
    """Whether the departure is as rough as the problem's noise would make it.

    Under Brownian motion, neighbouring slopes differ with variance 2D(1/Δt + 1/Δt′).
    """
    subject, best = reference.subject, reference.best
    problem, t = subject.space.problem, subject.t
    noises = [noise for noise in (problem.noise, problem.reaction_noise) if noise > 0]
    if not noises or len(t) < _FEWEST_TO_SEE_NOISE or problem.on_grid:
        return False
    gaps = (subject.path - interpolated(best.t, best.path, t)).reshape(len(t), -1)
    gaps = gaps[:, np.ptp(best.path, axis=0).ravel() + np.ptp(gaps, axis=0) > 0]
    steps = np.diff(t)[:, None]
    turns = np.diff(np.diff(gaps, axis=0) / steps, axis=0) / np.sqrt(1 / steps[1:] + 1 / steps[:-1])
    uncorrelated = np.sum(turns[1:] * turns[:-1]) < _UNCORRELATED * np.sum(turns**2)
    return bool(gaps.size and uncorrelated and np.mean(turns**2) > _ROUGH * 2 * min(noises))
