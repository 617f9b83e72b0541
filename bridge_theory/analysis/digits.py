"""Evaluate a closed form to enough digits, visiting each shared part once.

Growing and decaying exponentials cancel in these formulas, and a general formula may be 0/0 at the
stated values. So each is evaluated at two precisions, which must agree in every denominator too.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import mpmath
import sympy as sp

from bridge_theory.calculus.operators import Named, Total

_PRECISIONS = (40, 80, 240, 600, 1200)
_AGREEMENT = 1e-25
_QUADRATURE_DIGITS = 30
_UNRESOLVED = "the formula cannot be evaluated to enough digits at the stated values"
_FUNCTIONS: dict[str, Any] = {"Abs": abs, "Max": max, "Min": min} | {
    name: getattr(mpmath, name)
    for name in (
        *("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"),
        *("coth", "erf", "erfc", "sign"),
    )
}


class NoClosedFormError(ArithmeticError):
    """A formula's conditions do not hold, or the bounded search did not find one.

    The message says why, as a clause that a document can print.
    """


class _Evaluator:
    """Values at the working precision. `outer` holds those that are free of `variable`."""

    def __init__(
        self, values: Mapping[sp.Expr, Any], outer: "_Evaluator | None" = None, variable: Any = None
    ) -> None:
        self.values, self.outer, self.variable = values, outer, variable
        self.done: dict[sp.Expr, Any] = {}
        self.denominators: list[Any] = []
        self.largest = mpmath.mpf(1)
        self.holds: dict[tuple[sp.Basic, sp.Basic], bool] = outer.holds if outer else {}

    def at(self, variable: sp.Symbol, value: Any) -> "_Evaluator":
        return _Evaluator({variable: value}, self, variable)

    def __call__(self, node: sp.Expr) -> Any:
        if self.outer and not self._has(node):
            return self.outer(node)
        if node not in self.done:
            self.done[node] = self._compute(node)
        return self.done[node]

    def _has(self, node: sp.Basic) -> bool:
        key = node, self.variable
        if key not in self.holds:
            self.holds[key] = node == self.variable or any(map(self._has, node.args))
        return self.holds[key]

    def _compute(self, node: sp.Expr) -> Any:
        if node in self.values:
            value = self.values[node]
            return self(value) if isinstance(value, sp.Expr) else value
        if node.is_Atom and node.is_number and node.is_extended_real:
            return mpmath.mpf(node.evalf(mpmath.mp.dps))
        if node.is_Symbol or isinstance(node, sp.core.function.AppliedUndef):
            raise NoClosedFormError("a parameter or a function has no stated value")
        if isinstance(node, Named):
            return self(node.value)
        if isinstance(node, Total) and not node.args[1].has(Total):
            variable, *ends = node.args[3]
            with mpmath.workdps(_QUADRATURE_DIGITS):
                inner = _Evaluator({x: self(x) for x in node.free_symbols - {variable}})
                found, error = mpmath.quad(
                    lambda x: inner.at(variable, x)(node.args[1]),
                    list(map(inner, ends)),
                    error=True,
                )
            if error <= 1e-14 * abs(found):
                return found
        elif node.is_Add or node.is_Mul:
            return (mpmath.fsum if node.is_Add else mpmath.fprod)(map(self, node.args))
        elif node.is_Pow:
            base, power = map(self, node.args)
            if power < 0:
                self.denominators.append(base)
            if (base != 0 or power > 0) and (base >= 0 or node.exp.is_Integer):
                return base**power
        elif type(node).__name__ in _FUNCTIONS:
            found = _FUNCTIONS[type(node).__name__](*map(self, node.args))
            if isinstance(found, mpmath.mpf) and mpmath.isfinite(found):
                self.largest = max(self.largest, abs(found))
                return found
        raise NoClosedFormError("the formula is undefined at the stated values")


def number(expr: sp.Expr, values: Mapping[sp.Expr, sp.Expr]) -> sp.Expr:
    """`expr` to 25 digits. It must be real and finite, and a sum that keeps cancelling is zero."""
    return _converged(sp.sympify(expr, strict=True), values)[0]


def along(
    expr: sp.Expr,
    values: Mapping[sp.Expr, sp.Expr],
    variable: sp.Symbol,
    end: sp.Expr,
    points: Iterable[float],
) -> list[float]:
    """`expr` at the `points` between 0 and `end`, with the digits that it needs late on."""
    digits = max(_converged(expr, {**values, variable: x * end / 16})[1] for x in (1, 15))
    with mpmath.workdps(digits):
        constants = _Evaluator(values)
        return [float(constants.at(variable, mpmath.mpf(x))(expr)) for x in points]


def _converged(expr: sp.Expr, values: Mapping[sp.Expr, sp.Expr]) -> tuple[sp.Expr, int]:
    last: list[Any] = []
    for digits in _PRECISIONS:
        with mpmath.workdps(digits):
            evaluator = _Evaluator(values)
            try:
                found = [evaluator(expr), *evaluator.denominators]
                if evaluator.largest**2 > 10 ** (digits - 10):  # Small terms may be lost unseen.
                    raise NoClosedFormError(_UNRESOLVED)
            except NoClosedFormError:
                if digits == _PRECISIONS[-1]:
                    raise
                last = []
                continue
            agree = [abs(a - b) <= _AGREEMENT * abs(a) for a, b in zip(found, last, strict=False)]
            if agree and all(agree) and (found[0] != 0 or digits == _PRECISIONS[-1]):
                return sp.Float(found[0], 30) if found[0] else sp.S.Zero, digits
            if digits == _PRECISIONS[-1] and agree and all(agree[1:]) and abs(found[0]) < 1e-300:
                return sp.S.Zero, digits
        last = found
    raise NoClosedFormError(_UNRESOLVED)
