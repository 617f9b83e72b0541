"""A system's slopes [A B; Q Nᵀ; N R] along a path, in its own variables or in a grid's modes.

Each variable is measured in a unit of its own, so that the matrices are well scaled. On a large
grid only the longest waves get a full matrix. Each other mode keeps its diagonal block, which is
found by Hutchinson's method and is all that there is if no two modes interact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.ndimage import uniform_filter

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Task
from bridge_numerics.feedback.law import Modes, Table, transformed


@dataclass(frozen=True)
class ProbeSettings:
    """How the diagonal blocks are estimated."""

    # So many random probes, averaged over so many neighbouring modes, leave an error of a sixteenth
    # of the coefficients' variation in space.
    probes: int = 8
    neighbours: int = 32
    # Probes that agree to this fraction differ only by round-off.
    round_off: float = 1e-9
    # The numbers in a batch of probes, which then stays in the cache.
    batch: int = 2**15


PROBES = ProbeSettings()


class Blocks(NamedTuple):
    """Independent blocks: their slopes at any time, Ψ_xx, and the unit of each x and each u."""

    slopes: Callable[[float], np.ndarray]
    terminal: np.ndarray
    units: np.ndarray
    pinned: np.ndarray


class Plan(NamedTuple):
    """A `task`, the `points` (x, u, p) of its path, and the entries that are held at the end."""

    task: Task
    points: tuple[Table, ...]
    pinned: np.ndarray

    def units(self) -> np.ndarray:
        """Those of x and then of u. A static input has been chosen already, so it has none."""
        system = self.task.system
        moves = 1 if system.inputs is None else ~system.inputs.static
        return np.append(self.task.metric**-0.5, moves * system.weights**-0.5)

    def responses(
        self, modes: Modes | None, units: np.ndarray, seeds: Any, t: float, final: bool = False
    ) -> np.ndarray:
        """The slopes times each seed, or those of Ψ if `final`: (copies, seeds, rows)."""
        point, task = [each.at(t) for each in self.points], self.task
        return np.asarray(_responses(task.system, modes, units, seeds, t, final, task.goal, *point))

    def is_linear_quadratic(self) -> bool:
        """Whether the slopes stay the same if the path runs backwards, with twice its costate."""
        x, u, p = (each._replace(values=each.values[::-1]) for each in self.points)
        other, units = self._replace(points=(x, u, Table(p.times, 2 * p.values))), self.units()
        seed = np.random.default_rng(0).standard_normal((1, len(units)))
        places = [*((t, False) for t in x.times), (x.times[-1], True)]
        own, theirs = (
            np.array([plan.responses(None, units, seed, *place) for place in places])
            for plan in (self, other)
        )
        size = np.abs(own).max(axis=0) + 1 / x.times[-1]
        return bool((np.abs(own - theirs) <= PROBES.round_off * size).all())


def whole(plan: Plan, autonomous: bool) -> Blocks:
    """The full matrices of each copy.

    Those of interacting bodies or particles are costly. If the model is `autonomous` they are taken
    only at the nodes, and are linear in between, as the path is.
    """
    units, d = plan.units(), len(plan.task.metric)
    at = partial(plan.responses, None, units, np.eye(len(units)))
    terminal = at(plan.task.horizon, True)[:, :d, d : 2 * d]
    times, at_node = plan.task.times, lru_cache(maxsize=4)(at)

    def between_nodes(t: float) -> np.ndarray:
        ends = times[np.searchsorted(times[1:-1], t) :][:2]
        return Table(ends, [at_node(end).mT for end in ends]).at(t)

    costly = plan.task.space.stencil is None and plan.task.system.footprint(d) > d
    slopes = between_nodes if autonomous and costly else lambda t: at(t).mT
    return Blocks(slopes, terminal, units, plan.pinned)


def in_modes(plan: Plan, modes: Modes, times: np.ndarray) -> tuple[Blocks | None, Blocks]:
    """The block of the coupled modes, unless no two interact, and that of each mode alone.

    If any interact, the slopes are taken at `times`, and are linear in between.
    """
    task, fields, channels = plan.task, len(modes.state[0]), len(modes.control[0])
    grid, width = [each.shape[1] for each in modes.state], fields + channels
    channel = modes.places // np.prod(np.add(grid, 1))
    of_channels = np.bincount(channel, plan.units()[len(task.unit) :]) / np.bincount(channel)
    row_units = np.append(task.unit.reshape(fields, -1).mean(axis=1), of_channels)
    sizes = tuple(np.abs(each).sum(axis=1)[..., None] for each in modes.control)
    exists = transformed(sizes, np.ones(channels)) > 0
    units = row_units[:, None] * np.vstack([np.ones((fields, exists.shape[1])), exists])
    pinned = plan.pinned.reshape(fields, -1)

    def sampled(seeds: Any, t: float, final: bool = False) -> np.ndarray:
        """The responses to the `seeds`: (rows, modes, seeds)."""
        found = plan.responses(modes, units.ravel(), seeds.reshape(len(seeds), -1), t, final)[0]
        return found.T.reshape(fields + width, -1, len(seeds))

    def probed(signs: np.ndarray, t: float, final: bool = False) -> np.ndarray:
        """Each probe's estimate of the diagonal blocks: (probes, modes, rows, columns)."""
        seeds = np.einsum("ij,pm->ipjm", np.eye(width), signs).reshape(-1, *units.shape)
        found = sampled(seeds, t, final).reshape(fields + width, -1, width, len(signs))
        return (found * signs.T[:, None]).transpose(3, 1, 0, 2)

    def is_diagonal(t: float, final: bool = False) -> bool:
        found = probed(signs, t, final)
        size = np.maximum(np.abs(found).max(axis=(0, 1)), 1 / task.horizon)
        return bool((np.ptp(found, axis=0) <= PROBES.round_off * size).all())

    def blocks(found: np.ndarray, units: np.ndarray, pinned: np.ndarray) -> Blocks:
        d = pinned.shape[-1]
        return Blocks(Table(times, found[:-1]).at, found[-1, :, d : 2 * d, :d], units, pinned)

    signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES.probes, units.shape[1]))
    if is_diagonal(task.horizon, True) and all(map(is_diagonal, task.times)):
        terminal = probed(signs[:1], task.horizon, True)[0, :, fields : 2 * fields, :fields]
        return None, Blocks(lambda t: probed(signs[:1], t)[0], terminal, row_units, pinned[:, 0])
    moments = [*((t, False) for t in times), (task.horizon, True)]
    alone = _smoothed(np.stack([probed(signs, *each).mean(axis=0) for each in moments]), grid)
    alone *= np.vstack([units[:fields], units]).T[..., None] * units.T[:, None] > 0
    apart = blocks(alone, row_units, pinned[:, 0])
    chosen = np.arange(units.size).reshape(units.shape)[:, modes.coupled].ravel()
    seeds = jax.device_put(1.0 * (chosen[:, None] == np.arange(units.size)))
    joint = np.stack([sampled(seeds, *each)[:, modes.coupled] for each in moments])
    joint = joint.reshape(len(moments), 1, -1, len(seeds))
    repeated = np.repeat(row_units, len(modes.coupled))
    return blocks(joint, repeated, pinned[:, modes.coupled].ravel()), apart


