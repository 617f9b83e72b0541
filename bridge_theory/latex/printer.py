"""Expressions as LaTeX, in the compact notation of a paper: ∇, ∇·, Δ, ∂ₜ and U′.

On a line there are no vectors, and every derivative in space is a power of ∂ₓ. In a round
geometry Δ stays, and the divergence of a radial vector is written as ∂ᵣ(rᵃ v)/rᵃ.
"""

import sympy as sp

from bridge_theory.calculus.derivatives import Call, Operator, as_call, operands, rebuild, size
from bridge_theory.calculus.operators import Div, Laplacian, Named, Partial, Vector
from bridge_theory.latex.arithmetic import Arithmetic, is_reciprocal, is_sum
from bridge_theory.latex.layout import UNBROKEN, bracketed, delimited, width
from bridge_theory.latex.notation import Notation, subscripted
from bridge_theory.models.symbols import real

_MACROS = ("exp", "log", "sin", "cos", "tan", "cot", "sec", "csc", "sinh", "cosh", "tanh", "coth")
_NAMES = {"DiracDelta": r"\delta_{\mathrm{D}}", "Max": r"\max", "Min": r"\min"} | {
    name: rf"\operatorname{{{text}}}"
    for name, text in {"sign": "sgn", "Heaviside": "step"}.items()
    | {f"a{f}": f"arc{f}" for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}.items()
}
_RELATIONS = {"<": "<", "<=": r"\le", ">": ">", ">=": r"\ge", "==": "=", "!=": r"\ne"}


