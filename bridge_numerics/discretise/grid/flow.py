"""The passive rate of a field on its grid, and its Jacobian, as NumPy and SciPy objects."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.grid.equation import Equation, equation_of
from bridge_numerics.discretise.grid.passive import passive_rate
from bridge_numerics.discretise.grid.sparsity import Sparsity
from bridge_numerics.problem import Problem
from bridge_numerics.problem.components import owners_of
from bridge_numerics.problem.steady.flow import DENSE_SIZE, Flow, Jacobian

# The stencil is sought out to this many cells, which holds derivatives of the eighth order.
_WIDEST_STENCIL = 4
# Two results that differ by under this fraction of their size differ by round-off.
_ROUND_OFF = 1e-11
# A field that varies along an axis by under this fraction of its size is uniform along it.
_UNIFORM = 1e-8
# The work of LU grows as the cube of the unknowns in a cut across the grid. With this many it takes
# about a second.
_WIDEST_SEPARATOR = 300


def grid_flow(problem: Problem, time: float, inputs: Sequence[float]) -> Flow:
    """The flow at this time, with each input at the given constant value."""
    assert problem.domain is not None
    equation, domain, shape = equation_of(problem), problem.domain, problem.start.values.shape
    size, given = problem.start.values.size, (equation, np.float64(time), np.array(inputs, float))
    large_grid = domain if size // max(domain.shape) > _WIDEST_SEPARATOR else None
    noise = np.random.default_rng(0).standard_normal(size)

    def rate(state: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            return np.array(_rate(*given, state))

    def product(state: np.ndarray, vector: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            return np.nan_to_num(_product(*given, state, vector), posinf=0.0, neginf=0.0)

    def jacobian(state: np.ndarray) -> Jacobian:
        """By colouring, with the narrowest stencil that reproduces a product with J."""
        exact, times = product(state, noise), partial(product, state)
        nearest = None
        for radius in range(1, _WIDEST_STENCIL + 1):
            matrix = _probed(times, Sparsity(shape[0], domain.shape, domain.periodic, radius))
            miss = np.abs(matrix @ noise - exact).reshape(shape[0], -1).max(axis=1)
            terms = (abs(matrix) @ np.abs(noise)).reshape(shape[0], -1).max(axis=1)
            error = np.max(miss / np.where(terms > 0, terms, 1.0))
            if error <= _ROUND_OFF:
                return Jacobian(matrix, None, large_grid)
            if nearest is not None and radius > 2 and error > nearest[0] / 2:
                break  # The physics is not local.
            if nearest is None or error < nearest[0] / 2:
                nearest = error, matrix
        if size <= DENSE_SIZE:
            return Jacobian(sparse.csr_array(np.array([times(row) for row in np.eye(size)]).T))
        assert nearest is not None
        return Jacobian(nearest[1], times, large_grid)

    def translations(state: np.ndarray) -> np.ndarray:
        fields, found = state.reshape(shape), []
        moving = rate(nearby := state * (1 + noise / 100))
        for axis in 1 + np.flatnonzero(domain.periodic):
            shifted = rate(np.roll(nearby.reshape(shape), 1, axis).ravel())
            miss = np.roll(moving.reshape(shape), 1, axis).ravel() - shifted
            slope = np.roll(fields, -1, axis) - np.roll(fields, 1, axis)
            varies = np.abs(slope).max() > _UNIFORM * np.abs(fields).max()
            if varies and not np.abs(miss).max() > _ROUND_OFF * np.abs(moving).max():
                found.append(slope.ravel())
        return np.reshape(found, (len(found), size))

    variables, volumes = (
        np.repeat(np.arange(shape[0]), size // shape[0]),
        domain.flat_volumes(shape[0]),
    )
    owners = owners_of(problem.model)
    return Flow(rate, jacobian, variables, translations, volumes / np.mean(volumes), owners)


def _probed(product: Any, sparsity: Sparsity) -> Any:
    """Impulses of one colour alternate in sign, so that any nonlocal part nearly cancels."""
    seeds, (rows, columns) = sparsity.seeds, sparsity.entries()
    seeds = seeds * (-1) ** np.cumsum(seeds, axis=1)
    responses, colours = np.array(list(map(product, seeds))), sparsity.colours[columns]
    values = responses[colours, rows] * seeds[colours, columns]
    return sparse.csr_array((values, (rows, columns)), shape=(responses.shape[1],) * 2)


def _passive(equation: Equation, t: Array, values: Array, state: Array) -> Array:
    mesh, terms = equation.mesh, equation.terms
    inputs = [
        jnp.full(() if each.uniform else mesh.shape, values[k])
        for k, each in enumerate(terms.inputs)
    ]
    return passive_rate(mesh, terms, t, state.reshape(-1, *mesh.shape), inputs).ravel()


_rate = compiled(_passive)


@compiled
def _product(equation: Equation, t: Array, values: Array, state: Array, vector: Array) -> Array:
    return jax.jvp(partial(_passive, equation, t, values), (state,), (vector,))[1]
