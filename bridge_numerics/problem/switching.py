"""The times at which a model's forcing changes abruptly, read from its expressions.

A method that only samples the model can step over a short dose or a narrow pulse. The arguments
of the functions that make one vary slowly, so their zeros and extrema show where to look.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_numerics.lambdify import lambdify
from bridge_numerics.problem.problem import Problem, holds_time, stated_expressions
from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.models import Model
from bridge_theory.models.symbols import TIME

_SAMPLES, _BISECTIONS = 2**14, 64
# As shares of the horizon: the widest pulse that is narrow, and the least gap between two times.
_NARROW, _SAME = 1 / 32, 1e-13
_DISTANCES = 2.0 ** np.arange(-42, 0.1, 0.25)
# In half-widths from its centre, the times that confine a pulse, and those that resolve it.
_FLANKS = np.array([-64, -16, -4, -1, 0, 1, 4, 16, 64])
_GRADED = np.sinh(np.linspace(-7, 7, 141))


class Pulse(NamedTuple):
    """A smooth pulse or front. Half of its change lies within `width` of its `centre`."""

    centre: float
    width: float


def switching_times(problem: Problem) -> np.ndarray:
    """The sorted times in (0, T) at which an expression jumps or has a corner, or data a knot."""
    zeros = {zero for expr in _timed(problem.model) for zero in switches(expr)}
    found = [_zeros(problem, zero) for zero in zeros if _of_time_alone(problem, zero)]
    for name, values in problem.data.items():
        found.append(problem.data_times.get(name, np.linspace(0, problem.horizon, len(values))))
    return _distinct(problem, np.concatenate([[], *found]))


def pulses(problem: Problem) -> list[Pulse]:
    """The smooth pulses and fronts in time that are narrower than T/32, in order."""
    shapes = {shape for expr in _timed(problem.model) for shape in _shapes(problem, expr)}
    found = sorted(
        (pulse for shape in shapes for pulse in _pulses_of(problem, shape)), key=lambda p: p.width
    )
    kept: list[Pulse] = []
    for pulse in found:
        if not any(abs(pulse.centre - p.centre) < p.width > pulse.width / 4 for p in kept):
            kept.append(pulse)
    return sorted(kept)


def breakpoints(problem: Problem, adaptive: bool = True) -> np.ndarray:
    """The times in (0, T) at which an integrator must stop, so as to miss nothing.

    One that is not `adaptive` gets enough of them to integrate each pulse by the trapezoid rule.
    """
    if not (problem.data or _timed(problem.model)):
        return np.zeros(0)
    offsets = _FLANKS if adaptive else _GRADED
    flanks = [centre + width * offsets for centre, width in pulses(problem)]
    return _distinct(problem, np.concatenate([switching_times(problem), *flanks]))


@lru_cache(maxsize=64)
def _timed(model: Model) -> list[sp.Expr]:
    """The expressions that act before T and hold the time, with the fields as plain symbols."""
    exprs = stated_expressions(model, without="terminal_cost")
    unknowns = {node: sp.Dummy(real=True) for node in sp.Tuple(*exprs).atoms(AppliedUndef)}
    return [substitute(expr, unknowns) for expr in exprs if holds_time(expr)]


def _of_time_alone(problem: Problem, expr: sp.Basic) -> bool:
    return expr.free_symbols - set(problem.parameter_symbols) == {TIME}


def switches(expr: sp.Expr) -> set[sp.Expr]:
    """The functions at whose zeros `expr` changes from one formula to another."""
    zeros = {step.args[0] for step in expr.atoms(sp.Heaviside, sp.sign, sp.Abs)}
    zeros |= {test.lhs - test.rhs for test in expr.atoms(sp.Rel)}
    for extremum in expr.atoms(sp.Max, sp.Min):
        zeros |= {a - b for a, b in combinations(extremum.args, 2)}
    return zeros


def _shapes(problem: Problem, expr: sp.Expr) -> Iterator[sp.Expr]:
    """The nonlinear functions of time alone in `expr`, and such factors of an exponential."""
    for node in expr.atoms(sp.Function, sp.Pow):
        if isinstance(node, sp.exp) and not _of_time_alone(problem, node):
            factor, terms = node.args[0].as_independent(TIME, as_Add=False)
            parts = (factor * term for term in sp.Add.make_args(terms))
            node = sp.exp(sp.Add(*(part for part in parts if _of_time_alone(problem, part))))
        if _of_time_alone(problem, node) and not isinstance(node, sp.sin | sp.cos | sp.Piecewise):
            yield node


def _pulses_of(problem: Problem, shape: sp.Expr) -> Iterator[Pulse]:
    horizon, value = problem.horizon, _function(problem, shape)
    inner = {node for arg in shape.args for node in arg.atoms(sp.Add, sp.Mul, sp.Function, sp.Pow)}
    marks = [_landmarks(problem, node) for node in inner if _of_time_alone(problem, node)]
    centres = np.unique(np.concatenate([[0.0, horizon], *marks]))
    times = np.clip(centres + horizon * np.outer([-1, 1], _DISTANCES)[..., None], 0, horizon)
    with np.errstate(all="ignore"):
        change = np.nan_to_num(np.abs(value(times) - value(centres)), posinf=0)
    whole = change.max(axis=1, keepdims=True)
    widths = _DISTANCES[np.argmax(change >= whole / 2, axis=1)]
    # A flank that only drifts by round-off is none, and nor is a jump.
    real = (whole[:, 0] > 1e-9 * np.abs(value(centres))) & (widths > _DISTANCES[0])
    real &= np.isfinite(value(times)).all(axis=1) & (
        np.abs(times[:, -1] - centres) > 4 * widths * horizon
    )
    for centre, width in zip(centres, np.where(real, widths, 1).min(axis=0), strict=True):
        if width < _NARROW:
            yield Pulse(float(centre), float(width * horizon))


def _landmarks(problem: Problem, expr: sp.Expr) -> np.ndarray:
    """The zeros and the extrema of a function of time."""
    return np.append(_zeros(problem, expr), _zeros(problem, derivative(expr, TIME), turns=False))


def _zeros(problem: Problem, expr: sp.Expr, turns: bool = True) -> np.ndarray:
    """Where `expr` changes sign in [0, T]. Two close zeros are told apart by the turn between."""
    value, times = _function(problem, expr), np.linspace(0, problem.horizon, _SAMPLES + 1)
    if turns:
        extrema = _zeros(problem, derivative(expr, TIME), turns=False)
        times = np.union1d(times, np.concatenate([extrema, *(
            _zeros(problem, zero) for zero in switches(expr) if zero.has(TIME)
        )]))  # fmt: skip
    signs = np.nan_to_num(np.sign(value(times)))
    times, signs = times[signs != 0], signs[signs != 0]
    crossed = np.flatnonzero(signs[1:] != signs[:-1])
    low, high = times[crossed], times[crossed + 1]
    for _ in range(_BISECTIONS if len(crossed) else 0):
        middle = (low + high) / 2
        before = np.sign(value(middle)) == signs[crossed]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return high


def _function(problem: Problem, expr: sp.Expr) -> Callable[[np.ndarray], np.ndarray]:
    formula = lambdify([expr], TIME, problem.parameter_symbols, backend="numpy")
    return np.errstate(all="ignore")(lambda t: formula(t, problem.parameter_values)[0])


def _distinct(problem: Problem, times: np.ndarray) -> np.ndarray:
    gap = _SAME * problem.horizon
    times = np.sort(times[(times > gap) & (times < problem.horizon - gap)])
    return times[np.diff(times, prepend=0.0) > gap]
