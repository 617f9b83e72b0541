"""The passive physics ẋ = b(x), frozen at one time, with its Jacobian J = ∂b/∂x."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from bridge_numerics.problem.components import Owners, pooled_over
from bridge_numerics.problem.domain import Domain
from bridge_numerics.problem.steady.circulant import circulant_inverse

# Up to this many unknowns, dense algebra takes a few hundredths of a second.
DENSE_SIZE = 300
# An iterative solve leaves this residual, so that Newton's method still gains many digits a step.
_KRYLOV_TOLERANCE = 1e-10
# GMRES keeps this many vectors, and then starts again, at most so many times.
_KRYLOV_VECTORS = 150
_KRYLOV_RESTARTS = 3
# A diagonal entry of this fraction of its column is a good enough pivot, which keeps LU sparse.
_PIVOT_THRESHOLD = 0.01

Map = Callable[[np.ndarray], np.ndarray]


class NoSteadyStateError(Exception):
    """A search has failed. The text gives the cause and the remedy."""


@dataclass(frozen=True)
class Jacobian:
    """J as a sparse `matrix`. If a `product` with J is given, the matrix is only near to J.

    On a `large_grid` it is never factorised.
    """

    matrix: Any
    product: Map | None = None
    large_grid: Domain | None = None

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        if self.product is None:
            return self.matrix @ vector
        if np.iscomplexobj(vector):
            return self.product(vector.real) + 1j * self.product(vector.imag)
        return self.product(vector)

    @cached_property
    def rates(self) -> np.ndarray:
        """How fast each entry responds: Σⱼ √|Jᵢⱼ Jⱼᵢ|, which no change of the state's units alters.

        An entry that feels nothing that it acts on takes the fastest rate.
        """
        root = abs(self.matrix).sqrt()
        rates = root.multiply(root.T).sum(axis=1)
        return np.where(rates > 0, rates, rates.max() or abs(self.matrix).max() or 1.0)

    def scaled(self, sizes: np.ndarray) -> "Jacobian":
        """The Jacobian of x / `sizes`."""
        matrix = sparse.diags_array(1 / sizes) @ self.matrix @ sparse.diags_array(sizes)
        product = self.product and (lambda vector: self(sizes * vector) / sizes)
        return replace(self, matrix=matrix, product=product)

    def resolvent(self, shift: Any) -> Map:
        """b ↦ (shift − J)⁻¹ b, by sparse LU, or else by preconditioned GMRES."""
        shifts = np.broadcast_to(shift, self.matrix.shape[:1])
        shifted = sparse.csc_array(sparse.diags_array(shifts) - self.matrix)
        if self.large_grid is not None:
            near = circulant_inverse(shifted, self.large_grid)
        else:
            try:
                near = linalg.splu(shifted, "MMD_AT_PLUS_A", _PIVOT_THRESHOLD).solve
            except RuntimeError:  # The shift is an eigenvalue.
                return self.resolvent(2 * shift)
            if self.product is None:
                return near

        def preconditioned(vector: np.ndarray) -> np.ndarray:
            solved = near(vector)
            return shifts * solved - self(solved)

        operator = linalg.LinearOperator(shifted.shape, preconditioned, dtype=shifted.dtype)
        limits = {"restart": _KRYLOV_VECTORS, "maxiter": _KRYLOV_RESTARTS}
        return lambda b: near(linalg.gmres(operator, b, rtol=_KRYLOV_TOLERANCE, **limits)[0])


@dataclass(frozen=True)
class Flow:
    """States are flat. `variables` has each entry's variable or field, whose entries share a unit.

    `translations` gives, as rows, the change of a state under each shift that is a symmetry of the
    stated physics but only nearly one of its grid. `volumes` weighs the entries in a total.
    """

    rate: Map
    jacobian: Callable[[np.ndarray], Jacobian]
    variables: np.ndarray
    translations: Map = lambda state: np.zeros((0, state.size))
    volumes: Any = 1.0
    owners: Owners = ()

    def largest(self, values: np.ndarray) -> np.ndarray:
        """For each entry, the greatest magnitude among the `values` of its variable."""
        found = np.zeros(self.variables.max() + 1)
        np.maximum.at(found, self.variables, np.abs(values))
        return pooled_over(self.owners, found)[self.variables]

    def sizes(self, state: np.ndarray, jacobian: Jacobian) -> np.ndarray:
        """A positive size for each entry: that of its variable, or that to which it is driven."""
        sizes, rate = self.largest(state), np.abs(self.rate(state))
        while True:
            driven = self.largest((rate + abs(jacobian.matrix) @ sizes) / jacobian.rates)
            known, sizes = np.count_nonzero(sizes), np.fmax(sizes, driven)
            if sizes.all() or np.count_nonzero(sizes) == known:
                return np.where(sizes > 0, sizes, sizes.max() or 1.0)
