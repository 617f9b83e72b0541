"""Approximate inverses of the action's Hessian, BᵀA⁻¹B + Q, where B = ∂_t − ∂b/∂φ.

Both are positive definite. `stiffening` is a diagonal that bounds on the fields add to Q.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bridge_numerics.discretise.grid import probing
from bridge_numerics.discretise.grid.probing import Linear
from bridge_numerics.grid.action import Point

# Keeps the constraints independent where mass is conserved, relative to A's diagonal.
_REGULARISATION = 1e-13


def spectral(point: Point, stiffening: np.ndarray | None, radius: int) -> Linear:
    """Freeze B's coefficients, so that each mode in space is a tridiagonal system in time.

    A varying mobility is kept, as a scaling on either side. The work is O(n log n).
    """
    action, metric, spectrum = point.action, point.metric, point.metric.spectrum
    shape, terms = point.middles.shape, action.equation.terms
    growth, square = probing.symbol(lambda x: point.linearised(x)[1], shape, radius, spectrum)
    price = metric.symbol()
    if terms.running_cost != 0:
        square += (
            price * probing.symbol(point.state_cost_curvature, shape, radius, spectrum)[1] ** 0.5
        )
    if stiffening is not None:
        square += metric.symbol(_on_steps(stiffening, shape[0]))
    end = None
    if not action.exact:
        ending = probing.symbol(_ending(point), (1, *shape[1:]), radius, spectrum)[1]
        end = price * np.sqrt(ending) - growth / action.dt
    if terms.uniform:
        in_time = _tridiagonal(square, end, shape[0], action.dt)
        return lambda x: spectrum.backward(in_time(price * spectrum.forward(x)))

    channels = action.physics(action.times[1:], point.path[1:]).metric.channels
    nodes = shape[0] - action.exact
    parts = []
    for gain, axis, fields in channels:
        gain = gain[: nodes * point.path[0].size, : nodes * point.path[0, 0].size]
        mean_end = None if end is None else end[fields].mean(axis=0)
        in_time = _tridiagonal(square[fields].mean(axis=0), mean_end, shape[0], action.dt)
        parts.append((gain, gain.T, axis, in_time))

    def apply(residual: np.ndarray) -> np.ndarray:
        total = np.zeros(residual.size)
        for gain, transposed, axis, in_time in parts:
            control = (transposed @ residual.ravel()).reshape(nodes, *shape[2:])
            total += (
                gain @ spectrum.backward(in_time(spectrum.forward(control, axis)), axis).ravel()
            )
        return total.reshape(residual.shape)

    return apply


def factored(point: Point, stiffening: np.ndarray | None, radius: int) -> Linear:
    """Factor the sparse system in space and time, keeping only the convex part of Q.

    No contrast in the coefficients troubles it, but its fill suits only lines and small planes.
    """
    action, shape = point.action, point.middles.shape
    steps, size = shape[0], point.path[0].size
    nodes = steps - action.exact
    arriving, leaving = (sparse.eye_array(steps * size, nodes * size, k=k) for k in (0, -size))
    mean = (arriving + leaving) / 2
    jacobian = probing.matrix(lambda x: point.linearised(x)[1], shape, radius)
    dynamics = (arriving - leaving) / action.dt - jacobian @ mean
    convex = sparse.diags_array(
        np.zeros(nodes * size) if stiffening is None else stiffening.ravel()
    )
    if action.equation.terms.running_cost != 0:
        convex += mean.T @ _lifted(probing.matrix(point.state_cost_curvature, shape, radius)) @ mean
    if not action.exact:
        ending = _lifted(probing.matrix(_ending(point), (1, *shape[1:]), radius))
        convex += sparse.block_diag([sparse.csr_array(((nodes - 1) * size,) * 2), ending])
    price = point.metric.matrix
    price = price + _REGULARISATION * sparse.diags_array(price.diagonal())
    # Scaled so that A has a unit diagonal and B unit columns, whatever the mobility.
    rows = price.diagonal() ** -0.5
    columns = (dynamics.power(2).T @ rows**2 + convex.diagonal()) ** -0.5
    scales = sparse.diags_array(np.concatenate([columns, rows]))
    system = sparse.block_array([[convex, dynamics.T], [dynamics, -price]])
    factor = splu((scales @ system @ scales).tocsc(), diag_pivot_thresh=0.1, relax=1, panel_size=4)

    def apply(residual: np.ndarray) -> np.ndarray:
        solution = factor.solve(np.concatenate([columns * residual.ravel(), np.zeros(len(rows))]))
        return (columns * solution[: len(columns)]).reshape(residual.shape)

    return apply


def operator_reach(point: Point) -> int:
    """The widest stencil that the preconditioners read."""
    shape = point.middles.shape
    radii = [probing.reach(lambda x: point.linearised(x)[1], shape)]
    if point.action.equation.terms.running_cost != 0:
        radii.append(probing.reach(point.state_cost_curvature, shape))
    radii.append(probing.reach(_ending(point), (1, *shape[1:])))
    return max(radii)


def _ending(point: Point) -> Linear:
    return lambda x: point.action.terminal(point.path[-1], x[0])[2][None]


def _on_steps(nodes: np.ndarray, steps: int) -> np.ndarray:
    return np.concatenate([nodes, nodes[-1:]])[:steps]


def _lifted(matrix: Any) -> Any:
    """A symmetric matrix with its diagonal raised until it dominates."""
    diagonal = matrix.diagonal()
    shortfall = abs(matrix).sum(axis=1) - np.abs(diagonal) - diagonal
    return matrix + sparse.diags_array(np.maximum(shortfall, 0))


def _tridiagonal(square: np.ndarray, end: np.ndarray | None, steps: int, dt: float) -> Linear:
    """Solves (−∂_t² + `square`) x = r in place, for each mode. `end` is added at a free end."""
    own, coupling = 1 / dt**2 + square / 4, square / 4 - 1 / dt**2
    inverses = np.empty((steps - (end is None), *square.shape))
    for node in range(len(inverses)):
        pivot = 2 * own if node < steps - 1 else own + end
        if node:
            pivot = pivot - coupling**2 * inverses[node - 1]
        inverses[node] = 1 / np.maximum(pivot, 1e-3 / (steps * dt**2))
    ratios = coupling * inverses

    def solve(right: np.ndarray) -> np.ndarray:
        for node in range(1, len(right)):
            right[node] -= ratios[node - 1] * right[node - 1]
        right *= inverses
        for node in range(len(right) - 2, -1, -1):
            right[node] -= ratios[node] * right[node + 1]
        return right

    return solve
