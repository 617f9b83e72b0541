"""The costate's rate where a coefficient jumps.

The rate has a spike there, which stencils spread in different ways, so no cell can be compared by
itself. But its integral is the jump of the flux, and on that all right stencils agree.
"""

import numpy as np

from bridge_numerics.testing.adjoint.rates import FieldEquation, Rates

# Spikes take up few cells, so this quantile of the terms is their usual size.
_USUAL = 0.75
# A value under this fraction of the pointwise allowance is no spike, whatever the terms are.
_SLIGHT = 0.01
# A stencil spreads a spike over at most so many more cells on each side.
_SPREAD = 2
# The integrals differ if that is by this fraction of the rate's magnitude over the same cells.
_APART = 0.25


def wrong_jump(equation: FieldEquation, rates: Rates, given: np.ndarray) -> str:
    """Where the `given` rates have a spike with the wrong integral, if they do."""
    from scipy.ndimage import maximum_filter

    domain = equation.problem.domain
    assert domain is not None
    volumes, modes = domain.volumes.ravel(), ["wrap" if x else "nearest" for x in domain.periodic]
    for draw, row in np.ndindex(given.shape[:2]):
        right, gap = rates.right[draw, row], given[draw, row] - rates.right[draw, row]
        usual = np.quantile(np.abs(rates.terms[draw, equation.rows[row]]).sum(axis=0), _USUAL)
        if not np.abs(right).max() > usual + _SLIGHT * rates.allowed[draw, row].max():
            continue
        spikes = equation.inner[row] * np.abs(gap)
        cells = (spikes > np.maximum(usual, _SLIGHT * rates.allowed[draw, row])).reshape(
            domain.shape
        )
        weights = volumes * maximum_filter(cells, 1 + 2 * _SPREAD, mode=modes).ravel()
        if abs(weights @ gap) > weights @ np.maximum(usual, _APART * np.abs(right)):
            point = domain.mesh().reshape(len(domain.shape), -1)[:, spikes.argmax()]
            places = zip(equation.problem.model.coordinates, point, strict=True)
            return (
                f"The costate equation of {equation.names[row]} is not the derived one near "
                f"{', '.join(f'{name} = {x:.3g}' for name, x in places)}, where a coefficient "
                "jumps. Keep that coefficient inside the derivative, as in div(D*grad(Lambda))."
            )
    return ""
