"""Expressions as LaTeX, in the compact notation of a paper: ∇, ∇·, Δ, ∂ₜ and U′.

Nothing wide is put inside braces, where a line cannot break: a long denominator becomes a
negative power, and a long exponent or root goes into brackets.
"""

import re
from decimal import Context, Decimal

import sympy as sp

from bridge_theory.calculus.derivatives import Call, Operator, as_call, size
from bridge_theory.calculus.operators import (
    Div,
    Dot,
    Grad,
    Laplacian,
    Named,
    Partial,
    Total,
    Vector,
    is_vector,
)
from bridge_theory.latex.layout import width
from bridge_theory.latex.notation import Notation, subscripted

_UNBROKEN = 170.0  # The widest fraction, root or case, in points.
_SPACED = (4, 5, 6, 7, 8)  # The ranks of factor that a thin space precedes.
_NAMES = {"DiracDelta": r"\delta_{\mathrm{D}}", "Max": r"\max", "Min": r"\min"} | {
    name: rf"\operatorname{{{text}}}"
    for name, text in {"sign": "sgn", "Heaviside": "step"}.items()
    | {f"a{f}": f"arc{f}" for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}.items()
}
_RELATIONS = {"<": "<", "<=": r"\le", ">": ">", ">=": r"\ge", "==": "=", "!=": r"\ne"}


def bracketed(text: str) -> str:
    """`text` in brackets of a fixed size that suits it. Nested brackets alternate in shape."""
    left, right = "[]" if "(" in text and "[" not in text else "()"
    return _delimited(left, text, right)


