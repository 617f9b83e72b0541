"""The Riccati sweep: the backward pass of differential dynamic programming.

A step takes x to F(x, u) at the cost ℓ(x, u), where u and x may differ in size. If the value after
it has the Hessian P, the cost to go has the Hessian Q = ∇²(ℓ + p·F) + ∇Fᵀ P ∇F in (x, u), and

    δu = shift + gain δx,    gain = −Q_uu⁻¹ Q_ux,    P before the step = Q_xx + Q_xu gain.

Where Q_uu is not positive definite the path is no minimum, and the sweep gives NaN.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from bridge_numerics.optimise.action import unless_past


class Expansion(NamedTuple):
    """One step, expanded in (x, u): ∇F, and the gradient and Hessian of ℓ + `costate`·F.

    `defect` is F less the next node of the path.
    """

    jacobian: Array
    gradient: Array
    hessian: Array
    costate: Array
    defect: Array


class Feedback(NamedTuple):
    """The best δu on a step, the Cholesky factor of Q_uu, and P `before` and `after` the step."""

    shift: Array
    gain: Array
    root: Array
    before: Array
    after: Array


def sweep(
    expand: Callable[..., tuple[Expansion, Callable[[Feedback], Any]]],
    steps: tuple[Array, ...],
    active: Array,
    terminal: tuple[Array, Array],
) -> Any:
    """Sweep back from the `terminal` cost's gradient and Hessian, over the rows of `steps`.

    `expand`(*row) gives a step's expansion, and a function that takes what is wanted from its
    feedback. Those results are returned, stacked, with zeros on the steps that are not `active`.
    """

    def backward(value: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        (gradient, after), (step, wanted) = value, expand(*row)
        d = len(gradient)
        q = step.gradient + step.jacobian.T @ (gradient + after @ step.defect - step.costate)
        qq = (step.hessian + step.hessian.T) / 2 + step.jacobian.T @ after @ step.jacobian
        root = jnp.linalg.cholesky(qq[d:, d:])
        solved = -cho_solve((root, True), jnp.column_stack([q[d:], qq[d:, :d]]))
        shift, gain = solved[:, 0], solved[:, 1:]
        before = qq[:d, :d] + qq[:d, d:] @ gain
        earlier = (q[:d] + qq[:d, d:] @ shift, (before + before.T) / 2)
        return earlier, wanted(Feedback(shift, gain, root, earlier[1], after))

    return jax.lax.scan(
        lambda value, row: unless_past(row[0], backward, value, row[1]),
        terminal,
        (active, steps),
        reverse=True,
    )[1]
