"""Cahn-Hilliard particles' drift and its adjoint: separable, and summed over all pairs."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from benchmarks.harness import Row, costs, fresh, timed

STATES, WIDTH, SIDE = 16, 0.27, 10**0.5
# The three sums differ by round-off and by the kernels' further images alone.
AGREEMENT = 1e-10


def measure(side: str, count: int, cells: int) -> dict[str, Any]:
    """Times for one state. The box is periodic and the kernel narrow, so one image is enough."""
    import jax
    import jax.numpy as jnp

    import bridge_numerics as bn
    from bridge_numerics.compiling import compiled
    from bridge_numerics.discretise.build import task_of

    jax.config.update("jax_enable_x64", True)
    axis = (np.arange(cells) + 0.5) * SIDE / cells
    points = np.stack(np.meshgrid(axis, axis, indexing="ij")).reshape(2, 1, -1)

    def total(phi: Any, steepness: Any) -> Any:
        return (SIDE / cells) ** 2 * jnp.sum((1 - phi**2) ** 2 + 1e-3 / 2 * steepness)

    def plain(x: Any) -> Any:
        offsets = points[:, 0].T - x.reshape(-1, 1, 2)
        offsets -= SIDE * jnp.round(offsets / SIDE)
        kernels = 0.55 * jnp.exp(-jnp.sum(offsets**2, axis=2) / WIDTH**2)
        gradient = jnp.sum(-2 * offsets / WIDTH**2 * kernels[..., None], axis=0)
        return total(kernels.sum(axis=0) - 1, jnp.sum(gradient**2, axis=1))

    def tuned(x: Any) -> Any:
        """One array for each axis, so that XLA can vectorise over the grid."""
        offsets = [z - at[:, None] for z, at in zip(points, x.reshape(-1, 2).T, strict=True)]
        dx, dy = (d - SIDE * jnp.round(d / SIDE) for d in offsets)
        kernels = 0.55 * jnp.exp(-(dx**2 + dy**2) / WIDTH**2)
        steepness = sum((-2 * d / WIDTH**2 * kernels).sum(axis=0) ** 2 for d in (dx, dy))
        return total(kernels.sum(axis=0) - 1, steepness)

    energy = tuned if side == "tuned" else plain
    overrides = {"domain.shape": [cells, cells], "domain.boundary": "periodic"}
    overrides |= {"particles.count": count, "particles.width": WIDTH}
    system = task_of(bn.load_problem("cahn-hilliard", overrides=overrides)).system

    def both(x: Any) -> Any:
        drift = (
            (lambda x: system.drift(0.0, x)) if side == "ours" else jax.grad(lambda x: -energy(x))
        )
        value, adjoint = jax.vjp(drift, x)
        return jnp.linalg.norm(value) + jnp.linalg.norm(adjoint(jnp.cos(x))[0])

    states = np.random.default_rng(0).uniform(0, SIDE, (STATES, 2 * count))
    work = (compiled if side == "ours" else jax.jit)(lambda states: jax.lax.map(both, states).sum())
    found = timed(lambda: float(work(states)), 15)
    return found._replace(warm=found.warm / STATES)._asdict()


def rows() -> Iterable[Row]:
    """The table's rows."""
    for cells in (32, 64):
        for count in (25, 250):
            ours, plain, tuned = (
                fresh(measure, s, count, cells) for s in ("ours", "plain", "tuned")
            )
            gain, least = (theirs["warm"] / ours["warm"] for theirs in (plain, tuned))
            gap = max(abs(ours["value"] / theirs["value"] - 1) for theirs in (plain, tuned))
            if gap > AGREEMENT:
                raise RuntimeError(f"the sums differ by {gap:.0e}")
            yield Row(
                f"drift and adjoint, N = {count}, {cells}²",
                "all pairs in JAX",
                costs(ours),
                costs(plain),
                f"{gain:.0f}× warm, or {least:.0f}× a tuned sum",
            )