class Printer:
    """Call it on an expression to get LaTeX in the given notation."""

    def __init__(self, notation: Notation) -> None:
        self.notation = notation
        self._done: dict[sp.Basic, str] = {}

    def __call__(self, expr: sp.Basic) -> str:
        expr = sp.sympify(expr, strict=True)
        if expr not in self._done:
            self._done[expr] = self._print(expr)
        return self._done[expr]

    def _print(self, expr: sp.Basic) -> str:
        if expr.is_Symbol:
            return self.notation.glyph(expr.name)
        if expr.is_Add:
            return self._sum(expr)
        if expr.is_Mul or expr.is_Rational or expr.is_Float or _is_reciprocal(expr):
            return self._product(expr)
        if expr.is_Pow:
            return self._power(expr.base, expr.exp)
        if isinstance(expr, Operator):
            return self._operator(expr)
        if call := as_call(expr):
            return self._call(call)
        if isinstance(expr, sp.core.relational.Relational):
            return f"{self(expr.lhs)} {_RELATIONS[expr.rel_op]} {self(expr.rhs)}"
        if isinstance(expr, sp.And | sp.Or):
            joint = r" \wedge " if isinstance(expr, sp.And) else r" \vee "
            return joint.join(sorted(bracketed(self(arg)) for arg in expr.args))
        if isinstance(expr, sp.Piecewise):
            return self._cases(expr)
        if expr.is_Function:
            return self._function(expr)
        return r"\mathrm{e}" if expr is sp.E else sp.latex(expr)

    def _sum(self, expr: sp.Expr) -> str:
        terms = [self(term) for term in sorted(expr.args, key=self._term_order)]
        positive = [index for index, text in enumerate(terms) if text[0] != "-"]
        if positive and not expr.has(Operator):
            terms.insert(0, terms.pop(positive[0]))
        return terms[0] + "".join(f" - {x[1:]}" if x[0] == "-" else f" + {x}" for x in terms[1:])

    def _term_order(self, term: sp.Expr) -> tuple[object, ...]:
        """Time derivatives first and control terms last; between them, by falling degree."""
        text = self(term)
        powers = [factor.as_base_exp() for factor in sp.Mul.make_args(term)]
        degree = sum(n for base, n in powers if n.is_Integer and not base.is_number)
        operators = len(re.findall(r"\\nabla|\\Delta|\\partial|\\sum|\\int", text))
        late = r"\gamma_{u}" in text, r"\gamma_{v}" in text
        letters = re.sub(r"\\frac|[^A-Za-z_]|(?<![_{,\d])\d+", "", text), text.lstrip("-")
        timed = text.lstrip("-").startswith(r"\partial_{t}")
        return not timed, r"\sum" in text, late[::-1], operators, -degree, letters

    def _product(self, expr: sp.Expr) -> str:
        number, rest = expr.as_coeff_Mul()
        top, bottom = _fraction(abs(number))
        ordered, trailing = rest.args_cnc()
        number, ordered = _fewest_signs(number, [x for x in ordered if x != 1])
        ordered.sort(key=self._factor_order)
        below = [1 / x for x in ordered if _is_reciprocal(x)]
        above = [x for x in ordered if not _is_reciprocal(x)] + trailing
        lower = self(below[0]) if len(below) == 1 and not bottom else self._joined(bottom, below)
        sign = "-" if number < 0 else ""
        if not lower:
            return sign + (self._joined(top, above) or "1")
        if width(lower) > _UNBROKEN:
            front = (
                self._product(sp.Mul(abs(number), *above, evaluate=False))
                if above
                else self(abs(number))
            )
            inverses = [self._power(x.as_base_exp()[0], -x.as_base_exp()[1]) for x in below]
            return sign + r"\, ".join(([] if front == "1" else [front]) + inverses)
        count = self._numerator_count(above, bool(below))
        alone = count == 1 and not top
        upper = self(above[0]) if alone else self._joined(top, above[:count]) or "1"
        return sign + self._joined(rf"\frac{{{upper}}}{{{lower}}}", above[count:])

    def _numerator_count(self, factors: list[sp.Expr], symbolic: bool) -> int:
        """How many leading factors stand over the bar: plain ones, or a short formula whole."""
        texts = [self(factor) for factor in factors]
        whole = " ".join(texts)
        tall = re.search(r"\\(frac|exp|nabla|Delta|partial|sum|int|begin|mathbf)", whole)
        if symbolic and not tall and width(whole) < 0.7 * _UNBROKEN:
            return len(factors)
        count = 0
        while count < min(len(factors), 6) and self._factor_order(factors[count])[0] <= 2:
            count += 1
        return count if width(" ".join(texts[:count])) < _UNBROKEN else 0

    def _factor_order(self, factor: sp.Expr) -> tuple[float, bool, str]:
        """Constants, fields, brackets, functions, costates, and last what an operator acts on."""
        base, text = (
            factor.base if factor.is_Pow else factor,
            self(factor.base if factor.is_Pow else factor),
        )
        call = as_call(base)
        if isinstance(base, Total) or not base.is_commutative:
            rank = 8.0
        elif is_vector(base):
            rank = 7
        elif re.search(r"\\(nabla|Delta|partial|mathbf|frac\{\\delta )", text):
            rank = 5 if base.is_Add else 6
        elif base.is_Atom:
            rank = 0 if base.is_number else 1
        elif isinstance(base, Named) or (call and call.function.__name__ in self.notation.bare):
            rank = 2
        else:
            rank = 3 if base.is_Add else 4
        if rank <= 2 and re.match(r"(\\tilde\{)?(\\Lambda|\\dot|p\}?_)", text):
            rank = 4.5
        return rank, not text.startswith("\\"), text

    def _joined(self, front: str, factors: list[sp.Expr]) -> str:
        """Thin spaces part the larger factors, and are where a product may break."""
        text, run = front, 0.0
        for factor in factors:
            part = bracketed(self(factor)) if factor.is_Add else self(factor)
            run += width(part)
            if text and part[0].isdigit():
                text += r" \cdot "
            elif text and (
                run > 50 or self._factor_order(factor)[0] in _SPACED or "mathit" in part
            ):
                text, run = text + r"\, ", 0.0
            elif text:
                text += " "
            text += part
        return text

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> str:
        if isinstance(base, Dot) and base.args[0] == base.args[1]:
            text, exponent = _delimited(r"\lVert ", self(base.args[0]), r"\rVert"), 2 * exponent
            if exponent == 1:
                return text
        elif exponent == sp.S.Half and width(self(base)) < _UNBROKEN:
            return rf"\sqrt{{{self(base)}}}"
        else:
            text = self(base)
            simple = base.is_Symbol or isinstance(base, Named | sp.Abs) or as_call(base)
            if not (simple or text.isdigit() or base is sp.pi) or re.search(
                r"\^|\\partial|\\frac|\\nabla", "" if isinstance(base, sp.Abs) else text
            ):
                text = bracketed(text)
        raised = str(exponent) if exponent.is_Rational and exponent.q < 100 else self(exponent)
        if width(raised) > 0.5 * _UNBROKEN:
            return self._applied(r"\operatorname{pow}", [base, exponent])
        return f"{text}^{{{raised}}}"

    def _operator(self, expr: Operator) -> str:
        if isinstance(expr, Named):
            return expr.label
        if isinstance(expr, Total):
            body = self(expr.args[1])
            body = bracketed(body) if expr.args[1].is_Add or body[0] == "-" else body
            return f"{expr.args[0].name} {body}{expr.args[2].name}"
        if isinstance(expr, Vector):
            return self._applied("", expr.args)
        if isinstance(expr, Dot):
            if expr.args[0] == expr.args[1]:
                return self._power(expr, sp.S.One)
            sides = sorted(map(self._operand, expr.args), key=lambda x: (r"\Lambda" not in x, x))
            return r" \cdot ".join(sides)
        inner, count = expr.args[0], 1
        while type(inner) is type(expr) and inner.args[1:] == expr.args[1:]:
            inner, count = inner.args[0], count + 1
        signs = {Grad: r"\nabla", Div: r"\nabla\cdot", Laplacian: r"\Delta"}
        sign = self._partial(expr.args[1]) if isinstance(expr, Partial) else signs[type(expr)]
        return f"{_repeated(sign, count)} {self._operand(inner)}"

    def _operand(self, expr: sp.Expr) -> str:
        simple = expr.is_Symbol or as_call(expr) or isinstance(expr, Operator)
        return self(expr) if simple and not isinstance(expr, Dot) else bracketed(self(expr))

    def _partial(self, variable: sp.Expr) -> str:
        return rf"\partial_{{{self(variable)}}}"

    def _call(self, call: Call) -> str:
        name, glyph = call.function.__name__, self.notation.glyph(call.function.__name__)
        bare = name in self.notation.bare
        if len(call.orders) == 1 and not bare:
            (order,) = call.orders
            return self._applied(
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
        return "".join(signs) + (glyph if bare else self._applied(glyph, call.arguments))

    def _function(self, expr: sp.Expr) -> str:
        name, argument = type(expr).__name__, self(expr.args[0])
        if isinstance(expr, sp.Abs):
            return _delimited(r"\lvert ", argument, r"\rvert")
        if isinstance(expr, sp.exp) and r"\frac" not in argument and width(argument) < 70:
            return rf"\mathrm{{e}}^{{{argument}}}"
        head = _NAMES.get(name, r"\exp" if name == "exp" else rf"\operatorname{{{name}}}")
        if isinstance(expr, sp.DiracDelta) and len(expr.args) > 1:
            head += f"^{{({expr.args[1]})}}"
        single = isinstance(expr, sp.DiracDelta | sp.Heaviside)
        return self._applied(head, expr.args[:1] if single else expr.args)

    def _applied(self, head: str, arguments: "tuple[sp.Basic, ...] | list[sp.Basic]") -> str:
        return head + _delimited("(", ", ".join(map(self, arguments)), ")")

    def _cases(self, expr: sp.Piecewise) -> str:
        rows = [
            f"{self(value)} & " + (r"\text{otherwise}" if where is sp.true else self(where))
            for value, where in expr.args
        ]
        text = r"\begin{cases} " + r" \\ ".join(rows) + r" \end{cases}"
        if len(rows) <= 6 and width(text) < _UNBROKEN:
            return f"{{{text}}}"
        flat = [
            part for value, where in expr.args for part in (where, value) if part is not sp.true
        ]
        return self._applied(r"\operatorname{where}", flat)


def _is_reciprocal(expr: sp.Basic) -> bool:
    return bool(expr.is_Pow and expr.is_commutative and expr.exp.is_Number and expr.exp < 0)


def _fewest_signs(number: sp.Number, factors: list[sp.Expr]) -> tuple[sp.Number, list[sp.Expr]]:
    """Turn brackets round where that saves a minus sign: −(1 − φ²) becomes φ² − 1."""
    for index, factor in enumerate(factors):
        if factor.is_Add and not factor.has(Operator):
            excess = sum(1 if term.as_coeff_Mul()[0] < 0 else -1 for term in factor.args)
            if excess > 0 or (excess == 0 and number < 0):
                number, factors[index] = -number, -factor
    return number, factors


def _repeated(sign: str, count: int) -> str:
    return sign if count == 1 else f"{sign}^{{{count}}}"


def _delimited(left: str, text: str, right: str) -> str:
    tall = re.search(r"\\(frac|sum|int|begin)", text)
    scale = "bigg" if tall else "big" if re.search(r"[(\[]|\\lVert", text) else ""
    return rf"\{scale}l{left}{text}\{scale}r{right}" if scale else f"{left}{text}{right}"


def _fraction(number: sp.Number) -> tuple[str, str]:
    """A magnitude's numerator and denominator, with "" for 1. Long ones become decimals."""
    if number.is_Rational:
        decimal = number.q > 64 and 10**30 % number.q == 0
        if not decimal and max(number.p, number.q) < 10**9:
            return "" if number.p == 1 else str(number.p), "" if number.q == 1 else str(number.q)
    value = Context(prec=15).normalize(Decimal(str(sp.Float(number, 20))))
    if -4 <= value.adjusted() < 9:
        return f"{value:f}", ""
    digits, _, exponent = f"{value:e}".partition("e")
    return ("" if digits == "1" else rf"{digits} \times ") + f"10^{{{int(exponent)}}}", ""
