"""A zero of the passive rate b, by a damped and regularised Newton method.

    (σ − J) δ = b + Cᵀλ,    C (x + δ) = the guess's conserved totals

The small shift σ keeps the step finite along a symmetry, where J is singular. The rows of C are the
totals that the physics conserves, such as a mass.
"""

import numpy as np

from bridge_numerics.problem.steady.flow import Flow, Jacobian, NoSteadyStateError

# A rate under this fraction of its terms is round-off.
_ROUND_OFF = 2e-15
# If the iteration stalls above that, its best state stands if it is within this fraction.
_ACCEPTABLE = 1e-11
# The first shift, over each entry's own rate. Round-off then moves a state along a symmetry by
# √ε, which changes the rate by ε.
_FIRST_SHIFT = 1e-8
# While a slower mode holds the iteration back, the shift falls by this factor, down to the least.
_SHIFT_FACTOR = 30.0
_LEAST_SHIFT = 1e-14
# A step within this fraction of the state's size is taken even if the rate grows. The way along a
# weakly broken symmetry is curved, and no straight step on it lowers the rate.
_SHORT_STEP = 0.03
# A variable that has fallen to this fraction of its greatest size is tried at exactly zero.
_VANISHED = 1e-10
# A triple root gains a factor of 2/3 a step, so it needs 60.
_MOST_STEPS = 150
# The search ends after so many steps that do not halve the least rate so far.
_PATIENCE = 25
# Conserved totals are sought at states that differ by this fraction, in each variable as a whole
# and then in each entry.
_SPREAD = 0.1
_SCATTER = 0.01
# A total whose rate is under this fraction of its entries' rates is conserved.
_CONSERVED = 1e-12


def steady_state(flow: Flow, guess: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    """The steady state near `guess`, with the conserved totals of that, or else of `like`."""
    state, like = guess.astype(float), guess if like is None else like
    if not np.isfinite(flow.rate(state)).all():
        raise NoSteadyStateError("the rate is not finite there. Start where the model is defined.")
    totals = conserved_totals(flow, state, like)
    shift, greatest, first_sizes = _FIRST_SHIFT, flow.largest(state), None
    best, least_error, least_speed, last_speed, idle = state, np.inf, np.inf, np.inf, 0
    for count in range(_MOST_STEPS):
        jacobian, rate = flow.jacobian(state), flow.rate(state)
        greatest = np.maximum(greatest, own := flow.largest(state))
        if count or like is guess:
            for tried in (np.where(own <= _VANISHED * greatest, 0.0, state), state):
                if _backward_error(flow, jacobian, tried, flow.largest(tried)) <= _ROUND_OFF:
                    return tried
            if (error := _backward_error(flow, jacobian, state, greatest)) < least_error:
                best, least_error = state, error
        sizes = flow.sizes(np.maximum(own, _VANISHED * greatest), jacobian)
        first_sizes = sizes if first_sizes is None else first_sizes
        speed = np.abs(rate / first_sizes).max()
        least_speed, idle = (speed, 0) if speed < least_speed / 2 else (least_speed, idle + 1)
        if idle > _PATIENCE:
            break
        if last_speed / 2 < speed and np.abs(rate / (sizes * jacobian.rates)).max() < shift:
            shift = max(shift / _SHIFT_FACTOR, _LEAST_SHIFT)
        step = newton_step(jacobian, rate, sizes, totals, totals @ (like - state), shift)
        if not np.isfinite(step).all():
            break
        state, last_speed = _damped(flow, state, step, own, sizes * jacobian.rates), speed
        if np.abs(flow.rate(state) / first_sizes).max() > speed:
            state = _corrected(flow, state, sizes, totals)
    if least_error <= _ACCEPTABLE:
        return best
    raise NoSteadyStateError(
        "Newton's method finds no steady state from this guess. Give a closer one, or write "
        "relax in place of steady for the state to which the physics flows."
    )


def newton_step(
    jacobian: Jacobian,
    rate: np.ndarray,
    sizes: np.ndarray,
    totals: np.ndarray,
    lacking: np.ndarray,
    shift: float = _FIRST_SHIFT,
) -> np.ndarray:
    """δ, which adds `lacking` to the `totals`. They are met by block elimination."""
    solve = jacobian.scaled(sizes).resolvent(shift * jacobian.rates)
    step, rows = solve(rate / sizes), totals * sizes
    if len(rows):
        responses = np.array([solve(jacobian.rates * row) for row in rows]).T
        step += responses @ np.linalg.solve(rows @ responses, lacking - rows @ step)
    return sizes * step


def conserved_totals(flow: Flow, *states: np.ndarray) -> np.ndarray:
    """The rows c with c·b = 0 at samples around all of `states`.

    Each is the flow's `volumes` times a constant for each variable.
    """
    generator, count = np.random.default_rng(0), flow.variables.max() + 1
    sums, magnitudes = [], []
    for state in states:
        sizes = flow.sizes(state, flow.jacobian(state))
        for _ in range(count + 2):
            change = _SPREAD * generator.random(count)[flow.variables]
            change += _SCATTER * generator.random(state.size)
            for side in (1, -1):  # One of them may leave the range in which the model is defined.
                if np.isfinite(rate := flow.rate(state + side * sizes * change)).all():
                    sums.append(np.bincount(flow.variables, flow.volumes * rate))
                    magnitudes.append(np.bincount(flow.variables, flow.volumes * np.abs(rate)))
    if len(sums) <= count:
        return np.zeros((0, len(flow.variables)))
    units = np.max(magnitudes, axis=0)
    units[units == 0] = 1.0
    _, values, directions = np.linalg.svd(sums / units, full_matrices=False)
    return (directions[values <= _CONSERVED] / units)[:, flow.variables] * flow.volumes


def _backward_error(flow: Flow, jacobian: Jacobian, state: np.ndarray, sizes: np.ndarray) -> float:
    """The greatest rate, as a fraction of the terms that cancel in its variable's rates."""
    rate = np.abs(flow.rate(state))
    terms = flow.largest(abs(jacobian.matrix) @ sizes + rate)
    return float(np.max(rate / np.where(terms == 0, 1.0, terms)))


def _damped(
    flow: Flow, state: np.ndarray, step: np.ndarray, sizes: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """Halve `step` until it lowers the rate, or is short."""
    before = np.linalg.norm(flow.rate(state) / terms)
    while True:
        after = np.linalg.norm(flow.rate(state + step) / terms)
        is_short = (np.abs(step) <= _SHORT_STEP * sizes).all()
        if after <= before or (is_short and np.isfinite(after)) or not step.any():
            return state + step
        step = step / 2


def _corrected(flow: Flow, state: np.ndarray, sizes: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return to the curve that a step along a weakly broken symmetry has left.

    Off it, the slope of the weak force is lost in that of the others. A shift of the residual's
    root holds the weak mode still, as in the method of Levenberg and Marquardt.
    """
    while True:
        jacobian, rate = flow.jacobian(state), flow.rate(state)
        terms = sizes * jacobian.rates
        residual = np.abs(rate / terms).max()
        if not _ROUND_OFF < residual < _SHORT_STEP**2:
            return state
        step = newton_step(jacobian, rate, sizes, totals, np.zeros(len(totals)), residual**0.5)
        if not np.abs(flow.rate(state + step) / terms).max() < residual / 2:
            return state
        state = state + step
