"""A stiff Diffrax solver that needs no Jacobian matrix.

Diffrax's own implicit solvers factor a dense Jacobian, which a grid cannot afford. This is the
Rosenbrock-W method ROS34PW2 of Rang and Angermann: L-stable, and of third order whatever matrix
stands in for the Jacobian. Its linear systems are solved by preconditioned BiCGStab, or by LU
factorisation if they are small.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.sparse.linalg import bicgstab

_DIAGONAL = 0.435866521508459
_ALPHA = np.array(
    [
        [0, 0, 0, 0],
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_GAMMA = _DIAGONAL * np.eye(4) + np.array(
    [
        [0, 0, 0, 0],
        [-0.87173304301691801, 0, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, 0, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, 0],
    ]
)
_WEIGHTS = _ALPHA[-1] + _GAMMA[-1]
_EMBEDDED = np.array([0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295])
# The stages are taken in the variables Γk, which need no products with the Jacobian.
_INVERSE = np.linalg.inv(_GAMMA)
_STAGES: Any = (
    np.arange(4),
    _ALPHA.sum(axis=1),
    _GAMMA.sum(axis=1),
    _ALPHA @ _INVERSE,
    np.eye(4) / _DIAGONAL - _INVERSE,
)
_MOST_ITERATIONS, _MOST_FACTORED = 60, 64
# A linear solve may leave this share of the tolerance, and this share of its right-hand side.
_SHARE_OF_TOLERANCE, _SHARE_OF_RIGHT = 0.02, 1e-3


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """`precondition`(c, r) approximates (I − cJ)⁻¹r. `atol` and `rtol` are each unknown's.

    What the linear solves leave counts as error, so a step on which they fail is rejected.
    """

    precondition: Callable[[Array, Array], Array]
    atol: Any
    rtol: Any

    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 3

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        dt, unit = t1 - t0, self.atol + self.rtol * jnp.abs(y0)
        _, linear = jax.linearize(lambda t, y: terms.vf(t, y, args), t0, y0)
        explicit = jnp.nan_to_num(linear(jnp.ones_like(t0), jnp.zeros_like(y0)), posinf=0, neginf=0)

        def matrix(x: Array) -> Array:
            return x - _DIAGONAL * dt * linear(jnp.zeros_like(t0), unit * x) / unit

        def inverse(x: Array) -> Array:
            return self.precondition(_DIAGONAL * dt, unit * x) / unit

        def iterate(right: Array) -> tuple[Array, Array]:
            """The solution, and the residual that it leaves."""
            enough = jnp.minimum(
                _SHARE_OF_TOLERANCE * np.sqrt(y0.size), _SHARE_OF_RIGHT * jnp.linalg.norm(right)
            )
            solution, _ = bicgstab(
                matrix, right, tol=0.0, atol=enough, maxiter=_MOST_ITERATIONS, M=inverse
            )
            # One plain sweep more is exact in a conserved mass, which BiCGStab lets drift.
            residual = right - matrix(solution)
            return solution + inverse(residual), residual

        factors = None
        if y0.size <= _MOST_FACTORED:
            factors = lu_factor(jax.vmap(matrix, out_axes=1)(jnp.eye(y0.size)))

        def stage(found: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            index, node, lead, mixing, memory = row
            rate = terms.vf(t0 + node * dt, y0 + mixing @ found, args)
            right = _DIAGONAL * (dt * rate + memory @ found + lead * dt**2 * explicit) / unit
            solution, residual = (lu_solve(factors, right), 0.0) if factors else iterate(right)
            return found.at[index].set(unit * solution), unit * jnp.abs(residual)

        found, left = jax.lax.scan(stage, jnp.zeros((4, y0.size)), _STAGES)
        y1 = y0 + _WEIGHTS @ _INVERSE @ found
        error = jnp.abs((_WEIGHTS - _EMBEDDED) @ _INVERSE @ found) + left.sum(axis=0)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
