"""Test a user's stochastic controller against exact feedback laws.

The controller is called again and again in one state. It passes once a confidence interval for its
mean lies inside the tolerance, and fails once that interval lies outside. So a controller cannot
pass by being noisy, and an unbiased one does not fail by chance.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import stats

from bridge_numerics.testing.cases import Case
from bridge_numerics.testing.drawing import Selection, chosen, for_all
from bridge_numerics.verification.verifier import checked_rtol
from bridge_theory.catalogue.solution import Range
from bridge_theory.errors import InputError

Controller = Callable[[Case, float, np.ndarray, np.random.Generator], Any]

_FIRST_CALLS = 8
# The chance that one interval misses the mean, if the controller's error is about normal.
_RISK = 1e-4
_PLACES = {"share": Range(0.0, 0.0, 0.8), "offset": Range(0.0, -1.0, 1.0)}


def check_controller(
    controller: Controller,
    problems: Selection = "landscape",
    *,
    examples: int = 10,
    rtol: float = 5e-2,
    most_calls: int = 1024,
) -> None:
    """Raise AssertionError unless the mean of `controller` is the optimal control.

    `controller`(case, t, x, generator) returns a control in the shape of x, and draws any noise
    from the NumPy `generator`. Its mean must be within `rtol` of the exact control, or of √(2D/T),
    the speed of the noise, where that is larger. A failure is shrunk as in `check_solver`.
    """
    __tracebackhide__ = True
    rtol = checked_rtol(rtol)
    if isinstance(most_calls, bool) or not isinstance(most_calls, int) or most_calls < _FIRST_CALLS:
        raise InputError(f"most_calls: {most_calls!r} is too few. Allow {_FIRST_CALLS} or more.")

    def holds(case: Case, place: Mapping[str, float]) -> None:
        t, x = place["share"] * case.problem.horizon, case.problem.initial + place["offset"]
        if fault := _fault(controller, case, t, x, rtol, most_calls):
            raise AssertionError(f"On {case!r} at t = {t:g} and x = {_shown(x)}, {fault}")

    for_all(chosen(problems, noisy=True), examples, holds, _PLACES)


def _fault(
    controller: Controller, case: Case, t: float, x: np.ndarray, rtol: float, most_calls: int
) -> str:
    exact, problem = case.feedback(t, x), case.problem
    tolerance = rtol * max(np.abs(exact).max(), np.sqrt(2 * problem.noise / problem.horizon))
    generator, calls = np.random.default_rng(0), _FIRST_CALLS
    controls: list[np.ndarray] = []
    while True:
        while len(controls) < calls:
            control = np.asarray(controller(case, t, x.copy(), generator), dtype=float)
            if control.size != x.size or not np.isfinite(control).all():
                return f"the control is {control}. It must be finite, and in the shape of x."
            controls.append(control.reshape(x.shape))
        mean, error = np.mean(controls, axis=0), np.std(controls, axis=0, ddof=1) / np.sqrt(calls)
        miss, margin = np.abs(mean - exact), stats.t.isf(_RISK / 2, calls - 1) * error
        if (miss + margin <= tolerance).all():
            return ""
        found = (
            f"{calls} calls give a mean control of {_shown(mean)} ± {_shown(error)}, "
            f"and the exact one is {_shown(exact)}."
        )
        if (miss - margin > tolerance).any():
            return f"{found} They differ by over {tolerance:.3g}."
        if calls >= most_calls:
            return (
                f"{found} That is too noisy to tell whether they are within {tolerance:.3g}. "
                "Sample more paths in each call, or raise most_calls or rtol."
            )
        calls = min(2 * calls, most_calls)


def _shown(values: np.ndarray) -> str:
    return ", ".join(f"{value:.4g}" for value in values)
