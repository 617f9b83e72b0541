"""Solve A ψ = b for the auxiliary fields of one state.

The equations are discretised as a rate is, and are affine in ψ, so A is their linearisation.
`lax.custom_linear_solve` differentiates the solution implicitly, to any order and in both modes,
whether the state, an input or a parameter stands in A or in b.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridge_numerics.compiling import compiled_by_size
from bridge_numerics.discretise.grid.auxiliary.equations import AuxiliaryTerms
from bridge_numerics.discretise.grid.auxiliary.factors import entries, sparse_solve
from bridge_numerics.discretise.grid.auxiliary.transforms import Multiplier
from bridge_numerics.discretise.grid.passive import balance_rate
from bridge_numerics.discretise.grid.sparsity import Sparsity, taken
from bridge_numerics.discretise.grid.stencil import Stencil

Operator = Callable[[Array], Array]
# A map from a source, and whether A is transposed, to the solution.
Inverse = Callable[[Array, bool], Array]


class Solver(eqx.Module):
    """Maps the stencil of a state to its auxiliary fields, (fields, *grid)."""

    terms: AuxiliaryTerms = eqx.field(static=True)

    def __call__(self, sample: Stencil) -> Array:
        unmet, operator = linearised(self.terms, sample)
        inverse = self.inverse(operator, sample.mesh.parameters)
        return lax.custom_linear_solve(
            operator, -unmet, lambda _, b: inverse(b, False), lambda _, b: inverse(b, True)
        )

    def inverse(self, operator: Operator, parameters: Array) -> Inverse:
        """The inverse of `operator`, which is A at these `parameters`."""
        raise NotImplementedError


class Constant(Solver):
    """A never changes. Its inverse is `prepared`, for the parameters `prepared_for`."""

    prepared: "Multiplier | Matrix | Full"
    prepared_for: Any

    def inverse(self, operator: Operator, parameters: Array) -> Inverse:
        own = np.array(self.terms.parameters, int)

        def solve(source: Array, transposed: bool) -> Array:
            # An inverse for other values would give a wrong answer in silence.
            valid = jnp.all(parameters[own] == self.prepared_for[own])
            return jnp.where(valid, self.prepared(source, transposed), jnp.nan)

        return solve if len(own) else self.prepared


class Varying(Solver):
    """A depends on the time, the state or an input, and is assembled for each solve."""

    border: Any
    sparsity: Sparsity = eqx.field(static=True)

    def inverse(self, operator: Operator, parameters: Array) -> Inverse:
        seeds = self.sparsity.seeds.reshape(-1, self.sparsity.fields, *self.sparsity.shape)
        responses = lax.stop_gradient(jax.vmap(operator)(jnp.asarray(seeds)))
        values = taken(responses.ravel(), places_of_entries(self.sparsity), 0.0)
        return Matrix(values, self.border, self.sparsity)


class Dense(Solver):
    """A constant A whose inverse is a full `matrix`, in plain arithmetic that CasADi can read.

    One step of iterative refinement makes the first derivatives in the parameters exact.
    """

    matrix: Any

    @classmethod
    def of(cls, solver: Constant, shape: tuple[int, ...]) -> "Dense":
        """The same solver, on a grid of this `shape`."""
        return cls(
            solver.terms, Full.of(solver.prepared, (len(solver.terms.balance), *shape)).matrix
        )

    def __call__(self, sample: Stencil) -> Array:
        unmet, operator = linearised(self.terms, sample)

        def solve(source: Array) -> Array:
            return jnp.sum(self.matrix * source.ravel(), axis=1).reshape(source.shape)

        first = solve(-unmet)
        return first - solve(unmet + operator(first)) if self.terms.parameters else first


class Matrix(eqx.Module):
    """The inverse of a sparse matrix. `sparse_solve` explains its parts."""

    values: Any
    border: Any
    sparsity: Sparsity = eqx.field(static=True)

    def __call__(self, source: Array, transposed: bool = False) -> Array:
        return sparse_solve(self.sparsity, self.values, self.border, source, transposed)


class Full(eqx.Module):
    """An inverse that is held as a full `matrix`."""

    matrix: Any

    @classmethod
    def of(cls, inverse: Callable[[Array], Array], shape: tuple[int, ...]) -> "Full":
        """The same `inverse`, of arrays of this `shape`."""
        units = np.eye(int(np.prod(shape)))
        columns = _on_each(inverse, units.reshape(-1, *shape))
        return cls(np.asarray(columns).reshape(units.shape).T)

    def __call__(self, source: Array, transposed: bool = False) -> Array:
        matrix = self.matrix.T if transposed else self.matrix
        return (matrix @ source.ravel()).reshape(source.shape)


@compiled_by_size
def _on_each(inverse: Callable[[Array], Array], sources: Array) -> Array:
    return jax.vmap(inverse)(sources)


def places_of_entries(sparsity: Sparsity) -> np.ndarray:
    """Where each entry of a matrix stands among its flattened responses to the seeds."""
    rows, columns = entries(sparsity)
    return sparsity.colours[columns] * len(sparsity.colours) + rows


def linearised(terms: AuxiliaryTerms, sample: Stencil) -> tuple[Array, Operator]:
    """−b and A."""
    zeros = jnp.zeros((len(terms.balance), *sample.mesh.shape))
    return jax.linearize(partial(_residual, terms, sample), zeros)


def _residual(terms: AuxiliaryTerms, sample: Stencil, values: Array) -> Array:
    trial, first = sample.with_auxiliary(values), len(sample.mesh.fields)
    return jnp.stack([balance_rate(trial, each, first + k) for k, each in enumerate(terms.balance)])
