"""The exact noisy optimum of a linear system, which shares no code with the sampler."""

import numpy as np
from scipy.linalg import expm


def second_difference(cells, low=1, high=1):
    """∂²/∂x² on the unit line. A ghost cell is its neighbour times `low` or `high`."""
    matrix = np.eye(cells, k=1) + np.eye(cells, k=-1) - 2 * np.eye(cells)
    matrix[0, 0] += low
    matrix[-1, -1] += high
    return cells**2 * matrix


def optimum(drift, response, stiffness, start, goal, horizon, theta):
    """∇F and F at t = 0, for ẋ = `drift` x − `response` ∇F and Ψ = Σ `stiffness` (x − goal)²/2.

    Riccati's equation is solved through the Gramian W of a short step, doubled again and again:
    F = rᵀ(Q⁻¹ + W)⁻¹r/2 + θ log det(I + QW)/2, where r is the miss with no control.
    """
    size, doublings = len(start), 30
    blocks = np.block([[drift, response], [0 * drift, -drift.T]])
    short = expm(blocks * horizon / 2**doublings)[:size]
    gramian = short[:, size:] @ short[:, :size].T
    for k in range(doublings):
        flow = expm(drift * horizon / 2 ** (doublings - k))
        gramian = gramian + flow @ gramian @ flow.T
    flow, q = expm(drift * horizon), np.diag(stiffness + np.zeros(size))
    miss, inflation = flow @ start - goal, np.eye(size) + q @ gramian
    final = np.linalg.solve(inflation, q @ miss)
    return flow.T @ final, miss @ final / 2 + theta * np.linalg.slogdet(inflation)[1] / 2


def relative(found, exact):
    return np.linalg.norm(found - np.asarray(exact)) / np.linalg.norm(exact)
