"""Positive definite approximate inverses of the action's Hessian, BᵀA⁻¹B + Q, with B = ∂_t − J.

`stiffening` is a diagonal that a barrier adds to Q.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import splu

from bridge_numerics.compiling import compiled_by_size
from bridge_numerics.discretise.actuation import LinearMap, ratio
from bridge_numerics.discretise.grid.sparsity import Banded
from bridge_numerics.discretise.system import Basis
from bridge_numerics.errors import SolveError
from bridge_numerics.optimise.action import Action
from bridge_numerics.optimise.hessian import Assembled, Hessian, Point, derivatives, static


@dataclass(frozen=True)
class PreconditionerSettings:
    """How operators are probed, and what keeps the factors finite."""

    # The fewest random probes. They give each mode's size to about a quarter.
    fewest_probes: int = 16
    # The most. A preconditioner gains nothing from better than a tenth.
    most_probes: int = 128
    # Between those, the numbers in all the probes, which then take less time than a CG iteration.
    probed_numbers: int = 2**16
    # The pivot of an entry that is held. No rate in any unit comes near it.
    held_pivot: float = 1e100
    # The least pivot, times the horizon. It keeps the factors definite if the cost is concave.
    least_pivot: float = 1e-3
    # Added to A's diagonal, as a fraction of it, so that conserved masses leave it invertible.
    regularisation: float = 1e-13
    # Added as a fraction of the greatest entry, which does the same in a vacuum.
    vacuum_regularisation: float = 1e-16
    # SuperLU keeps a diagonal pivot of this fraction of the greatest, which limits the fill.
    pivot_threshold: float = 0.1


PRECONDITIONER = PreconditionerSettings()


class InTime(eqx.Module):
    """Solves a tridiagonal system in time for each mode, from its factors LDLᵀ."""

    pivots: Any
    ratios: Any

    def __call__(self, right: Array) -> Array:
        return _swept(_swept(right, self.ratios[:-1]) / self.pivots, self.ratios[1:], reverse=True)

    def lower_inverse(self, right: Array) -> Array:
        """C⁻¹ times `right`, where the system is CCᵀ."""
        return _swept(right, self.ratios[:-1]) * jax.lax.rsqrt(self.pivots)

    def upper_inverse(self, right: Array) -> Array:
        """C⁻ᵀ times `right`."""
        return _swept(right * jax.lax.rsqrt(self.pivots), self.ratios[1:], reverse=True)


def _swept(right: Array, ratios: Array, reverse: bool = False) -> Array:
    def sweep(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[0] - row[1] * last,) * 2

    return jax.lax.scan(sweep, jnp.zeros_like(right[0]), (right, ratios), reverse=reverse)[1]


class ModeSizes(NamedTuple):
    """The size on each mode of J, Hess V, Hess Ψ, A and a barrier times A, and the mean of J.

    They were probed on these `steps`. A mean of `local_response` over some cells is one of the
    diagonal of A.
    """

    rate: np.ndarray
    convex: np.ndarray
    ending: np.ndarray
    response: np.ndarray
    barrier: np.ndarray
    growth: np.ndarray
    steps: np.ndarray
    local_response: np.ndarray

    def scaled(self, rate: np.ndarray, response: np.ndarray) -> "ModeSizes":
        """These sizes where J and A are larger by the two factors."""
        return self._replace(
            rate=rate * self.rate,
            growth=rate * self.growth,
            response=response * self.response,
            barrier=response * self.barrier,
        )

    def in_time(self, action: Action, modes: Callable[[np.ndarray], np.ndarray]) -> InTime:
        """The factors of A times the Hessian, on the `modes` of the state or of the control."""
        dt, active = action.dt, 1.0 if action.active is None else action.active[:, None]
        square = modes(self.rate**2 + self.response * self.convex + self.barrier)
        own, coupling = (active * (dt * square / 4 + side / dt) for side in (1, -1))
        held = PRECONDITIONER.held_pivot * modes(1 - action.free)
        pivots = np.vstack([own, modes(self.response * self.ending - self.growth)]) + held
        pivots[1:] += own
        least = PRECONDITIONER.least_pivot / np.sum(active * dt)
        for k, row in enumerate(coupling):
            pivots[k + 1] = np.maximum(pivots[k + 1] - row**2 / pivots[k], least)
        return InTime(pivots, np.pad(coupling / pivots[:-1], ((1, 1), (0, 0))))


class Spectral(eqx.Module):
    """With B's coefficients frozen, each mode is a tridiagonal system T in time.

    The inverse is T⁻¹A where the modes diagonalise A. Otherwise it is G W^(−½) T⁻¹ W^(−½) Gᵀ,
    which keeps a varying mobility as a scaling on either side. `scale` multiplies T⁻¹ on the
    state's own modes: it is A, or else the slack, in a cell of the mean volume.
    """

    scale: Any
    states: InTime | None
    controls: InTime | None
    basis: Basis
    # The system, the times and the path, where G is needed.
    actuated: tuple[Any, Any, Any] = (None, None, None)

    def at(self, free: Array) -> LinearMap:
        """The preconditioner as a function, on the entries that are `free`."""
        basis, (system, times, path) = self.basis, self.actuated

        def forward(t: Array, x: Array, force: Array) -> Array:
            own = system.actuation(t, x)
            return basis.forward_control(own.adjoint(force) * _unit(own.weights))

        def backward(t: Array, x: Array, modes: Array) -> Array:
            own = system.actuation(t, x)
            return own.apply(basis.backward_control(modes) * _unit(own.weights))

        def apply(residual: Array) -> Array:
            result = jnp.zeros_like(residual)
            if self.states is not None:
                modes = self.states(self.scale * jax.vmap(basis.forward_covector)(residual))
                result += jax.vmap(basis.backward)(modes)
            if self.controls is not None:
                modes = self.controls(jax.vmap(forward)(times, path, residual))
                result += jax.vmap(backward)(times, path, modes)
            return free * result

        return apply


def spectral(point: Point, hessian: Hessian, stiffening: np.ndarray | None) -> Spectral:
    """One symbol for the whole domain."""
    action, basis = point.action, point.action.system.basis
    sizes, volumes = mode_sizes(point, hessian, stiffening), basis.relative_volumes
    if basis.diagonalises_response:
        scale = sizes.response * volumes / action.metric
        found = Spectral(scale, sizes.in_time(action, np.asarray), None, basis)
    else:
        states = sizes.in_time(action, np.asarray) if action.slack.any() else None
        actuated = (action.system, action.times, point.path)
        controls = sizes.in_time(action, basis.on_control_modes)
        found = Spectral(action.slack * volumes, states, controls, basis, actuated)
    return jax.device_put(found)


def mode_sizes(point: Point, hessian: Hessian, stiffening: np.ndarray | None) -> ModeSizes:
    """Estimate each operator's size on each mode from its response to random signs."""
    action, size = point.action, point.path.shape[1]
    # Steps are drawn in proportion to their length, and those that are past are skipped.
    dt, active = action.dt, 1.0 if action.active is None else action.active[:, None]
    passed, signs = np.cumsum(active * dt), _signs(size, action.system.footprint(size))
    chosen = np.searchsorted(passed, (np.arange(len(signs)) + 0.5) / len(signs) * passed[-1])
    barrier = None if stiffening is None else stiffening[chosen + 1] / dt[chosen]
    responses, local = map(
        np.asarray, _responses(point._replace(inverse=None), hessian, chosen, signs, barrier)
    )
    means = np.einsum("pi,poi->oi", signs, responses) / len(signs)
    rate, convex, ending, response = np.sqrt(np.mean(responses[:, :4] ** 2, axis=0))
    stiffened = np.abs(means[4:]).sum(axis=0)
    return ModeSizes(rate, convex, ending, response, stiffened, means[0], chosen, local)


