"""The constant coefficients that are nearest to a field's equations, mode by mode.

    ẋ = −decay · x − response · Λ,    Λ̇ = decay · Λ − curvature · x,    Λ(T) = terminal · x(T)

Each is a polynomial in the eigenvalues of the Laplacian, fitted to the Rayleigh quotients of a few
modes. They only speed an iteration: its limit does not depend on them.
"""

from typing import NamedTuple

import numpy as np

from bridge_numerics.verification.reference.residuals.grids.modes import Modes

# Probed modes are this factor apart, which gives more of them than the polynomial has terms.
_SPACING = 3
# The highest power of the Laplacian, as in the phase-field crystal.
_DEGREE = 3
_ROUND_OFF = 1e-12


class Symbols(NamedTuple):
    """One value of each coefficient for each mode. Only `decay` may be negative."""

    decay: np.ndarray
    response: np.ndarray
    curvature: np.ndarray
    terminal: np.ndarray


def symbols_of(modes: Modes, t: np.ndarray, states: np.ndarray) -> Symbols:
    """The mean coefficients about the `states`, (len(t), d), which are values in the cells."""
    grid = modes.shape[1:]
    probes, cells = _probes(modes), int(np.prod(grid))
    values = np.stack([states, np.zeros_like(states)], axis=1)
    last = modes.amplitudes(values[-1:])[0, 0]
    fitted = []
    for field in range(modes.shape[0]):
        quotients = np.array(
            [_quotients(modes, t, values, last, field * cells + k) for k in probes]
        )
        terms = _terms(modes, field)
        fitted.append([_fitted(terms, probes, each) for each in quotients.T])
    decay, response, curvature, terminal = np.concatenate(fitted, axis=1)
    response[::cells] *= ~np.array(modes.system.singular)
    return Symbols(decay, response.clip(0), curvature.clip(0), terminal.clip(0))


def _quotients(
    modes: Modes, t: np.ndarray, values: np.ndarray, last: np.ndarray, mode: int
) -> list[float]:
    moved = np.zeros((2, *values.shape))
    moved[0, :, 0, mode] = moved[1, :, 1, mode] = 1
    by_state, by_costate = (-modes.changes(t, values, x)[:, :, mode].mean(axis=0) for x in moved)
    return [by_state[0], by_costate[0], by_state[1], modes.terminal(last, moved[0, 0, 0])[2][mode]]


def _probes(modes: Modes) -> np.ndarray:
    """Modes of one field, along each axis and along the diagonal."""
    grid = np.array(modes.shape[1:])
    highest = np.array([np.abs(k).argmax() for k in modes.wavenumbers(0)])
    powers = _SPACING ** np.arange(np.ceil(np.log(grid.max()) / np.log(_SPACING)) + 1)
    along = np.minimum(np.append(0, powers).astype(int)[:, None], highest)
    indices = np.concatenate([along, *(along * axis for axis in np.eye(len(grid), dtype=int))])
    return np.unique(np.ravel_multi_index(tuple(indices.T), tuple(grid)))


def _terms(modes: Modes, field: int) -> np.ndarray:
    """The polynomial's terms on each mode, (cells, terms)."""
    axes = zip(
        modes.wavenumbers(field), modes.shape[1:], modes.system.equation.mesh.spacing, strict=True
    )
    lines = [(np.sin(np.pi * k / (2 * cells)) / float(side)) ** 2 for k, cells, side in axes]
    parts = [each.ravel() for each in np.meshgrid(*lines, indexing="ij")]
    total = np.sum(parts, axis=0)
    return np.stack([total**0, *parts, *(total**n for n in range(2, _DEGREE + 1))], axis=1)


def _fitted(terms: np.ndarray, probes: np.ndarray, quotients: np.ndarray) -> np.ndarray:
    """Least squares in the relative error, or relative to the longest waves if that is less."""
    sizes = np.abs(quotients)
    if not sizes.any() or not np.isfinite(sizes).all():
        return np.zeros(len(terms))
    weights = 1 / (sizes + sizes[:2].max() + _ROUND_OFF * sizes.max())
    matrix = weights[:, None] * terms[probes]
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    return terms @ (np.linalg.lstsq(matrix / norms, weights * quotients)[0] / norms)
