"""The exact noisy control of one variable, from the backward Kolmogorov equation.

With F = −θ log ψ the HJB equation is linear: ψ_t + b ψ_x + D ψ_xx = 0 and ψ(T) = exp(−Ψ/θ).
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import splu

Function = Callable[[np.ndarray], np.ndarray]


def kolmogorov_value(
    drift: Function,
    terminal_cost: Function,
    noise: float,
    gamma: float,
    horizon: float,
    bounds: tuple[float, float],
    cells: int = 2000,
) -> CubicSpline:
    """F(0, x), so that u = −F′/γ, by Crank-Nicolson with as many steps as cells.

    `bounds` reflect, and must lie where no path goes.
    """
    x, h = np.linspace(*bounds, cells + 1, retstep=True)
    theta, b = 2 * gamma * noise, drift(x)
    up, down = (noise / h**2 + b / (2 * h))[:-1], (noise / h**2 - b / (2 * h))[1:]
    leaving = np.append(up, 0) + np.append(0, down)
    half_step = horizon / cells / 2 * sparse.diags_array([down, -leaving, up], offsets=[-1, 0, 1])
    implicit = splu((sparse.eye_array(cells + 1) - half_step).tocsc())
    psi = np.exp(-terminal_cost(x) / theta)
    for _ in range(cells):
        psi = implicit.solve(psi + half_step @ psi)
    return CubicSpline(x, -theta * np.log(psi.clip(np.finfo(float).tiny)))
