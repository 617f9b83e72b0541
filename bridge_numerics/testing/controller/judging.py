"""Whether a controller's mean is the optimal control, at one time and state.

The controller is called again and again. It passes once a confidence interval for its mean lies
inside the tolerance, and fails once that interval lies outside. So a controller cannot pass by
being noisy, and an unbiased one does not fail by chance.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import stdtrit

FIRST_CALLS = 8
# The chance that one interval misses the mean, if the controller's error is about normal.
_RISK = 1e-4
_MOST_SHOWN = 6


def fault(
    call: Callable[[np.random.Generator], Any], exact: np.ndarray, tolerance: Any, most_calls: int
) -> str:
    """Why the mean of `call` is not within `tolerance` of `exact` in each entry, or nothing."""
    generator, calls = np.random.default_rng(0), FIRST_CALLS
    tolerance, controls = np.broadcast_to(tolerance, exact.shape), list[np.ndarray]()
    while True:
        while len(controls) < calls:
            if np.iscomplexobj(given := call(generator)):
                return f"the control is complex. It must be real, of shape {list(exact.shape)}."
            control = np.array(given, dtype=float)
            fits = control.squeeze().shape in (exact.squeeze().shape, (exact.size,))
            if not (fits and np.isfinite(control).all()):
                shape = list(exact.shape)
                return f"the control is {control}. It must be finite, and of shape {shape}."
            controls.append(control.reshape(exact.shape))
        mean, error = np.mean(controls, axis=0), np.std(controls, axis=0, ddof=1) / np.sqrt(calls)
        miss, margin = np.abs(mean - exact), -stdtrit(calls - 1, _RISK / 2) * error
        if (miss + margin <= tolerance).all():
            return ""
        differs = (miss - margin > tolerance).any()
        if differs or calls >= most_calls:
            break
        calls = min(2 * calls, most_calls)
    excess = (miss + (-margin if differs else margin)) / (tolerance + np.finfo(float).tiny)
    worst = np.unravel_index(excess.argmax(), exact.shape)
    found = (
        f"{calls} calls give a mean control of {mean[worst]:.4g} ± {error[worst]:.2g} in entry "
        f"{list(map(int, worst))}, and the optimal one is {exact[worst]:.4g}."
    )
    if differs:
        return f"{found} They differ by over {tolerance[worst]:.3g}."
    return (
        f"{found} That is too noisy to tell whether they are within {tolerance[worst]:.3g}. "
        "Sample more paths in each call, or raise most_calls or rtol."
    )


def shown(values: np.ndarray) -> str:
    """The first few of `values`."""
    words = [f"{value:.4g}" for value in values.ravel()[:_MOST_SHOWN]]
    return ", ".join(words if values.size <= _MOST_SHOWN else [*words, "…"])
