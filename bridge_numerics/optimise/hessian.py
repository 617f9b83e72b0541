"""Products with the action's Hessian, linearised once for each Newton step.

    Hessian = BᵀA⁻¹B + Q,    B = ∂_t − J,    J = ∂²H/∂p∂x,    Q = ∂²H/∂x²

On a grid J and Q are assembled as stencils, so that a product holds nothing of the model, and its
compiled code serves every model of that shape. Any other system is differentiated in each product.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_for_newton_steps, stored
from bridge_numerics.discretise.actuation import LinearMap, ratio
from bridge_numerics.discretise.grid.sparsity import Banded, Sparsity
from bridge_numerics.optimise.action import Action, midpoints


@dataclass(frozen=True)
class AssemblySettings:
    """When the Hessian is assembled as stencils, and when they are wide enough."""

    # The most products that an assembly may take. CG seldom needs more in a Newton step.
    most_seeds: int = 80
    # The most numbers in one matrix, which is half a gigabyte.
    most_entries: float = 6e7
    # A stencil that misses a product by this fraction of its terms misses only round-off.
    round_off: float = 1e-11
    # A mismatch that a wider stencil changes by under this fraction is round-off too.
    unchanged: float = 1e-6
    # Where H is linear in x, Q is the round-off of terms of this fraction of J p / x.
    cancelled: float = 1e-2


ASSEMBLY = AssemblySettings()


class Point(NamedTuple):
    """One copy's `path`, with the costate and A⁻¹ on each step."""

    action: Action
    path: Any
    costate: Any
    inverse: Any

    @property
    def steps(self) -> tuple[Array, Array, Array]:
        """t, x and p in the middle of each step."""
        return midpoints(self.action.times), midpoints(self.path), self.costate


class Hessian(eqx.Module):
    """It acts on changes of the path that vanish where the path is held.

    Of `action` it needs only the times, and which entries are free. `inverse` is A⁻¹ on each step.
    """

    action: Action
    inverse: LinearMap

    @abstractmethod
    def push(self, changes: Array) -> tuple[Array, Array]:
        """Q δx and J δx on each step."""

    @abstractmethod
    def pull(self, costates: Array) -> Array:
        """Jᵀδp on each step."""

    @abstractmethod
    def rate(self, step: Array, change: Array) -> Array:
        """J δx on one step."""

    @abstractmethod
    def ending(self, change: Array) -> Array:
        """Hess Ψ δx."""

    def __call__(self, change: Array) -> Array:
        force, rate = self.push(midpoints(change))
        unmet = rate - jnp.diff(change, axis=0) * (1 / self.action.dt)
        costate = stored(jax.vmap(lambda inverse, r: inverse(r))(self.inverse, stored(unmet)))
        return self.action.on_nodes(force + self.pull(costate), costate, self.ending(change[-1]))


class Differentiated(Hessian):
    """Each product differentiates Hamilton's equations about the `path`."""

    path: Any
    costate: Any

    def push(self, changes: Array) -> tuple[Array, Array]:
        return self.action.each_step(self._pushed, *self._steps, changes)

    def pull(self, costates: Array) -> Array:
        def pulled(t: Array, x: Array, p: Array, change: Array) -> Array:
            return jax.jvp(lambda p: self.action.system.flow(t, x, p)[0], (p,), (change,))[1]

        return self.action.each_step(pulled, *self._steps, costates)

    def rate(self, step: Array, change: Array) -> Array:
        t, x, p = (values[step] for values in self._steps)
        return self._pushed(t, x, p, change)[1]

    def ending(self, change: Array) -> Array:
        return jax.jvp(jax.grad(self.action.terminal), (self.path[-1],), (change,))[1]

    @property
    def _steps(self) -> tuple[Array, Array, Array]:
        return Point(self.action, self.path, self.costate, self.inverse).steps

    def _pushed(self, t: Array, x: Array, p: Array, change: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: self.action.system.flow(t, x, p), (x,), (change,))[1]


