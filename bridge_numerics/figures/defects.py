"""The topological defects of a complex order parameter in a plane, by their winding numbers.

The phase is followed round each square of four cell centres. If it turns by ±2π, the bilinear
interpolant has a zero in that square, and the defect is placed there. A nematic's order parameter
is Q_xx + i Q_xy, whose phase is twice the director's angle, so its charges are half the windings.
"""

from typing import NamedTuple

import numpy as np

from bridge_numerics.problem.domain import Domain

# Under this fraction of the greatest amplitude, the phase is that of a solver's error.
_FAINTEST = 1e-3
# Newton's method converges quadratically from a square's middle, so these reach round-off.
_NEWTON_STEPS = 8


class Defects(NamedTuple):
    """The `places`, (N, 2), and the `windings`, (N,), which are +1 or −1."""

    places: np.ndarray
    windings: np.ndarray


def defects(order: np.ndarray, domain: Domain, amplitude: float | None = None) -> Defects:
    """The defects of a complex array on the first two axes of `domain`.

    None is found where `order` is faint beside `amplitude`, which defaults to its own greatest.
    """
    wraps = domain.periodic[:2]
    order = np.pad(order, [(0, int(each)) for each in wraps], "wrap")
    corners = np.stack([order[:-1, :-1], order[1:, :-1], order[1:, 1:], order[:-1, 1:]])
    phases = np.angle(order)
    # Each edge is measured once, so that a defect on an edge falls in exactly one square.
    along_x, along_y = (_wrapped(np.diff(phases, axis=axis)) for axis in (0, 1))
    turns = (along_x[:, :-1] + along_y[1:] - along_x[:, 1:] - along_y[:-1]) / (2 * np.pi)
    amplitude = np.abs(order).max() if amplitude is None else amplitude
    found = (np.abs(turns) > 0.5) & (np.abs(corners).max(axis=0) > _FAINTEST * amplitude)
    found &= ~_on_nodal_line(corners)
    cells = np.argwhere(found) + 0.5 + _zeros(*corners[:, found])
    cells = np.where(wraps, cells % domain.shape[:2], cells)
    return Defects(domain.lower[:2] + cells * domain.spacing[:2], np.sign(turns[found]).astype(int))


def _wrapped(angles: np.ndarray) -> np.ndarray:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def _on_nodal_line(corners: np.ndarray) -> np.ndarray:
    """Whether the four values are real up to a common phase, so that their zeros form a line."""
    areas = np.abs((corners.conj() * np.roll(corners, 1, axis=0)).imag).max(axis=0)
    return areas <= _FAINTEST * np.abs(corners).max(axis=0) ** 2


def _zeros(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Where in each unit square the interpolant of its corners, taken anticlockwise, vanishes."""
    x, y, twist = np.full(a.shape, 0.5), np.full(a.shape, 0.5), a - b + c - d
    for _ in range(_NEWTON_STEPS):
        value = a + (b - a) * x + (d - a) * y + twist * x * y
        by_x, by_y = b - a + twist * y, d - a + twist * x
        determinant = (by_x.conj() * by_y).imag
        determinant = np.where(determinant == 0, np.inf, determinant)
        x = np.clip(x - (value.conj() * by_y).imag / determinant, 0, 1)
        y = np.clip(y - (by_x.conj() * value).imag / determinant, 0, 1)
    return np.column_stack([x, y])
