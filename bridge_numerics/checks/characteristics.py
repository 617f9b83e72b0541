"""What Hamilton's equations predict for a path, from the lambdified Hamiltonian.

The solvers minimise a cost or average over noise. These predictions do neither, so they are an
independent reference. For ẋ = −∇E + u the acceleration below is −∇V_eff, with V_eff = −½|∇E|².
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import solve_bvp

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.system import System
from bridge_numerics.errors import SolveError
from bridge_numerics.lambdify import lambdify_law
from bridge_theory.derivation.laws import channel_hamiltonian

_BATCH = 16
_COLLOCATION_TOLERANCE, _FIRST_MESH, _FINEST_MESH = 1e-3, 13, 400


class Motion(NamedTuple):
    """At each of some states and velocities: ẍ, H, the size of H's terms, the drift b, and E."""

    acceleration: Any
    hamiltonian: Any
    hamiltonian_scale: Any
    drift: Any
    energy: Any


def motion(
    system: System, t: Any, x: np.ndarray, velocity: np.ndarray, frozen: bool = False
) -> Motion:
    """The prediction at states (..., d). `frozen` holds the costate still, as (8) does."""
    shape = x.shape[:-1]
    rows = [np.broadcast_to(t, shape).ravel(), *(a.reshape(-1, x.shape[-1]) for a in (x, velocity))]
    count = len(rows[0])
    batches = [
        _motion(system, 1.0 - frozen, *(a[np.arange(k, k + _BATCH) % count] for a in rows))
        for k in range(0, count, _BATCH)
    ]
    joined = (np.concatenate(parts)[:count] for parts in zip(*batches, strict=True))
    return Motion(*(part.reshape(shape + part.shape[1:]) for part in joined))


@compiled
@partial(jax.vmap, in_axes=(None, None, 0, 0, 0))
def _motion(system: Any, costate_moves: Array, t: Array, x: Array, velocity: Array) -> Motion:
    law = lambdify_law(channel_hamiltonian())

    def channel(t: Array, x: Array) -> tuple[Array, Array, Array]:
        return system.drift(t, x), system.gain(t, x), system.running_cost(t, x)

    def hamiltonian(terms: tuple[Array, Array, Array], p: Array) -> Array:
        return law(terms[0], terms[1], system.weights, p).sum() + terms[2]

    rate = jax.grad(hamiltonian, 1)
    terms, along = jax.linearize(channel, t, x)
    at_rest, per_unit = (rate(terms, jnp.full_like(x, value)) for value in (0.0, 1.0))
    p = (velocity - at_rest) / (per_unit - at_rest)
    force = -jax.linear_transpose(along, t, x)(jax.grad(hamiltonian)(terms, p))[1]
    change = (along(jnp.ones_like(t), velocity), costate_moves * force)
    effort = hamiltonian((0 * terms[0], terms[1], 0 * terms[2]), p)
    return Motion(
        acceleration=jax.jvp(rate, (terms, p), change)[1],
        hamiltonian=hamiltonian(terms, p),
        hamiltonian_scale=jnp.abs(effort) + jnp.abs(p @ terms[0]) + jnp.abs(terms[2]),
        drift=terms[0],
        energy=system.energy(t, x),
    )


def characteristic(
    acceleration: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    t: np.ndarray,
    guess: np.ndarray,
) -> np.ndarray:
    """Solve ẍ = `acceleration`(t, x, ẋ) between the ends of `guess`, (nodes, d), by collocation."""
    size, span = guess.shape[1], t[-1] - t[0]

    def rates(s: np.ndarray, y: np.ndarray) -> np.ndarray:
        found = acceleration(t[0] + span * s, y[:size].T, y[size:].T / span)
        return np.concatenate([y[size:], span**2 * found.T])

    def ends(first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.append(first[:size] - guess[0], last[:size] - guess[-1])

    share = (t - t[0]) / span
    nodes = np.unique(np.linspace(0, len(t) - 1, _FIRST_MESH).round().astype(int))
    start = np.column_stack([guess, np.gradient(guess, share, axis=0)])[nodes].T
    solution = solve_bvp(
        rates, ends, share[nodes], start, tol=_COLLOCATION_TOLERANCE, max_nodes=_FINEST_MESH
    )
    if not solution.success:
        raise SolveError(f"Hamilton's equations were not solved: {solution.message}")
    return solution.sol(share)[:size].T