class Assembled(Hessian):
    """Q and J on each step, and Hess Ψ unless the whole end is held, as stencils."""

    curvature: Banded
    jacobian: Banded
    terminal: Banded | None = None

    def push(self, changes: Array) -> tuple[Array, Array]:
        return self.curvature(changes), self.jacobian(changes)

    def pull(self, costates: Array) -> Array:
        return self.jacobian.transposed(costates)

    def rate(self, step: Array, change: Array) -> Array:
        return replace(self.jacobian, diagonals=self.jacobian.diagonals[step])(change)

    def ending(self, change: Array) -> Array:
        return jnp.zeros_like(change) if self.terminal is None else self.terminal(change)


def linearised(point: Point, sparsity: Sparsity | None) -> Hessian:
    """The Hessian at `point`. A stencil that reaches beyond the radius of `sparsity` widens it.

    A mismatch that widening leaves as it was is round-off, which a vacuum magnifies.
    """
    narrower: list[Banded] = []
    before, end = np.inf, point.path[-1] if point.action.free[-1].any() else None
    while sparsity is not None and sparsity.radius is not None:
        entries = len(sparsity.offsets) * sparsity.fields * point.costate.size
        if sparsity.colours.max() >= ASSEMBLY.most_seeds or entries > ASSEMBLY.most_entries:
            break
        matrices, mismatch = _stencils(point._replace(inverse=None), static(sparsity), end)
        mismatch = float(mismatch)
        unchanged = abs(mismatch - before) < ASSEMBLY.unchanged * mismatch
        if unchanged or not mismatch > ASSEMBLY.round_off:
            bare = point.action._replace(**dict[str, Any](system=None, goal=None, multipliers=None))
            return Assembled(bare, point.inverse, *(narrower if unchanged else matrices))
        narrower, before = matrices, mismatch
        sparsity = replace(sparsity, radius=sparsity.radius + 1)
    return Differentiated(point.action, point.inverse, point.path, point.costate)


def static(sparsity: Sparsity) -> Banded:
    """`sparsity` as an argument of compiled code."""
    return Banded(None, sparsity)


def derivatives(
    function: Callable[[Array], Any], x: Array, sparsity: Sparsity, unit: Array, units: list[Array]
) -> tuple[Any, Any]:
    """The stencil of the derivative of each result of `function`, with its mismatch and its size.

    The mismatch is round-off, unless a derivative reaches beyond the radius. It compares fields, so
    it is taken in the `unit` of x and the `units` of the results.
    """
    probe = np.random.default_rng(0).uniform(1, 2, len(x))
    products = jax.vmap(lambda seed: jax.jvp(function, (x,), (unit * seed,))[1])(
        np.vstack([sparsity.seeds, probe])
    )
    products = stored([each / own for each, own in zip(products, units, strict=True)])
    matrices, mismatches = [], []
    for each, own in zip(products, units, strict=True):
        matrix = sparsity.banded(each[:-1])
        mismatches.append(matrix.mismatch(probe, each[-1]))
        matrices.append(matrix.scaled(own, 1 / unit))
    return matrices, jnp.stack(mismatches).T


@compiled_for_newton_steps
def _stencils(point: Point, like: Banded, end: Array | None) -> tuple[list[Banded], Array]:
    action, sparsity, unit = point.action, like.sparsity, point.action.unit
    size = jnp.abs(point.path / unit).max()

    def on_step(t: Array, x: Array, p: Array) -> Any:
        matrices, (missed, sizes) = derivatives(
            lambda x: action.system.flow(t, x, p), x, sparsity, unit, [1 / unit, unit]
        )
        cancelled = ASSEMBLY.cancelled * sizes[1] * ratio(jnp.abs(p * unit).max(), size)
        return matrices, jnp.max(missed / sizes.at[0].add(cancelled))

    steps, mismatch = action.each_step(on_step, *point.steps, tangents=len(sparsity.seeds))
    if end is None:
        return steps, mismatch.max()
    ending, last = derivatives(
        lambda x: [jax.grad(action.terminal)(x)], end, sparsity, unit, [1 / unit]
    )
    return [*steps, *ending], jnp.maximum(mismatch.max(), last[0, 0] / last[1, 0])
