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
# These percentiles lie one standard deviation from the mean, and ignore the cells at a wall.
_ONE_DEVIATION = (16, 84)
_ROUND_OFF = 1e-12


class Symbols(NamedTuple):
    """One value of each coefficient for each mode. Only `decay` may be negative."""

    decay: np.ndarray
    response: np.ndarray
    curvature: np.ndarray
    terminal: np.ndarray


def symbols_of(modes: Modes, t: np.ndarray, states: np.ndarray) -> Symbols:
    """The mean coefficients about the `states`, (len(t), d), which are values in the cells."""
    values = np.stack([states, np.zeros_like(states)], axis=1)
    fields = [_of_field(modes, t, values, field) for field in range(modes.shape[0])]
    return Symbols(*np.concatenate(fields, axis=1))


def _of_field(modes: Modes, t: np.ndarray, values: np.ndarray, field: int) -> Symbols:
    probes, terms = _probes(modes), _terms(modes, field)
    own = slice(field * len(terms), (field + 1) * len(terms))
    quotients, spread = [], 0.0
    for index in probes:
        amplitudes = np.zeros((1, 2, modes.size))
        amplitudes[0, 0, own.start + index] = 1
        moved = np.repeat(modes.values(amplitudes), len(t), axis=0)
        wave = moved[0, 0]
        by_state, by_costate = (
            -modes.changes_in_cells(t, values, x) for x in (moved, moved[:, ::-1])
        )
        bend = modes.terminal_in_cells(values[-1, 0], wave)[1][1]
        images = (by_state[:, 0], by_costate[:, 0], by_state[:, 1], bend)
        quotients.append([np.mean(each @ wave) for each in images])
        if index == 0:  # This mode has no zero.
            spread = np.ptp(np.percentile(by_state[:, 0, own] / wave[own], _ONE_DEVIATION)) / 2
    decay, *others = (_fitted(terms, probes, each) for each in np.transpose(quotients))
    response, curvature, terminal = np.clip(others, 0, None)
    if abs(quotients[0][1]) <= _ROUND_OFF * response.max():  # No flux changes the mass.
        response[0] = 0
    if modes.task.underactuated:
        # A local input has no mode of its own. Without a response, G′ has only a few outliers.
        response[:] = 0
    if response.all():
        # The action holds (ẋ + decay · x)² / response, whose mean has the variance of the decay.
        curvature += spread**2 / response
    return Symbols(decay, response, curvature, terminal)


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
