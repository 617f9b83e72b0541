"""Whether the extremal of a linear problem is a minimum, by its discretised second variation."""

import numpy as np

from bridge_theory.checking.analyses.collocation import fastest_rate

# Steps of the midpoint rule, under a control that is constant in each.
_STEPS = 48
# The longest horizon, in fastest times, over which those steps err by less than the margin.
_LONGEST_HORIZON = 12.0
# A variation is a descent if the state's cost falls by this much more than the controls' rises.
_MARGIN = 0.1
# An eigenvalue or a singular value is zero at this fraction of the largest.
_ZERO = 1e-10


def has_descent(
    jacobian: np.ndarray, final_slopes: np.ndarray, is_held: np.ndarray, horizon: float
) -> bool:
    """Whether a variation was found that keeps the target and lowers the cost.

    The `jacobian` of Hamilton's equations is ((A, −G), (−Q, −A†)). `final_slopes` is that of the
    final conditions, which holds minus the terminal cost's Hessian.
    """
    count = len(is_held)
    drift, gain, running = (
        jacobian[:count, :count],
        -jacobian[:count, count:],
        -jacobian[count:, :count],
    )
    final = -final_slopes[:, :count] * np.outer(~is_held, ~is_held)
    if not np.isfinite(jacobian).all() or fastest_rate(jacobian) * horizon > _LONGEST_HORIZON:
        return False
    if all(x[0] >= -_ZERO * x[-1] for x in map(np.linalg.eigvalsh, (running, final))):
        return False
    step, unit = horizon / _STEPS, np.eye(count)
    strengths, axes = np.linalg.eigh(gain)
    implicit = np.linalg.inv(unit - drift * step / 2)
    push = implicit @ axes * np.sqrt(abs(strengths) * step)  # Of a control that costs 1/2.
    response = np.zeros((count, _STEPS * count), push.dtype)
    hessian = np.zeros((_STEPS * count,) * 2, push.dtype)
    for k in range(_STEPS):
        after = implicit @ (unit + drift * step / 2) @ response
        after[:, k * count : (k + 1) * count] += push
        middle, response = (response + after) / 2, after
        hessian += step * middle.conj().T @ running @ middle
    hessian += response.conj().T @ final @ response
    allowed = np.linalg.qr(response[is_held].conj().T, "complete")[0][:, is_held.sum() :]
    return bool(np.linalg.eigvalsh(allowed.conj().T @ hessian @ allowed)[0] < -1 - _MARGIN)
