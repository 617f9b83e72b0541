"""A SymPy expression as the text of a problem file: the inverse of `expressions.parse`."""

from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.str import StrPrinter

from bridge_theory.calculus import operators
from bridge_theory.calculus.typed.nodes import FieldValue, IdentityTensor, SquaredNorm, Stack, Typed
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.errors import InputError
from bridge_theory.models.symbols import name_of
from bridge_theory.reading.functions import PARTS, UNARY

_CALLS = {
    **{
        getattr(sp, name): name
        for name in (*UNARY, "atan2", "Max", "Min", *PARTS)
        if hasattr(sp, name)
    },
    sp.log: "log",
    **{kind: keyword for keyword, kind in operators.KEYWORDS.items()},
    operators.Vector: Stack.keyword,
}
_ARITHMETIC = (sp.Add, sp.Mul, sp.Pow, sp.Rational, sp.Lt, sp.Le, sp.Gt, sp.Ge)


def formula(expr: sp.Basic) -> str:
    """Text that the parser reads back as `expr`. What it would not is refused."""
    return _Printer().doprint(expr)


def components_or_whole(vector: sp.Expr, coordinates: Sequence[sp.Symbol]) -> Any:
    """A vector as a file states it: one expression in grad() if it is one, or its components."""
    if vector != 0 and not vector.has(operators.Vector):
        return vector
    space = VectorCalculus(tuple(coordinates))
    return [space.along(vector, axis) for axis in range(len(coordinates))]


class _Printer(StrPrinter):
    printmethod = None  # No object may print itself.

    def _print(self, expr: Any, **settings: Any) -> str:
        if isinstance(expr, sp.Symbol | AppliedUndef):
            return self._name(expr)
        if isinstance(expr, sp.Float):
            return repr(float(expr))
        if expr is sp.I:
            return "1j"  # The name I may be a parameter's.
        if isinstance(expr, FieldValue | IdentityTensor):
            return str(expr)
        if isinstance(expr, SquaredNorm):
            return f"({self._call('Abs', expr.args)}**2)"
        if isinstance(expr, Typed):
            return self._call(expr.keyword, expr.args)
        if expr is sp.E:
            return "exp(1)"
        if expr is sp.pi or expr is sp.true or isinstance(expr, _ARITHMETIC):
            return super()._print(expr, **settings)
        if isinstance(expr, sp.NumberSymbol):
            return repr(float(expr))
        if isinstance(expr, sp.Heaviside):
            if expr.args[1] == sp.S.Half:
                return self._call("Heaviside", expr.args[:1])
            return self._print(expr.rewrite(sp.Piecewise))
        if isinstance(expr, sp.Piecewise):
            return f"Piecewise({', '.join(self._call('', piece.args) for piece in expr.args)})"
        if isinstance(expr, sp.And | sp.Or):
            sign = " & " if isinstance(expr, sp.And) else " | "
            return sign.join(self._call("", [part]) for part in expr.args)
        if isinstance(expr, sp.Derivative):
            return self._call("diff", [expr.expr, *expr.variables])
        if type(expr) in _CALLS:
            return self._call(_CALLS[type(expr)], expr.args)
        raise InputError(
            f"holds {type(expr).__name__}, which a problem cannot. Write it in elementary "
            "functions and the comparisons <, <=, > and >=, with finite constants."
        )

    def _call(self, name: str, arguments: Sequence[sp.Basic]) -> str:
        return f"{name}({', '.join(map(self._print, arguments))})"

    def _name(self, expr: sp.Expr) -> str:
        name = name_of(expr)
        if not name.isidentifier() or name == "pi" or isinstance(expr, sp.Dummy):
            raise InputError(
                f"{name!r} cannot name a symbol. Use letters, digits and underscores, as in "
                "Symbol('phi_0'), and sympy.pi for π."
            )
        if not all(x.is_Symbol for x in expr.args) or len(set(expr.args)) < len(expr.args):
            raise InputError(
                f"holds {expr}. An abstract function can be derived but not solved, so write it "
                "out. A field takes t and the coordinates as its arguments."
            )
        return name
