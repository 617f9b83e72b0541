"""The value of a formula: on NumPy's arrays, or with as many digits as its exponentials cancel.

Values are complex, as a root of a negative number is in SymPy. NaN stands for no value.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import mpmath
import numpy as np
import sympy as sp

from bridge_theory.calculus.operators import Named, Series, Total
from bridge_theory.checking.analyses.quadrature import integrated
from bridge_theory.checking.reference import Sample, UndecidedError, evaluate
from bridge_theory.checking.reference.lowering import Lowering
from bridge_theory.checking.reference.spaces import Space

# Digits for the cancellation of powers, as in a Gramian at a short horizon.
_DIGITS = 60
# Digits for each unit of an exponent: a determinant multiplies up to four exponentials.
_DIGITS_PER_UNIT = 4 / math.log(10)
# Beyond this exponent the digits would take too long.
_LARGEST_EXPONENT = 500
# Two sides of a relation are equal, and a number is real, to this fraction.
_EQUAL = 1e-11

_FUNCTIONS = ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan")
_RECIPROCALS = {"coth": "tanh", "csch": "sinh", "sech": "cosh", "cot": "tan", "sec": "cos"}
_PARTS: dict[type, Any] = {sp.Abs: np.abs, sp.re: np.real, sp.im: np.imag, sp.conjugate: np.conj}
_ORDERS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}


class Arrays:
    """Formulas in double precision, where each name in `values` has a number or an array."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.values = values
        self.shape = np.broadcast_shapes(*map(np.shape, values.values()))
        self._done: dict[sp.Basic, Any] = {}

    def __call__(self, expr: sp.Basic) -> Any:
        """The value of a formula, or the truth of a relation."""
        if expr not in self._done:
            self._done[expr] = self._value(expr)
        return self._done[expr]

    def _value(self, expr: Any) -> Any:
        name = type(expr).__name__
        if isinstance(expr, Named):
            return self(expr.args[1])
        if isinstance(expr, Series):
            return self(expr.args[0])
        if expr.is_Symbol:
            if expr.name not in self.values:
                raise UndecidedError(f"it holds {expr.name}, which has no value")
            return self._number(self.values[expr.name])
        if isinstance(expr, sp.logic.boolalg.Boolean):
            return self._truth(expr)
        if expr.is_Atom:
            return self._constant(expr)
        if expr.is_Add or expr.is_Mul:
            combine = operator.add if expr.is_Add else operator.mul
            return functools.reduce(combine, map(self, expr.args))
        if expr.is_Pow:
            exponent = int(expr.exp) if expr.exp.is_Integer else self(expr.exp)
            return (self(expr.base) + 0) ** exponent  # The sum turns −0 into 0, above the cut.
        if name in _FUNCTIONS:
            return self._function(name, self(expr.args[0]))
        if name in _RECIPROCALS:
            return 1 / self._function(_RECIPROCALS[name], self(expr.args[0]))
        return self._other(expr)

    def _number(self, value: Any) -> Any:
        return np.asarray(value, complex)

    def _constant(self, atom: sp.Expr) -> Any:
        return np.complex128(complex(atom))

    def _function(self, name: str, argument: Any) -> Any:
        return getattr(np, "arctan" if name == "atan" else name)(argument)

    def _truth(self, expr: Any) -> Any:
        if not expr.args:
            return np.bool_(bool(expr))
        parts = [self(arg) for arg in expr.args]
        if isinstance(expr, sp.And | sp.Or):
            combine = np.logical_and if isinstance(expr, sp.And) else np.logical_or
            return functools.reduce(combine, parts)
        if isinstance(expr, sp.Not):
            return np.logical_not(parts[0])
        if not expr.is_Relational:
            raise UndecidedError("it holds a condition that cannot be evaluated")
        left, right = (np.asarray(part, complex) for part in parts)
        gap, size = left - right, abs(left) + abs(right)
        if expr.rel_op in _ORDERS:
            return _ORDERS[expr.rel_op](left.real, right.real) & (abs(gap.imag) <= _EQUAL * size)
        return abs(gap) <= _EQUAL * size if expr.rel_op == "==" else abs(gap) > _EQUAL * size

    def _other(self, expr: Any) -> Any:
        if type(expr) in _PARTS:
            return _PARTS[type(expr)](self(expr.args[0])) + 0j
        if isinstance(expr, sp.Max | sp.Min):
            extreme: Any = np.maximum if isinstance(expr, sp.Max) else np.minimum
            return functools.reduce(extreme, map(self, expr.args))
        if isinstance(expr, sp.Piecewise):
            found: Any = np.complex128(math.nan)
            for value, where in reversed(expr.args):
                found = np.where(self(where), self(value), found)
            return found
        if isinstance(expr, Total):
            return self._integral(expr.args[1], expr.args[3:])
        if isinstance(expr, sp.Integral):
            return self._integral(expr.args[0], expr.args[1:])
        return self._interpreted(expr)

    def _interpreted(self, expr: sp.Expr) -> Any:
        """A special or an undefined function, which means what it does in the model."""

        def source(leaf: Any, *_: object) -> np.ndarray:
            value = self(sp.Symbol(leaf.detail)).real
            return np.broadcast_to(value, self.shape).reshape(1, 1, -1, 1)

        found = evaluate([Lowering(Space())(expr)], Sample(source))[0, :, 0]
        return np.broadcast_to(found, math.prod(self.shape)).reshape(self.shape) + 0j

    def _integral(self, body: sp.Expr, limits: Sequence[Any]) -> Any:
        if not limits:
            return self(body)
        if len(limits[-1]) != 3:
            raise UndecidedError("it holds an integral with no limits")
        variable, low, high = limits[-1]

        def integrand(fractions: np.ndarray) -> np.ndarray:
            s = fractions.reshape(-1, *[1] * len(self.shape))
            if high is sp.oo:
                places, slopes = self(low) + s / (1 - s), 1 / (1 - s) ** 2
            else:  # The places crowd towards both ends, where a root or a cone may stand.
                span = self(high) - self(low)
                places, slopes = self(low) + span * s**2 * (3 - 2 * s), span * 6 * s * (1 - s)
            inner = Arrays({**self.values, variable.name: places})
            return inner._integral(body, limits[:-1]) * slopes

        return integrated(integrand, np.linspace(0, 1, 3), self.shape)


