"""One autonomous coordinate, ẋ = b(x) − g(x) p, solved by its first integral.

H = b p − g p²/2 + L is constant, so ẋ² = b² + 2g (L − H). If L ≥ 0 and H < 0, every path from the
start to y costs at least H T + ∫ (|ẋ| − b sgn ẋ)/g |dx| over the way there. The monotone path that
takes the time T meets that bound, so it is the global optimum.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from bridge_theory.analysis.common import BOUNDED, TIMED, TOO_LONG, Study
from bridge_theory.analysis.conditions import Conditions, is_never_negative, sufficient
from bridge_theory.analysis.digits import NoClosedFormError, number
from bridge_theory.analysis.modes import end_states, terminal_weight
from bridge_theory.calculus.derivatives import derivative, size, substitute
from bridge_theory.calculus.tidy import tidy
from bridge_theory.models.symbols import TIME

_SMOOTH = (sp.exp, sp.sin, sp.cos, sp.sinh, sp.cosh, sp.tanh, sp.atan)
_LEVELS = (-25.0, 25.0)  # The range of log(−H) that is searched, about that of free motion.
_LONGEST_MODEL = 300  # Nodes.
_WAITS = "the optimum waits or turns round"
_ENDS = 2001  # Trial end points for a soft target.


def is_smooth(expr: sp.Expr) -> bool:
    """Whether a formula is provably analytic for all real values of its symbols."""
    roots = [x for x in expr.atoms(sp.Pow) if not (x.exp.is_Integer and x.exp > 0)]
    calls = [x for x in expr.atoms(sp.Function, sp.Max, sp.Min) if not isinstance(x, _SMOOTH)]
    return not calls and all(x.base.is_positive for x in roots)


def smoothness(expr: sp.Basic, study: Study) -> Conditions:
    """Conditions under which `expr` is analytic in the coordinates."""
    nodes = expr.atoms(sp.Pow, sp.Function, sp.Max, sp.Min)
    varying = sp.Tuple(*sp.ordered(x for x in nodes if x.has(*study.system.unknowns)))
    constants = {x: sp.Dummy(real=True) for x in nodes if x not in varying and not is_smooth(x)}
    reason = "the model was not shown to be smooth"
    if constants and is_smooth(varying.xreplace(constants)):
        return []
    return sufficient(is_smooth, varying, study.numbers, reason)


class Solved(NamedTuple):
    """The value of H, the final state and the least cost."""

    level: float
    end: float
    cost: float


class FirstIntegral:
    """The parts of H, and the quadratures in them. Under `conditions`, g > 0 and L ≥ 0."""

    def __init__(self, study: Study) -> None:
        self.study, system = study, study.system
        if len(system.unknowns) > 1:
            raise NoClosedFormError("there is more than one coordinate")
        if study.is_bounded:
            raise NoClosedFormError(BOUNDED)
        (self.x,), (p,) = system.unknowns, system.costates
        (self.start,), (target,) = end_states(study, {})
        self.target: sp.Expr = target
        whole = system.space.explicit(system.hamiltonian[0].right)
        self.running, self.drift, gain = (
            tidy(substitute(derivative(whole, *[p] * n), {p: sp.S.Zero})) for n in range(3)
        )
        self.gain, self.weight = -gain, terminal_weight(study)
        parts = [substitute(y, study.numbers) for y in (self.drift, self.gain, self.running)]
        if self.target is None or study.model.terminal_cost not in (None, 0):
            raise NoClosedFormError("it needs a target, and no other terminal cost")
        if size(whole) > _LONGEST_MODEL:
            raise NoClosedFormError(TOO_LONG)
        if whole.has(TIME):
            raise NoClosedFormError(TIMED)
        if sp.Tuple(*parts).free_symbols - {self.x}:
            raise NoClosedFormError("a parameter or a function has no stated value")
        numbers = study.numbers
        self.conditions: Conditions = [
            *study.positive_weights,
            *smoothness(sp.Tuple(self.drift, self.gain, self.running), study),
            *sufficient(
                lambda x: x.is_positive, self.gain, numbers, "the control's gain may vanish"
            ),
            *sufficient(
                is_never_negative, self.running, numbers, "the running cost may be negative"
            ),
        ]
        self._parts = sp.lambdify(self.x, parts)
        self._start, self._target = (
            float(number(y, study.numbers)) for y in (self.start, self.target)
        )
        self._distance = abs(self._target - self._start)

    def speed(self, level: sp.Expr) -> sp.Expr:
        """|ẋ|."""
        return sp.sqrt(self.drift**2 + 2 * self.gain * (self.running - level))

    @cached_property
    def direction(self) -> int:
        """The sign of ẋ."""
        return 1 if self._target > self._start else -1

    def motion(self, x: np.ndarray | float, level: float) -> tuple[np.ndarray, np.ndarray]:
        """ẋ and p."""
        drift, gain, running, _ = np.broadcast_arrays(*self._parts(x), x)
        velocity = self.direction * np.sqrt(drift**2 + 2 * gain * (running - level))
        return velocity, (drift - velocity) / gain

    @cached_property
    def solved(self) -> Solved:
        """Find H from the horizon. There is no such H if the optimum waits or turns round."""
        from scipy import integrate, optimize

        horizon = float(number(self.study.horizon, self.study.numbers))

        def over(integrand: Callable[[float], np.ndarray], end: float) -> float:
            found = integrate.quad(
                integrand, self._start, end, epsabs=0, epsrel=1e-11, limit=200, full_output=True
            )
            if not found[1] <= 1e-9 * abs(found[0]):
                raise NoClosedFormError("the integrals did not converge")
            return found[0]

        def late(exponent: float) -> float:
            level = -np.exp(exponent)
            return over(lambda x: 1 / self.motion(x, level)[0], self._end(level)) - horizon

        if self._distance == 0:
            raise NoClosedFormError(_WAITS)
        with np.errstate(all="ignore"):
            gain = float(self._parts((self._start + self._target) / 2)[1])
            free = np.log(self._distance**2 / (2 * gain * horizon**2))
            levels = free + np.arange(_LEVELS[1], _LEVELS[0] - 1, -2.5)
            low = next((x for x in levels if late(x) > 0), levels[0])
            if low == levels[0]:
                raise NoClosedFormError(_WAITS)
            exponent = optimize.brentq(late, low, low + 2.5, xtol=1e-13)
            level = -np.exp(exponent)
            end = self._end(level)
            if not abs(late(exponent)) < 1e-8 * horizon or end == self._start:
                raise NoClosedFormError("the best final state jumps at this horizon")
            cost = level * horizon - over(lambda x: self.motion(x, level)[1], end)
        return Solved(level, end, cost + float(self.weight or 0) * (end - self._target) ** 2 / 2)

    def path(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and p at the `times`."""
        from scipy import integrate

        level, horizon = self.solved.level, float(self.study.numbers[self.study.horizon])
        found = integrate.solve_ivp(
            lambda _, x: self.motion(x, level)[0],
            (0, horizon),
            [self._start],
            "DOP853",
            dense_output=True,
            rtol=1e-13,
            atol=1e-14 * self._distance,
        )
        x = found.sol(times)[0]
        return x, self.motion(x, level)[1]

    def _end(self, level: float) -> float:
        """Where the bound plus the terminal cost is least. Both grow beyond the two end states."""
        from scipy import integrate, optimize

        if self.weight is None:
            return self._target

        def slope(y: np.ndarray | float) -> np.ndarray:
            return float(self.weight or 0) * (y - self._target) - self.motion(y, level)[1]

        ends = np.linspace(self._start, self._target, _ENDS)
        best = int(np.argmin(integrate.cumulative_trapezoid(slope(ends), ends, initial=0)))
        low, high = ends[max(best - 1, 0)], ends[min(best + 1, _ENDS - 1)]
        return (
            optimize.brentq(slope, low, high, xtol=1e-15 * self._distance)
            if slope(low) * slope(high) < 0
            else ends[best]
        )
