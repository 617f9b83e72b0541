"""Riccati's differential equation, for the neighbouring extremals of Bryson and Ho.

With H = ℓ + p·f expanded about a path, A = f_x, B = f_u, Q = H_xx, N = H_ux and R = H_uu,

    K = −R⁻¹(N + BᵀP),    −Ṗ = Q + AᵀP + PA − KᵀRK,    P(T) = Ψ_xx.

Over a step the coefficients are frozen, and P is carried back by structure-preserving doubling of
a Cayley transform, which is stable however stiff the system is. The steps are so short that K is
nearly linear over each. Every matrix has a first axis of independent blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bridge_numerics.feedback.law import Table


@dataclass(frozen=True)
class RiccatiSettings:
    """How finely the gain is resolved."""

    # A straight line between nodes errs by this fraction of K for each entry of K, within the
    # limits below. A larger gain thus has fewer nodes, and its table stays near 100 MB at most.
    error_per_entry: float = 2e-8
    error_limits: tuple[float, float] = (1e-5, 1e-2)
    # The shortest step, as a fraction of the horizon. It crosses a jump in the coefficients.
    shortest_step: float = 1e-9
    # Each doubling quarters the error of Cayley's transform. These leave a thousandth of a decay
    # that is as fast as the step.
    doublings: int = 3


RICCATI = RiccatiSettings()


class Expansion(NamedTuple):
    """K = `direct` + `by_costate` P, and (δẋ, −δṗ) = `generator` (δx, δp)."""

    generator: np.ndarray
    direct: np.ndarray
    by_costate: np.ndarray


def expansion(slopes: np.ndarray, held: np.ndarray | None, convex: bool) -> Expansion:
    """From the `slopes` [A B; Q Nᵀ; N R]. Raises LinAlgError unless R is positive definite.

    A control that is `held` at a bound does not respond, and its gain is that of the value which
    it would take if it were let go. If `convex`, negative curvature is dropped.
    """
    d = slopes.shape[1] - slopes.shape[2]
    a, b, q = slopes[:, :d, :d], slopes[:, :d, d:], slopes[:, d : 2 * d, :d]
    n, r = slopes[:, 2 * d :, :d], slopes[:, 2 * d :, d:]
    identity = np.eye(r.shape[1])
    idle = np.abs(slopes[..., d:]).sum(axis=1, keepdims=True) == 0
    r = r + identity * idle  # A control that does nothing gets no gain.
    np.linalg.cholesky(r)
    free = np.ones(r.shape[:2]) if held is None else ~held
    gains = -np.linalg.solve(r * np.maximum(free[:, None], identity), np.concatenate([n, b.mT], 2))
    direct, by_costate = np.split(free[..., None] * gains, 2, axis=2)
    drift, curvature = a + b @ direct, q + n.mT @ direct
    curvature = convex_part(curvature) if convex else curvature
    generator = np.block([[drift, b @ by_costate], [curvature, drift.mT]])
    return Expansion(generator, gains[..., :d], gains[..., d:])


def convex_part(matrices: np.ndarray) -> np.ndarray:
    """The nearest matrices that are symmetric and have no negative eigenvalue."""
    values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
    return vectors * values.clip(0)[:, None] @ vectors.mT


def gains(
    expand: Callable[[float], Expansion],
    terminal: np.ndarray,
    stops: np.ndarray,
    hold: float,
    floor: float,
    loose: bool,
) -> Table | None:
    """K, from P = `terminal` at the last of the `stops`, none of which a step crosses.

    It is None if an eigenvalue of P falls under `floor`. Over the last stretch of time, of the
    length `hold`, K stays as it was before. A `loose` K gets the fewest nodes.
    """
    horizon = stops[-1]
    node = _Node(horizon, expand(horizon), terminal)
    node = node.back_to(horizon - hold, expand) if hold else node
    times, values, step = [node.t], [node.gain], horizon
    tolerance = np.clip(RICCATI.error_per_entry * node.gain.size, *RICCATI.error_limits)
    tolerance = RICCATI.error_limits[1] if loose else tolerance
    shortest = RICCATI.shortest_step * horizon
    while node.t > 0:
        stop = stops[stops < node.t - shortest].max(initial=0)
        pieces = np.ceil((node.t - stop) / max(step, shortest))
        step = (node.t - stop) / pieces
        middle = node.back_to(node.t - step / 2, expand)
        end = middle.back_to(stop + (pieces - 1) * step, expand)
        three = values[-1], middle.gain, end.gain
        # A line over half of the step errs by a quarter of one over the whole.
        error = np.nan_to_num(np.abs(np.diff(three, 2, axis=0)).max() / 8, nan=np.inf)
        allowed = tolerance * max(np.abs(three[0]).max(), tolerance / horizon)
        if error <= allowed or step <= shortest:
            if not (np.isfinite(error) and np.linalg.eigvalsh(end.p).min() > floor):
                return None
            node, times, values = end, [*times, middle.t, end.t], [*values, *three[1:]]
        step *= np.clip(0.8 * np.sqrt(allowed / max(error, allowed / 10)), 0.1, 2)
    return Table(np.array(times[::-1]), np.stack(values[::-1]))


class _Node(NamedTuple):
    t: float
    at: Expansion
    p: np.ndarray

    @property
    def gain(self) -> np.ndarray:
        return self.at.direct + self.at.by_costate @ self.p

    def back_to(self, t: float, expand: Callable[[float], Expansion]) -> "_Node":
        at, identity = expand(t), np.eye(self.p.shape[1])
        e, g, h = _step((self.t - t) * (at.generator + self.at.generator) / 2)
        p = h + e.mT @ self.p @ np.linalg.solve(identity + g @ self.p, e)
        return _Node(t, at, (p + p.mT) / 2)


def _step(generator: np.ndarray) -> tuple[np.ndarray, ...]:
    """E, G and H of a step of unit length, over which x₁ = E x₀ − G p₁ and p₀ = H x₀ + Eᵀp₁."""
    d = generator.shape[1] // 2
    fastest = np.abs(generator[:, :d, :d]).sum(axis=1).max()
    count, identity = RICCATI.doublings + int(np.log2(1 + fastest) / 2 + 0.5), np.eye(2 * d)
    cayley = 2 * np.linalg.inv(identity - generator / 2 ** (count + 1)) - identity
    e, g, h = cayley[:, :d, :d], -cayley[:, :d, d:], cayley[:, d:, :d]
    for _ in range(count):
        inverse = np.linalg.inv(identity[:d, :d] + g @ h)
        left = e @ inverse
        e, g, h = left @ e, g + left @ g @ e.mT, h + e.mT @ h @ inverse @ e
    return e, g, h