class _Digits(Arrays):
    """The same on arrays of mpmath's numbers. An integral stays in double precision."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__(values)
        self.largest_exponent = 0.0
        self._doubles = Arrays(values)

    def _number(self, value: Any) -> Any:
        return _each(
            lambda x: mpmath.mpmathify(x if x.imag else x.real), np.asarray(value, complex)
        )

    def _constant(self, atom: Any) -> Any:
        if atom.is_Rational:
            return mpmath.mpf(atom.p) / atom.q
        return atom._to_mpmath(mpmath.mp.prec)

    def _function(self, name: str, argument: Any) -> Any:
        if name in ("exp", "sinh", "cosh", "tanh"):
            size = float(np.max(abs(np.asarray(argument, complex).real)))
            self.largest_exponent = max(self.largest_exponent, size)
            if not size <= _LARGEST_EXPONENT:
                raise OverflowError
        return _each(getattr(mpmath, name), argument)

    def _truth(self, expr: Any) -> Any:
        return self._doubles(expr)

    def _other(self, expr: Any) -> Any:
        if isinstance(expr, sp.Abs):
            return abs(self(expr.args[0]))
        if isinstance(expr, sp.Piecewise):
            for value, where in expr.args:
                if np.all(self(where)):
                    return self(value)
                if np.any(self(where)):
                    break
        return self._number(self._doubles(expr))


def _each(function: Callable[[Any], Any], values: Any) -> Any:
    return np.frompyfunc(function, 1, 1)(values)


def precisely(exprs: Sequence[sp.Expr], values: Mapping[str, Any]) -> np.ndarray:
    """Each formula to double precision, however its terms cancel, in the shape of the `values`."""
    digits, spare = _DIGITS, _DIGITS // 3
    while True:
        formulas = _Digits(values)
        blank = np.zeros((len(exprs), *formulas.shape), complex)
        try:
            with mpmath.workdps(digits):
                found = [np.asarray(formulas(expr), complex) + blank[0] for expr in exprs]
        except (ZeroDivisionError, OverflowError):
            return blank + math.nan
        needed = _DIGITS + int(_DIGITS_PER_UNIT * formulas.largest_exponent)
        if needed <= digits + spare:
            return np.array(found)
        digits = needed
