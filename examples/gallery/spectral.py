"""A Fourier pseudospectral solver in a periodic square, which shares no code with the toolkit."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import simpson, solve_ivp
from scipy.interpolate import make_interp_spline

Rate = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Square:
    """`cells` by `cells` centres of a periodic square with this `side`, about the origin."""

    def __init__(self, side: float, cells: int) -> None:
        centres = side * ((np.arange(cells) + 0.5) / cells - 0.5)
        waves = 2 * np.pi * np.fft.fftfreq(cells, side / cells)
        self.x, self.y = np.meshgrid(centres, centres, indexing="ij")
        self.k = np.stack(np.meshgrid(waves, waves, indexing="ij"))
        self.k_squared = np.sum(self.k**2, axis=0)
        self.area = (side / cells) ** 2

    def filtered(self, symbol: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The operator with this Fourier `symbol`, on the last two axes of `values`."""
        found = np.fft.ifft2(symbol * np.fft.fft2(values))
        return found if np.iscomplexobj(values) else found.real

    def grad(self, values: np.ndarray) -> np.ndarray:
        """∂ᵢ of `values`, with i first."""
        return np.stack([self.filtered(1j * k, values) for k in self.k])

    def div(self, values: np.ndarray) -> np.ndarray:
        """The divergence in the first index."""
        return self.filtered(1j * self.k[0], values[0]) + self.filtered(1j * self.k[1], values[1])

    def laplacian(self, values: np.ndarray) -> np.ndarray:
        """The Laplacian."""
        return self.filtered(-self.k_squared, values)

    def integral(self, values: np.ndarray) -> float:
        """The integral over the square."""
        return float(self.area * values.sum())


def replay(
    rate: Rate,
    effort: Callable[[np.ndarray], float],
    start: np.ndarray,
    t: np.ndarray,
    control: np.ndarray,
) -> tuple[np.ndarray, float]:
    """The states at the times `t` under a control that is linear between them, and ∫ effort dt."""
    control_at = make_interp_spline(t, control, k=1)
    path = solve_ivp(
        lambda time, flat: rate(flat.reshape(start.shape), control_at(time)).ravel(),
        (t[0], t[-1]),
        start.ravel(),
        t_eval=t,
        rtol=1e-7,
        atol=1e-7 * np.abs(start).max(),
    )
    if not path.success:
        raise ArithmeticError(path.message)
    halves = np.sort([*t, *(t[1:] + t[:-1]) / 2])  # Simpson's rule is then exact.
    cost = simpson([effort(each) for each in control_at(halves)], x=halves)
    return path.y.T.reshape(len(t), *start.shape), float(cost)
