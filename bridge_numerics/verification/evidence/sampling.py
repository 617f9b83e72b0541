"""Whether a trajectory's samples can support a verdict."""

import numpy as np

from bridge_numerics.verification.arrays import interpolated, joined, largest
from bridge_numerics.verification.reference.departure import Departure
from bridge_numerics.verification.reference.reference import Reference

_FEWEST_INNER, _APART, _WIDEST_GAP = 3, 0.05, 0.5
_MOST_UNSEEN = 0.1
_FEWEST_TO_SEE_NOISE = 8


def why_too_coarse(t: np.ndarray, reference: Reference) -> str:
    """Why the optimum, sampled at the times `t`, would not show a path to be optimal, if so."""
    sampled, nodes, optimum = reference.at(t), reference.best.t, reference.seen
    horizon = nodes[-1]
    if t[0] > 0 or t[-1] < horizon:
        return (
            f"they run only from t = {t[0]:g} to {t[-1]:g}. Include 0 and the horizon, {horizon:g}."
        )
    inner, last = 0, 0.0
    for time in t / horizon:
        if last + _APART <= time <= 1 - _APART:
            inner, last = inner + 1, time
    if inner < _FEWEST_INNER or np.diff(t).max() > _WIDEST_GAP * horizon:
        return "they are too coarse to tell. Give five or more, spread over the horizon."
    # A spline overshoots beside a switch, where straight lines may still follow the path.
    curves = (curve(t, sampled, nodes) for curve in (interpolated, joined))
    unseen = min(largest(curve - optimum) for curve in curves) / reference.span
    if unseen > _MOST_UNSEEN:
        return (
            f"they are too coarse to tell: a curve through them misses {unseen:.0%} of the "
            "optimum's motion. Save more times."
        )
    return ""


def is_sample_path(departure: Departure) -> bool:
    """Whether the departure is as rough as the problem's noise would make it.

    Under Brownian motion, neighbouring slopes differ with variance 2D(1/Δt + 1/Δt′). A twentieth
    of that is far below any sample's, and far above a smooth path's.
    """
    problem, t = departure.space.problem, departure.subject.t
    noises = [noise for noise in (problem.noise, problem.reaction_noise) if noise > 0]
    if not noises or len(t) < _FEWEST_TO_SEE_NOISE or problem.on_grid:
        return False
    steps, gaps = np.diff(t)[:, None], departure.sampled.reshape(len(t), -1)
    gaps = gaps[:, np.ptp(departure.base, axis=0).ravel() + np.ptp(gaps, axis=0) > 0]
    turns = np.diff(np.diff(gaps, axis=0) / steps, axis=0) / np.sqrt(1 / steps[1:] + 1 / steps[:-1])
    # Noise also turns a path at random, where a smooth departure turns the same way twice running.
    uncorrelated = np.sum(turns[1:] * turns[:-1]) < 0.3 * np.sum(turns**2)
    return bool(gaps.size and uncorrelated and np.mean(turns**2) > 2 * min(noises) / 20)
