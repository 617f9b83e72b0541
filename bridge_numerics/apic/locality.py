"""Local weights: each site is weighted by the part of the action that lies near it.

The variance of S grows with the number of unknowns, so exp(−S/θ) collapses. About the bridge,

    S = S* + Σ over sites of [Λ*·(what the step adds beyond its linearisation)
                              + the costs beyond their slopes + γ δf² Δt/2 − θ ξ²/2],

where the linear terms have cancelled, as the bridge is stationary. Distant sites' parts are nearly
independent of a site's own path, and drop out of its mean. That is exact for uncoupled sites.
Otherwise it leaves a bias of first order in the noise, which falls with the neighbourhood's radius.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from bridge_numerics.apic.paths import Proposal, Trail
from bridge_numerics.apic.scheme import Scheme
from bridge_numerics.apic.weights import Neighbourhoods
from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.grid.task import GridLayout
from bridge_numerics.discretise.task import Task

_FEWEST_SITES, _MOST_PROBED = 17, 4096
_RADII, _MOST_NEIGHBOURS = (1, 2, 4, 8), 100
_GAUSS = np.polynomial.legendre.leggauss(3)


class Sites(NamedTuple):
    """The site of each variable and of each control, and which sites act on each other."""

    of_state: np.ndarray
    of_control: np.ndarray
    links: Any

    def neighbourhoods(self) -> Iterator[Neighbourhoods]:
        """Those of each radius that is tried, from the smallest."""
        reach = self.links
        for _ in _RADII:
            counts = np.diff(reach.indptr)
            if counts.max() > _MOST_NEIGHBOURS:
                return
            table = np.full((len(counts), counts.max()), -1)
            table[np.arange(counts.max()) < counts[:, None]] = reach.indices
            yield Neighbourhoods(table, self.of_state, self.of_control)
            reach, before = reach @ reach, reach
            if reach.nnz == before.nnz:
                return


def sites_of(task: Task, scheme: Scheme, path: np.ndarray, uncoupled: bool) -> Sites | None:
    """The cells of a grid, or the variables of a point, unless they are few or all interact."""
    (copies, size), layout = task.initial.shape, task.layout
    if copies > 1 or size < _FEWEST_SITES:
        return None
    if isinstance(layout, GridLayout):
        return _cells(task, layout, uncoupled)
    if size > _MOST_PROBED or task.system.footprint(size) > size:
        return None
    generator, controls = np.random.default_rng(0), len(task.system.weights)
    felt = np.zeros((size + controls, size), bool)
    for k in np.linspace(task.first, task.steps, 5).astype(int):
        point = np.append(path[0, k], np.ones(controls)) + 1e-3 * generator.random(len(felt))
        felt |= np.asarray(_felt(scheme, task.times[k], point, task.goal[0]))
    linked = felt[:size] | felt[:size].T | np.eye(size, dtype=bool)
    moved = sparse.csr_array(felt[size:])
    links = sparse.csr_array(linked) + moved.T @ moved
    return Sites(np.arange(size), felt[size:].argmax(axis=1), links.tocsr())


@compiled
def _felt(scheme: Scheme, t: Array, point: Array, goal: Array) -> Array:
    """Which rates or slopes of the costs change with each variable, and with each control."""
    system, size = scheme.system, len(point) - len(scheme.system.weights)

    def response(z: Array) -> Array:
        cost = jax.grad(lambda x: system.running_cost(t, x) + system.terminal_cost(t, x, goal))
        return jnp.stack([scheme.rate(t, z[:size], z[size:]), cost(z[:size])])

    found = jax.vmap(response)(point + 1e-3 * jnp.eye(len(point) + 1, len(point), -1))
    return (jnp.abs(found[1:] - found[0]) > 1e-13 * jnp.abs(found[0])).any(axis=1)


def _cells(task: Task, layout: GridLayout, uncoupled: bool) -> Sites | None:
    """A cell is linked to those across its faces. A control on a face belongs to the next cell."""
    stencil, parts = task.space.stencil, jax.tree.leaves(layout.parts)
    if stencil is None or stencil.radius is None or any(part.ndim == 0 for part in parts):
        return None
    shape = stencil.shape
    cells = np.arange(np.prod(shape)).reshape(shape)
    pairs = [(cells, cells)]
    for axis, wraps in enumerate(layout.periodic * (not uncoupled)):
        onward = cells.take(np.arange(shape[axis]) + 1, axis, mode="wrap" if wraps else "clip")
        pairs += [(cells, onward), (onward, cells)]
    rows, columns = (np.ravel(side) for side in zip(*pairs, strict=True))
    places = (np.indices(part.shape)[-len(shape) :] for part in parts)
    return Sites(
        np.resize(cells, task.initial.size),
        np.concatenate([np.ravel_multi_index(tuple(x), shape, "clip").ravel() for x in places]),
        sparse.csr_array((np.ones(len(rows), bool), (rows, columns))),
    )


@compiled
def local_actions(
    proposal: Proposal,
    about: tuple[Array, Array],
    near: Neighbourhoods,
    trail: Trail,
    normals: Array,
) -> Array:
    """Each site's part of S, (paths, 1, sites), `about` the bridge's path and costate."""
    scheme, system, times = proposal.scheme, proposal.scheme.system, proposal.times
    (path, costate), planned = (values[0] for values in about), proposal.guides[0].forcing[0]

    def beyond_slope(cost: Any, origin: Array, x: Array) -> Array:
        """Each variable's share of cost(x) beyond its tangent, by Gauss's rule along the line."""
        slopes = jax.vmap(jax.grad(cost))(origin + (1 + _GAUSS[0][:, None]) / 2 * (x - origin))
        return (x - origin) * (_GAUSS[1] / 2 @ slopes - jax.grad(cost)(origin))

    def one(states: Array, forcings: Array, normals: Array) -> Array:
        def add(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            x, change = jnp.where(k > 0, states[k - 1], proposal.state[0]), forcings[k] - planned[k]
            t, dt = proposal.step(k)
            step = lambda x, f: scheme.advance(t, dt, x, f)[0]  # noqa: E731
            linear = sum(jax.jvp(step, (path[k], planned[k]), (x - path[k], change)))
            running = beyond_slope(
                partial(system.running_cost, times[k + 1]), path[k + 1], states[k]
            )
            running *= (times[jnp.minimum(k + 2, len(states))] - t) / 2
            effort = (dt * system.weights * change**2 - proposal.theta * normals[k] ** 2) / 2
            return sums[0] + costate[k + 1] * (states[k] - linear) + running, sums[1] + effort

        ending = lambda x: system.terminal_cost(times[-1], x, proposal.goal[0])  # noqa: E731
        start = (beyond_slope(ending, path[-1], states[-1]), jnp.zeros_like(planned[0]))
        by_state, by_control = jax.lax.fori_loop(proposal.first, len(states), add, start)
        return (
            jnp.zeros(len(near.table))
            .at[near.of_state]
            .add(by_state)
            .at[near.of_control]
            .add(by_control)
        )

    return jax.vmap(one)(trail.states[:, 0], trail.forcings[:, 0], normals[:, 0])[:, None]