def _smoothed(blocks: np.ndarray, grid: list[int]) -> np.ndarray:
    """Estimates, (times, modes, rows, columns), with less noise and a positive diagonal R."""
    window = 2 * round(PROBES.neighbours ** (1 / len(grid)) / 2) + 1
    on_grid = blocks.reshape(len(blocks), *grid, -1)
    blocks = uniform_filter(on_grid, (1, *[window] * len(grid), 1)).reshape(blocks.shape)
    d = blocks.shape[2] - blocks.shape[3]
    blocks[..., 2 * d :, d:] = np.abs(blocks[..., 2 * d :, d:]) * np.eye(blocks.shape[3] - d)
    return blocks


@compiled
@partial(jax.vmap, in_axes=(None,) * 6 + (0,) * 4)
def _responses(
    system: System,
    modes: Modes | None,
    units: Array,
    seeds: Array,
    t: Array,
    final: Array,
    goal: Array,
    x: Array,
    u: Array,
    p: Array,
) -> Array:
    d, waves = len(x), modes and tuple(map(jnp.linalg.inv, modes.state))

    def hamiltonian(z: Array) -> tuple[Array, Array]:
        dx, du = jnp.split(units * z, [d])
        if modes is not None and waves is not None:
            dx = transformed(waves, dx, jnp).ravel()
            du = transformed(modes.control, du, jnp).ravel()[modes.places]
        state, control = x + dx, u + du
        rate = system.rate(t, state, control)
        cost = system.smooth_cost(t, state, control) + system.running_cost(t, state, control)
        ending = partial(system.terminal_cost, t, state, goal, u)
        return jax.lax.cond(final, ending, lambda: cost + p @ rate), rate

    def first_order(z: Array) -> Array:
        gradient, rate = jax.grad(hamiltonian, has_aux=True)(z)
        rate = rate if modes is None else transformed(modes.state, rate, jnp).ravel()
        return jnp.append(rate / units[:d], gradient)

    linear = jax.linearize(first_order, jnp.zeros_like(units))[1]
    most = max(1, PROBES.batch // system.footprint(d))
    return jax.lax.map(
        linear, seeds, batch_size=max(k for k in range(1, most + 1) if len(seeds) % k == 0)
    )
