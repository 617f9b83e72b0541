"""Choose how a problem's auxiliary equations are solved, and refuse them if they are singular.

Nothing is assumed of the operator. It is probed at the start of the problem, and the transforms
are used only if they reproduce its product with a random field.
"""

import itertools
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from bridge_numerics.compiling import compiled_by_size
from bridge_numerics.discretise.grid.auxiliary.equations import AuxiliaryTerms, auxiliary_terms
from bridge_numerics.discretise.grid.auxiliary.factors import entries
from bridge_numerics.discretise.grid.auxiliary.solving import (
    Constant,
    Full,
    Matrix,
    Solver,
    Varying,
    linearised,
    places_of_entries,
)
from bridge_numerics.discretise.grid.auxiliary.transforms import Modes, Multiplier
from bridge_numerics.discretise.grid.layer_search import layers_of
from bridge_numerics.discretise.grid.mesh import Mesh
from bridge_numerics.discretise.grid.sparsity import Sparsity
from bridge_numerics.discretise.grid.stencil import Stencil
from bridge_numerics.discretise.inputs import resting_inputs
from bridge_numerics.problem import Domain, Problem
from bridge_numerics.runtime import with_runtime
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel

# Two products that differ by under this fraction of their size differ by round-off.
_ROUND_OFF = 1e-12
# A solve must recover a random field to this fraction, which a condition number of 1e11 allows.
_RECOVERED = 1e-5
# At a resonance the least eigenvalue is the stencil's error, so halving the cells makes the
# response four times as large. Elsewhere the response converges. This is their geometric mean.
_RESONANT_GROWTH = 2.0
# An operator that is not local is held as a full matrix, for at most this many unknowns.
_LARGEST_FULL = 1200
# Up to this many, a product with the full inverse is quicker than a call to SuperLU.
_FEW_UNKNOWNS = 200


@with_runtime
def with_solver(problem: Problem, mesh: Mesh) -> Mesh:
    """`mesh` with the walls of its auxiliary fields, and with their solver."""
    terms = auxiliary_terms(problem)
    unstated = tuple(x for x in terms.unstated if x.axis or x.side or not mesh.reaches_axis)
    mesh = replace(mesh, boundaries=mesh.boundaries + terms.boundaries, unstated=unstated)
    probe = _Probe(problem, mesh, terms, problem.start.values)
    probe.require_regular()
    probe.require_no_resonance()
    if terms.constant:
        is_small = isinstance(probe.inverse, Matrix) and np.prod(probe.shape) <= _FEW_UNKNOWNS
        inverse = Full.of(probe.inverse, probe.shape) if is_small else probe.inverse
        return replace(mesh, solver=Constant(terms, inverse, mesh.parameters))
    assert isinstance(probe.inverse, Matrix)
    return replace(mesh, solver=Varying(terms, probe.inverse.border, probe.inverse.sparsity))