class Printer(Arithmetic):
    """Call it on an expression to get LaTeX in the given notation.

    No part that a line cannot break in is wider than `unbroken`, in points.
    """

    def __init__(self, notation: Notation, unbroken: float = UNBROKEN) -> None:
        super().__init__(notation, unbroken)
        self._done: dict[sp.Basic, str] = {}
        self._lowered: dict[sp.Basic, sp.Basic] = {}

    def __call__(self, expr: sp.Basic) -> str:
        expr = sp.sympify(expr, strict=True)
        if expr not in self._done:
            is_lowered = self.on_a_line or self.notation.geometry.is_round
            self._done[expr] = self._print(self._without_vectors(expr) if is_lowered else expr)
        return self._done[expr]

    def operand(self, expr: sp.Expr) -> str:
        """`expr` after a sign such as ∇, in brackets unless it is one factor."""
        if expr.is_Symbol or as_call(expr) or (isinstance(expr, Operator) and not expr.is_loose):
            return self(expr)
        return bracketed(self(expr))

    def summand(self, expr: sp.Expr) -> str:
        """`expr` after a sign such as ∫, in brackets if it is a sum or negative."""
        return bracketed(self(expr)) if is_sum(expr) or self(expr)[0] == "-" else self(expr)

    def enclosed(self, text: str, pair: str = "") -> str:
        """`text` in a `pair` of brackets, or in whichever pair suits it."""
        return delimited(pair[0], text, pair[1]) if pair else bracketed(text)

    def domain(self) -> str:
        """The letter of the domain."""
        return self.notation.own(r"\Omega")

    def element(self, across: str = "") -> str:
        """The element of volume, or of area on the wall `across` one coordinate."""
        axes = (name for name in self.notation.axes if name != across)
        steps = "".join(rf"\,\mathrm{{d}}{self.notation.glyph(name)}" for name in axes)
        return rf"\; {self.weight()}{steps}" if steps and self.weight() else steps

    def weight(self) -> str:
        """The factor that a round geometry puts in an integrand, or nothing."""
        if not self.notation.geometry.is_round:
            return ""
        return self(self.notation.geometry.weight(real(self.notation.axes[0])))

    def _without_vectors(self, expr: sp.Basic) -> sp.Basic:
        """`expr` as it is written on a line. What stands under a label is not printed."""
        if expr.is_Atom or isinstance(expr, Named):
            return expr
        if expr not in self._lowered:
            args = [self._without_vectors(arg) for arg in operands(expr)]
            found = expr.func(*args, evaluate=False) if expr.is_Relational else rebuild(expr, args)
            self._lowered[expr] = self._on_a_line(found) if isinstance(found, Operator) else found
        return self._lowered[expr]

    def _on_a_line(self, node: Operator) -> sp.Expr:
        x, angles, inner = real(self.notation.axes[0]), self.notation.geometry.angles, node.args[0]
        if angles and isinstance(node, Div):
            if isinstance(inner, Vector) and not any(inner.args[1:]):
                inner = inner.args[0]
            elif not self.on_a_line:
                return node
            number, rest = inner.as_coeff_Mul()
            return number * Partial(x**angles * rest, x) / x**angles
        is_kept = not self.on_a_line or (angles and isinstance(node, Laplacian))
        return node if is_kept else node.on_a_line(x)

    def _print(self, expr: sp.Basic) -> str:
        if expr.is_Symbol:
            return self.notation.glyph(expr.name)
        if expr.is_Add:
            return self.sum(expr)
        if expr.is_Mul or expr.is_Rational or expr.is_Float or is_reciprocal(expr):
            return self.product(expr)
        if expr.is_Pow:
            return self.power(expr.base, expr.exp)
        if isinstance(expr, Operator):
            return expr.latex(self)
        if call := as_call(expr):
            return self._call(call)
        if isinstance(expr, sp.core.relational.Relational):
            return f"{self(expr.lhs)} {_RELATIONS[expr.rel_op]} {self(expr.rhs)}"
        if isinstance(expr, sp.And) and (interval := self._interval(expr)):
            return interval
        if isinstance(expr, sp.And | sp.Or):
            word = "and" if isinstance(expr, sp.And) else "or"
            return rf" \;\text{{{word}}}\; ".join(sorted(map(self._clause, expr.args)))
        if isinstance(expr, sp.ITE | sp.Not):
            return self(sp.to_nnf(expr, simplify=False))
        if isinstance(expr, sp.Piecewise):
            return self._cases(expr)
        if expr.is_Function or isinstance(expr, sp.Max | sp.Min):
            return self._function(expr)
        return r"\mathrm{e}" if expr is sp.E else sp.latex(expr)

    def _partial(self, variable: sp.Expr) -> str:
        return rf"\partial_{{{self(variable)}}}"

    def _call(self, call: Call) -> str:
        name, glyph = call.function.__name__, self.notation.glyph(call.function.__name__)
        bare = name in self.notation.bare
        if len(call.orders) == 1 and not bare:
            (order,) = call.orders
            return self.applied(
                glyph + ("'" * order if order < 4 else f"^{{({order})}}"), call.arguments
            )
        if bare and len(call.arguments) == 1 and call.arguments[0].is_integer:
            return subscripted(glyph, self(call.arguments[0]))
        by_name = all(size(x) == 1 or as_call(x) for x in call.arguments)
        by_name &= len(set(call.arguments)) == len(call.arguments)
        signs = [
            _repeated(self._partial(argument if by_name else sp.Integer(slot + 1)), order) + " "
            for slot, (argument, order) in enumerate(zip(call.arguments, call.orders, strict=True))
            if order
        ]
        return "".join(signs) + (glyph if bare else self.applied(glyph, call.arguments))

    def _function(self, expr: sp.Expr) -> str:
        name, argument = type(expr).__name__, self(expr.args[0])
        if isinstance(expr, sp.Abs):
            return delimited(r"\lvert ", argument, r"\rvert")
        if isinstance(expr, sp.exp) and r"\frac" not in argument and width(argument) < 70:
            return rf"\mathrm{{e}}^{{{argument}}}"
        head = _NAMES.get(name, f"\\{name}" if name in _MACROS else rf"\operatorname{{{name}}}")
        if isinstance(expr, sp.DiracDelta) and len(expr.args) > 1:
            head += f"^{{({expr.args[1]})}}"
        single = isinstance(expr, sp.DiracDelta | sp.Heaviside)
        return self.applied(head, expr.args[:1] if single else expr.args)

    def _clause(self, expr: sp.Basic) -> str:
        """One side of an "and" or an "or", in brackets if it holds either word itself."""
        if expr.is_Relational or (isinstance(expr, sp.And) and self._interval(expr)):
            return self(expr)
        return bracketed(self(expr))

    def _interval(self, expr: sp.And) -> str:
        """a < x < b, if that is what two inequalities say."""
        if len(expr.args) == 2 and all(hasattr(arg, "lts") for arg in expr.args):
            for first, second in (expr.args, expr.args[::-1]):
                if first.gts == second.lts and not first.gts.is_number:
                    a, b = (r"\le" if "=" in each.rel_op else "<" for each in (first, second))
                    return f"{self(first.lts)} {a} {self(first.gts)} {b} {self(second.gts)}"
        return ""

    def _cases(self, expr: sp.Piecewise) -> str:
        if [value for value, _ in expr.args] == [1, 0] and expr.args[1].cond is sp.true:
            return self.applied(r"\mathbb{I}", [expr.args[0].cond])
        rows = [
            f"{self(value)} & " + (r"\text{otherwise}" if where is sp.true else self(where))
            for value, where in expr.args
        ]
        text = r"\begin{cases} " + r" \\ ".join(rows) + r" \end{cases}"
        if len(rows) <= 6 and width(text) < self.unbroken:
            return rf"{{\left({text}\right)}}"
        flat = [
            part for value, where in expr.args for part in (where, value) if part is not sp.true
        ]
        return self.applied(r"\operatorname{where}", flat)


def _repeated(sign: str, count: int) -> str:
    return sign if count == 1 else f"{sign}^{{{count}}}"