@lru_cache(maxsize=2)
def _signs(size: int, footprint: int) -> np.ndarray:
    count = PRECONDITIONER.probed_numbers // footprint
    count = int(np.clip(count, PRECONDITIONER.fewest_probes, PRECONDITIONER.most_probes))
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, size))


@compiled_by_size
def _responses(
    point: Point, hessian: Hessian, steps: Array, signs: Array, barrier: Array | None
) -> tuple[Array, Array]:
    """J, Hess V, Hess Ψ, A and any `barrier` times A, in the modes, on each of `steps`.

    They are taken in the metric, so that fields of different units can be mixed in one probe.
    The second result is each probe times its response under A, in the cells.
    """
    basis, unit = point.action.system.basis, point.action.unit
    dual = unit / basis.relative_volumes  # A force holds the volume of its cell.

    def probe(inputs: tuple[Array, Array, Array | None]) -> tuple[Array, Array]:
        step, signs, barrier = inputs
        change, (t, x, _) = unit * basis.backward(signs), (each[step] for each in point.steps)
        convex, response = jax.jvp(partial(_slopes, point.action, t, x), (x,), (change,))[1]
        rate, ending = hessian.rate(step, change), hessian.ending(change)
        parts = [rate / unit, convex * dual, ending * dual, response / unit]
        if barrier is not None:
            parts.append(barrier * response * dual)
        return jax.vmap(basis.forward)(jnp.stack(parts)), change * response / unit**2

    return jax.lax.map(probe, (steps, signs, barrier))