class _Probe:
    """The operator A on one grid at one state, through its products with arrays (fields, *grid)."""

    def __init__(
        self, problem: Problem, mesh: Mesh, terms: AuxiliaryTerms, state: np.ndarray
    ) -> None:
        self.problem, self.mesh, self.terms = problem, mesh, terms
        self.state, self.inputs = state, resting_inputs(problem)
        self.shape = (len(terms.balance), *mesh.shape)
        self.noise = np.random.default_rng(0).standard_normal(mesh.shape)

    def times(self, values: np.ndarray) -> np.ndarray:
        """A times `values`."""
        solver = Solver(self.terms)
        return np.asarray(_product(solver, self.mesh, self.state, self.inputs, values))

    def in_field(self, index: int, values: Any) -> np.ndarray:
        """An array that is zero in the other fields. Their units then cannot hide this one."""
        whole = np.zeros(self.shape)
        whole[index] = values
        return whole

    @cached_property
    def null(self) -> np.ndarray:
        """The constant in each floating field, and those of its checkerboards that A annihilates.

        A pressure at the cell centres has such modes. They exert no force, and are left at zero.
        """
        found, cells = [], np.indices(self.mesh.shape)
        pairs = zip(self.mesh.wraps, self.mesh.shape, strict=True)
        choices = [(0, 1) if wraps and count % 2 == 0 else (0,) for wraps, count in pairs]
        for index, block in self.terms.floating:
            small = _ROUND_OFF * _sizes(self.times(self.in_field(index, self.noise)))
            for alternates in itertools.product(*choices):
                mode = self.in_field(index, (-1.0) ** np.tensordot(alternates, cells, 1))
                if not any(alternates) or (_sizes(self.times(mode)) <= small).take(block).all():
                    found.append(mode)
        return np.reshape(found, (len(found), int(np.prod(self.shape))))

    @cached_property
    def border(self) -> np.ndarray:
        """The null modes, and the same times the cells' volumes."""
        volumes = np.broadcast_to(self.mesh.volumes, self.shape).ravel()
        return np.stack([self.null, self.null * volumes])

    @cached_property
    def inverse(self) -> Multiplier | Matrix:
        """By transforms where they apply."""
        return (self._by_transforms() if self.terms.constant else None) or self._by_factors()

    def require_regular(self) -> None:
        """Refuse equations from whose source a random field cannot be recovered."""
        null, weighted = self.border
        for index in range(self.shape[0]):
            field = self.in_field(index, self.noise).ravel()
            field -= np.linalg.solve(weighted @ null.T, weighted @ field) @ null
            field = field.reshape(self.shape)
            miss = (np.asarray(_applied(self.inverse, self.times(field))) - field)[index]
            if not np.abs(miss).max() <= _RECOVERED * np.abs(self.noise).max():
                when = "at these numbers" if self.terms.constant else "at the initial state"
                raise self._error(
                    index,
                    f"has no unique solution {when}: its matrix on the grid is singular or not "
                    "finite. A coefficient may be zero or undefined, or the equation may be at a "
                    "resonance. Change the coefficient, or leave out a term that is zero.",
                )

    def require_no_resonance(self) -> None:
        """Refuse equations that are regular only through the error of the stencil.

        Where the modes are known, as for the transforms, reading the problem has ruled that out.
        """
        if isinstance(self.inverse, Multiplier) or not self.terms.local:
            return
        if _is_dominant(_assembled(self.inverse)):
            return
        mesh, dimension = self.mesh, len(self.mesh.shape)
        finer = replace(
            mesh,
            shape=tuple(2 * cells for cells in mesh.shape),
            spacing=mesh.spacing / 2,
            data=tuple(_halved(each, dimension) if each.ndim > 1 else each for each in mesh.data),
        )
        if mesh.layers is not None:
            domain = replace(cast(Domain, self.problem.domain), shape=finer.shape)
            data = dict(zip(self.problem.data, finer.data, strict=True))
            finer = replace(
                finer, layers=layers_of(replace(self.problem, domain=domain, data=data))
            )
        fine = _Probe(self.problem, finer, self.terms, _halved(self.state, dimension))
        for index in range(self.shape[0]):
            source = self.in_field(index, self.noise)
            own = np.asarray(_applied(self.inverse, source))[index]
            other = np.asarray(_applied(fine.inverse, _halved(source, dimension)))[index]
            if np.mean(other**2) > _RESONANT_GROWTH**2 * np.mean(own**2) > 0:
                raise self._error(
                    index,
                    "has no unique solution at these numbers, as far as this grid can tell: its "
                    "solution grows without limit as the cells are halved. It is at a resonance, "
                    "where a mode of the domain solves it with no source. Change a coefficient or "
                    "the size of the domain. If it is only near one, use more cells.",
                )

    def _by_transforms(self) -> Multiplier | None:
        modes = Modes(self.mesh.shape, self.terms.waves)
        ones, columns = np.ones_like(_forward(modes, np.zeros(self.shape))), []
        impulses = np.asarray(_backward(modes, ones))
        for index, impulse in enumerate(impulses):
            columns.append(np.asarray(_forward(modes, self.times(self.in_field(index, impulse)))))
        operator = Multiplier(modes, np.stack(columns, axis=1))
        if not self._is_reproduced(lambda values: _applied(operator, values)):
            return None
        null = np.zeros(ones.shape, bool)
        for mode in self.null:
            amplitudes = np.abs(np.asarray(_forward(modes, mode.reshape(self.shape))))
            null |= amplitudes == amplitudes.max()
        return operator.inverse(null)

    def _by_factors(self) -> Matrix:
        """A varying coefficient may be zero at first, so its stencil is taken at its widest."""
        shape, order = self.mesh.shape, self.terms.order
        radii = range(1 if self.terms.constant else order, order + 2)
        if not self.terms.local:
            if np.prod(self.shape) > _LARGEST_FULL:
                raise self._error(
                    0,
                    "holds an auxiliary field inside an integral or a convolution, and its "
                    f"coefficients or walls rule out fast transforms. That works on at most "
                    f"{_LARGEST_FULL} unknowns. Use a coarser grid.",
                )
            radii = range(sum(shape), sum(shape) + 1)
        for radius in radii:
            sparsity = Sparsity(self.shape[0], shape, self.mesh.wraps, radius)
            responses = np.array([self.times(seed.reshape(self.shape)) for seed in sparsity.seeds])
            found = Matrix(responses.ravel()[places_of_entries(sparsity)], self.border, sparsity)
            if self._is_reproduced(_assembled(found).dot, flat=True):
                return found
        return replace(found, values=np.nan * found.values)

    def _is_reproduced(self, product: Any, flat: bool = False) -> bool:
        for index in range(self.shape[0]):
            field = self.in_field(index, self.noise)
            exact = self.times(field)
            miss = np.asarray(product(field.ravel() if flat else field)).reshape(self.shape) - exact
            if not (_sizes(miss) <= _ROUND_OFF * _sizes(exact)).all():
                return False
        return True

    def _error(self, index: int, message: str) -> InputError:
        assert isinstance(self.problem.model, FieldModel)
        (declared,) = self.problem.model.declared([self.mesh.auxiliary[index]])
        return self.problem.error(f"auxiliary.{declared.name}.equation", message)


def _assembled(matrix: Matrix) -> Any:
    size = len(matrix.sparsity.colours)
    return sparse.csr_array((matrix.values, entries(matrix.sparsity)), shape=(size, size))


def _is_dominant(matrix: Any) -> bool:
    """Whether it is diagonally dominant, as that of Poisson or Darcy is. It cannot resonate."""
    sizes = abs(matrix)
    twice = 2 * (1 + _ROUND_OFF) * sizes.diagonal()
    return any((twice >= sizes.sum(axis=axis)).all() for axis in (0, 1))


def _sizes(fields: np.ndarray) -> np.ndarray:
    return np.abs(fields).reshape(len(fields), -1).max(axis=1)


def _halved(values: np.ndarray, dimension: int) -> np.ndarray:
    """The same function on cells of half the side."""
    return np.kron(values, np.ones((2,) * dimension))


@compiled_by_size
def _product(solver: Solver, mesh: Mesh, state: Array, inputs: Array, values: Array) -> Array:
    return linearised(solver.terms, Stencil(mesh, jnp.zeros(()), state, list(inputs)))[1](values)


_forward, _backward = compiled_by_size(Modes.forward), compiled_by_size(Modes.backward)


@compiled_by_size
def _applied(operator: Multiplier | Matrix, values: Array) -> Array:
    return operator(values)
