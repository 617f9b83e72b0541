"""How far noise can move a mean of the optimally controlled process from the noise-free optimum.

A mean lies within the spread of its paths. About an optimum that spread is Gaussian (Laplace's
approximation), with the covariance C of the linearised process under its Riccati feedback:

    −Ṗ = Q + JᵀP + PJ − PAP,    Ċ = (J − AP) C + C (J − AP)ᵀ + Σ.

A path may also leave a well that the linearisation sees as deep, so the spread is taken to be at
least that of free diffusion. Another minimum draws the fraction exp(−excess cost/θ) of the paths.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import expm

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.verification.arrays import joined, middles
from bridge_numerics.verification.noise.covariance import channel_noises, weighted_by_noise

if TYPE_CHECKING:
    from bridge_numerics.verification.subject.space import Minimum, PathSpace

# A mean of four paths stays within this many deviations of one path, but for a chance of 1e-6.
_DEVIATIONS = 3.0
# The Riccati equation is solved for copies of at most this many unknowns, on this many steps.
_MOST_UNKNOWNS, _STEPS = 16, 48
# Derivatives are differences over this fraction of the spread.
_NUDGE = 1e-4
# An exact target is a terminal weight that is this much stiffer than the noise can push against.
_PINNED = 1e8
# A rival minimum is given the weight that it would have at this multiple of θ = 2γD.
_WARMER = 4.0
# So many random displacements give the diagonal of a matrix, or the spread of an observed field.
_PROBES = 16


def noise_reach(
    space: "PathSpace", best: "Minimum", rivals: Sequence["Minimum"] = ()
) -> np.ndarray:
    """A generous bound for each entry of an observed state. It is 0 without noise.

    `rivals` are any other minima that are known. The bound is infinite if `best` was found by
    leaving a saddle, since the paths may then part to both sides at any noise.
    """
    problem, seen = space.problem, space.observed(best.path)
    if not any(channel_noises(problem)):
        return np.zeros(seen.shape[1:])
    if best.saddles:
        return np.full(seen.shape[1:], np.inf)
    theta = 2 * max(problem.gamma_u * problem.noise, problem.gamma_v * problem.reaction_noise)
    with np.errstate(all="ignore"):
        reach = _DEVIATIONS * _observed(space, best.path, _spread(space, best))
        for rival in rivals:
            apart = joined(rival.t, space.observed(rival.path), best.t) - seen
            fraction = np.exp(min(0.0, best.cost - rival.cost) / (_WARMER * theta))
            reach = reach + fraction * np.abs(apart).max(axis=0)
    return np.where(np.isnan(reach), np.inf, reach)


def _spread(space: "PathSpace", best: "Minimum") -> np.ndarray:
    """The greatest standard deviation of each entry of the vectors, (copies, d)."""
    problem, derived = space.problem, space.derived
    nodes = np.interp(np.linspace(0, best.steps, _STEPS + 1), np.arange(len(best.t)), best.t)
    t, dt = middles(nodes), np.diff(nodes)
    x = space.packed(joined(best.t, best.path, t))
    p = space.flat(joined(best.t, best.costate, t))
    noisy = replace(
        derived, problem=weighted_by_noise(problem, problem.noise, problem.reaction_noise)
    )
    volume = problem.domain.volumes.min() if problem.domain and problem.on_grid else 1.0
    if x.shape[-1] > _MOST_UNKNOWNS or problem.on_grid or problem.smoothing is not None:
        return _amplified_diffusion(derived, noisy, t, dt, x, p) / np.sqrt(volume)
    covariance = -_jacobian(lambda q: noisy.state(t, x, q), 0 * p, np.abs(p).max(axis=(0, 1)))
    free = np.sqrt(np.einsum("k,ckii->ci", dt, covariance))
    ranges = np.maximum(free, np.ptp(x, axis=1)).max(axis=0)
    return np.maximum(free, _laplace(space, best, t, dt, x, p, covariance, _NUDGE * ranges))


def _laplace(
    space: "PathSpace",
    best: "Minimum",
    t: np.ndarray,
    dt: np.ndarray,
    x: np.ndarray,
    p: np.ndarray,
    covariance: np.ndarray,
    nudges: np.ndarray,
) -> np.ndarray:
    """The spread under the Riccati feedback. It is infinite past a conjugate point."""
    derived, identity = space.derived, np.eye(x.shape[-1])
    jacobian = _jacobian(lambda y: derived.state(t, y, p), x, nudges)
    curvature = -_jacobian(lambda y: derived.costate(t, y, p), x, nudges)
    response = -_jacobian(lambda q: derived.state(t, x, q), p, _NUDGE * np.abs(p).max(axis=(0, 1)))
    riccati = _jacobian(space.terminal_slope, space.packed(best.path)[:, -1], nudges)
    if not all(np.isfinite(each).all() for each in (jacobian, curvature, response, riccati)):
        return np.full(riccati.shape[:2], np.inf)
    reached = np.einsum("k,ckii->ci", dt, response)
    weights = _PINNED / np.where(reached > 0, reached, reached.max() or 1.0)
    riccati = riccati + (space.pinned * weights)[..., None] * identity
    steps, bounded = [], np.ones((len(x), 1), bool)
    for k in reversed(range(len(dt))):
        passive, stiffness = (
            expm(dt[k] * jacobian[:, k]),
            identity + dt[k] * response[:, k] @ riccati,
        )
        if not np.isfinite(stiffness).all():
            return np.full(riccati.shape[:2], np.inf)
        bounded &= np.linalg.eigvals(stiffness).real.min(axis=1, keepdims=True) > 0
        steps.append(np.linalg.solve(stiffness, passive))
        riccati = passive.mT @ riccati @ steps[-1] + dt[k] * curvature[:, k]
    spread, variance = 0 * riccati, 0 * reached
    for k, step in enumerate(reversed(steps)):
        spread = step @ spread @ step.mT + dt[k] * covariance[:, k]
        variance = np.maximum(variance, np.einsum("cii->ci", spread))
    return np.where(bounded, np.sqrt(variance), np.inf)


def _amplified_diffusion(
    derived: DerivedEquations,
    noisy: DerivedEquations,
    t: np.ndarray,
    dt: np.ndarray,
    x: np.ndarray,
    p: np.ndarray,
) -> np.ndarray:
    """Free diffusion, times the growth of a shift of the whole state under the passive physics.

    A variable with no noise is taken to spread by the same fraction of its range as the others.
    """
    some = np.linspace(0, len(t) - 1, _PROBES).astype(int)
    t, x, horizon = t[some], x[:, some], dt.sum()
    probes = (np.abs(p).max() or 1.0) * np.random.default_rng(0).choice([-1.0, 1.0], x.shape)
    rates = (noisy.drift(t, x) - noisy.state(t, x, probes)) / probes
    free, ranges = np.sqrt(horizon * np.abs(rates).mean(axis=1)), np.ptp(x, axis=1)
    driven = free > 0
    if not driven.any():
        return free
    free = np.where(driven, free, ranges * free.max() / ranges[driven].max())
    shift = _NUDGE * free[:, None]
    growth = np.where(shift > 0, (derived.drift(t, x + shift) - derived.drift(t, x)) / shift, 0.0)
    return free * np.exp(horizon * growth.max(axis=2, keepdims=True).clip(0).mean(axis=1))


def _jacobian(
    function: Callable[[np.ndarray], np.ndarray], at: np.ndarray, nudges: np.ndarray
) -> np.ndarray:
    """Forward differences in each entry of the last axis."""
    base, nudges = function(at), np.where(nudges > 0, nudges, nudges.max() or _NUDGE)
    shifts = np.diag(nudges)
    return np.stack([function(at + shift) - base for shift in shifts], axis=-1) / nudges


def _observed(space: "PathSpace", path: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The spread of a state as the user gave it, which for particles may be their field."""
    problem, shape = space.problem, space.observed(path[:1]).shape[1:]
    if problem.on_grid:
        fields = spread.reshape(len(problem.start.values), -1).max(axis=1)
        return np.repeat(fields, np.prod(shape) // len(fields)).reshape(shape)
    if problem.smoothing is None:
        return spread.reshape(shape)
    if not np.isfinite(spread).all():
        return np.full(shape, np.inf)
    x = space.packed(path[np.linspace(0, len(path) - 1, _PROBES).astype(int)])
    kicks = spread[:, None] * np.random.default_rng(0).standard_normal(x.shape)
    moved = space.observed(space.shown(x + kicks)) - space.observed(space.shown(x))
    return np.sqrt(np.mean(moved**2, axis=0))
