"""How strongly the controls move each field: about the least and the greatest eigenvalue of A."""

from functools import partial

import jax
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_by_size
from bridge_numerics.discretise.grid.equation import Control, Equation
from bridge_numerics.problem import Problem


def response_range(
    problem: Problem, equation: Equation, weights: Control, times: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Those two for each field, (2, fields), on modes that are not constant. They may be zero.

    They hold for a cell of the mean volume. `weights` are those of the controls at these `times`
    and `states`.
    """
    domain, terms = problem.domain, equation.terms
    assert domain is not None
    ends = np.zeros((2, len(terms.fed)))
    if weights.flux:
        conductance = _by_field(weights.flux[0]) / (problem.gamma_u * domain.volumes.mean()) ** 2
        sides = np.array([[domain.lengths.max()], [domain.spacing.min()]])
        moved = np.array(terms.steered) & ~np.array(terms.carried)
        ends += np.where(moved, conductance, 0.0) * (np.pi / sides) ** 2
    if weights.source is not None:
        with np.errstate(divide="ignore"):
            ends += np.where(terms.fed, 1 / _by_field(weights.source), 0.0)
    if weights.inputs:
        ends += _of_inputs(equation, weights, times, states)
    return np.where(np.isfinite(ends), ends, 0.0)


def _of_inputs(
    equation: Equation, weights: Control, times: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Each field's response to the inputs, from the rates that a control of unit cost gives."""
    generator, total = np.random.default_rng(0), np.zeros(states.shape[1])
    zeros = jax.tree.map(lambda part: np.zeros(part.shape[1:]), weights)
    for index, values in enumerate(weights.inputs):
        if not (values > 0).any():
            continue
        inputs = list(zeros.inputs)
        signs = generator.choice([-1.0, 1.0], values.shape[1:])
        inputs[index] = np.asarray(signs / np.sqrt(np.mean(values, where=values > 0)))
        rates = np.asarray(_rates(equation, times, states, zeros._replace(inputs=tuple(inputs))))
        if equation.terms.inputs[index].uniform:  # It moves all the cells for one cost.
            total += _by_field(rates) ** 2 * states[0, 0].size
        else:
            total += _by_field(rates**2)
    return total


def _by_field(values: np.ndarray) -> np.ndarray:
    """The mean size of the finite `values`, (times, fields, *grid), in each field."""
    finite, axes = np.isfinite(values), (0, *range(2, values.ndim))
    return np.sum(np.abs(values), axes, where=finite) / np.maximum(finite.sum(axes), 1)


@partial(compiled_by_size, least=500_000)
@partial(jax.vmap, in_axes=(None, 0, 0, None))
def _rates(equation: Equation, t: Array, state: Array, control: Control) -> Array:
    return equation.actuate(t, state, control)