def _slopes(action: Action, t: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Two functions of y, whose derivatives at y = x are Hess V and (A + E) M."""
    costate = action.metric * y
    response = action.system.actuation(t, x).response(costate) + action.slack * costate
    return jax.grad(action.system.running_cost, 1)(t, y), response


def factored(point: Point, hessian: Assembled, stiffening: np.ndarray | None) -> Callable[..., Any]:
    """Factor the sparse system in space and time, keeping only the convex part of Q.

    No contrast in the coefficients troubles it, but its fill suits only lines and small planes.
    """
    action, (steps, size) = point.action, point.costate.shape
    free, dt = action.free.ravel() > 0, sparse.diags_array(np.repeat(action.dt, size))
    others = _cost_stencils(point._replace(inverse=None), static(hessian.jacobian.sparsity))
    jacobian, convex, response = (each.matrix() for each in (hessian.jacobian, *others))
    terminal = hessian.terminal
    ending = sparse.csr_array((size, size)) if terminal is None else terminal.matrix()
    leaving, arriving = (sparse.eye_array(steps * size, len(free), k=k) for k in (0, size))
    mean, ending = (arriving + leaving) / 2, _lifted(ending, action.unit)
    dynamics = (arriving - leaving - dt @ jacobian @ mean).tocsc()[:, free]
    convex = mean.T @ dt @ _lifted(convex, np.tile(action.unit, steps)) @ mean
    convex += sparse.block_diag([sparse.csr_array((steps * size,) * 2), ending])
    if stiffening is not None:
        convex += sparse.diags_array(stiffening.ravel())
    convex, response = convex.tocsr()[free][:, free], dt @ response
    diagonal, metric = response.diagonal(), np.tile(action.metric, steps)
    floor = PRECONDITIONER.vacuum_regularisation * diagonal.max()
    response += sparse.diags_array(PRECONDITIONER.regularisation * diagonal + floor)
    response = response @ sparse.diags_array(1 / metric)
    # Scaled so that A has a unit diagonal and B unit columns, whatever the mobility.
    rows = response.diagonal() ** -0.5
    columns = (dynamics.power(2).T @ rows**2 + convex.diagonal()) ** -0.5
    scales = sparse.diags_array(np.concatenate([columns, rows]))
    system = scales @ sparse.block_array([[convex, dynamics.T], [dynamics, -response]]) @ scales
    try:
        threshold = PRECONDITIONER.pivot_threshold
        factor = splu(system.tocsc(), diag_pivot_thresh=threshold, relax=1, panel_size=4)
    except RuntimeError:
        raise SolveError(
            "the linearised problem is singular. Keep model.mobility positive, or set "
            "control.terminal_weight for a soft target."
        ) from None

    def apply(residual: np.ndarray) -> np.ndarray:
        right, result = np.append(columns * residual.ravel()[free], 0 * rows), np.zeros(len(free))
        result[free] = columns * factor.solve(right)[: len(columns)]
        return result.reshape(residual.shape)

    return apply


@compiled_by_size
def _cost_stencils(point: Point, like: Banded) -> list[Banded]:
    """Hess V and (A + E) M on each step."""
    unit = point.action.unit

    def on_step(step: tuple[Array, Array]) -> list[Banded]:
        slopes = partial(_slopes, point.action, *step)
        return derivatives(slopes, step[1], like.sparsity, unit, [1 / unit, unit])[0]

    return jax.lax.map(on_step, point.steps[:2])


def _unit(weights: Array) -> Array:
    return ratio(jnp.ones(()), weights**0.5)


def _lifted(matrix: Any, unit: np.ndarray) -> Any:
    """A symmetric matrix with its diagonal raised until it dominates, in this `unit`."""
    diagonal = matrix.diagonal()
    shortfall = abs(matrix) @ unit / unit - np.abs(diagonal) - diagonal
    return matrix + sparse.diags_array(np.maximum(shortfall, 0))
