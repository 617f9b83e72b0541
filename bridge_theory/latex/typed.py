"""Typed expressions in the form that the printer takes: bold tensors, bars and moduli.

The result is only displayed. It treats every operand as real, so nothing may compute with it.
"""

from collections.abc import Callable
from functools import cache

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.symbol import Str

from bridge_theory.calculus import operators
from bridge_theory.calculus.derivatives import operands, rebuild
from bridge_theory.calculus.interface import Operator, Shape, Typesetter
from bridge_theory.calculus.operators import Dot, Vector, named
from bridge_theory.calculus.typed import nodes
from bridge_theory.calculus.typed.derived import Labelled, NoTypedFormError, SlopeProduct, is_leaf
from bridge_theory.calculus.typed.nodes import FieldValue, is_complex, rank
from bridge_theory.latex.layout import UNBROKEN, bracketed, delimited, width
from bridge_theory.latex.notation import barred, bold
from bridge_theory.latex.printer import Printer

IMAGINARY_UNIT = named(r"\mathrm{i}", sp.I)

_AS_FOR_SCALARS: dict[type, type[Operator]] = {
    nodes.Gradient: operators.Grad,
    nodes.Divergence: operators.Div,
    nodes.Laplace: operators.Laplacian,
    nodes.PartialDerivative: operators.Partial,
    nodes.Integrated: operators.DomainIntegral,
    nodes.Convolution: operators.Convolve,
}
_FUNCTIONS = {sp.re: "Re", sp.im: "Im", sp.arg: "arg", nodes.TraceOf: "tr", nodes.PlaneCurl: "curl"}
_SIGNS = {
    nodes.Contraction: r"\cdot",
    nodes.Inner: ":",
    nodes.Outer: r"\otimes",
    nodes.Cross: r"\times",
}
_IDLE_ON_A_LINE = (nodes.Transposed, nodes.TraceOf, nodes.Stack, nodes.Component)


class _Enclosed(Operator):
    """An operand between the LaTeX that stands before its brackets, and that after them."""

    is_enclosed = True

    def latex(self, tex: Typesetter) -> str:
        before, operand, after = self.args
        is_bare = after.name and isinstance(operand, operators.Named) and "^" not in operand.label
        text = tex(operand) if is_bare and "_" not in after.name else tex.enclosed(tex(operand))
        return before.name + text + after.name


class _Modulus(Operator):
    is_enclosed = True

    def latex(self, tex: Typesetter) -> str:
        return delimited(r"\lvert ", tex(self.args[0]), r"\rvert")


class ComplexSum(Operator):
    """a + ib, in that order."""

    is_loose = True
    has_terms = True

    def latex(self, tex: Typesetter) -> str:
        return " + ".join(tex(part) for part in self.args if part != 0).replace("+ -", "- ") or "0"


class _Product(Operator):
    """Two operands with a sign between them. A derivative would seem to act across the sign."""

    is_loose = True
    has_dot = True

    def latex(self, tex: Typesetter) -> str:
        first, sign, second = self.args
        left, right = tex.operand(first), tex.operand(second)
        are_slopes = isinstance(first, operators.Grad) and isinstance(second, operators.Grad)
        if isinstance(second, operators.Div | _Curl):
            right = tex.enclosed(tex(second))
        if isinstance(first, operators.Differential) and not are_slopes:
            left = tex.enclosed(tex(first))
        elif isinstance(first, _Product) and first.args[1] == sign == Str(r"\cdot"):
            left = tex(first)
        return f"{left} {sign.name} {right}"


class _Advection(Operator):
    """(v·∇)A."""

    is_loose = True

    def latex(self, tex: Typesetter) -> str:
        velocity, carried = map(tex.operand, self.args)
        return tex.enclosed(rf"{velocity} \cdot \nabla") + f" {carried}"


class _Curl(operators.Differential):
    is_loose = True

    def latex(self, tex: Typesetter) -> str:
        return rf"\nabla\times {tex.operand(self.args[0])}"


class _Matrix(Operator):
    """A tensor by its rows. One that is too wide for a line is a list of them."""

    def latex(self, tex: Typesetter) -> str:
        rows = [row.args or [0] * len(self.args) for row in self.args]
        body = r" \\ ".join(" & ".join(map(tex, row)) for row in rows)
        if width(body) < 2 * UNBROKEN and all(isinstance(x, Vector) or x == 0 for x in self.args):
            return rf"{{\left(\begin{{matrix}} {body} \end{{matrix}}\right)}}"
        return tex.applied(r"\operatorname{rows}", self.args)


# The same signs for a result that has a direction, and so stands last in a product.
_DIRECTED: dict[type[Operator], type[Operator]] = {
    kind: type(kind.__name__, (kind,), {"result_shape": Shape.VECTOR})
    for kind in (*_AS_FOR_SCALARS.values(), _Enclosed, _Product, _Advection, _Curl, _Matrix)
} | {Vector: Vector}


def _is_a_complex_sum(expr: sp.Expr) -> bool:
    """Whether it is a sum with an imaginary part, and with no field."""
    return expr.is_Add and expr.has(sp.I) and not expr.has(AppliedUndef, nodes.Typed)


def _turns(expr: sp.Expr) -> bool:
    """Whether it holds the change of a direction, which in a round domain is along the angles."""
    return rank(expr) > 1 or (isinstance(expr, nodes.Laplace) and rank(expr) == 1)


class Typeset:
    """Call it on a typed expression to get one that `tex` prints."""

    def __init__(self, tex: Printer) -> None:
        self.tex, self.notation = tex, tex.notation
        self._visit: Callable[[sp.Expr], sp.Expr] = cache(self._convert)

    def __call__(self, expr: sp.Expr) -> sp.Expr:
        return self._visit(sp.S(expr))

    def glyph(self, field: sp.Expr) -> str:
        """The LaTeX of a field or a label."""
        if isinstance(field, FieldValue):
            glyph = self.notation.glyph(field.name)
            return bold(glyph) if rank(field) else glyph
        return field.label if isinstance(field, Labelled) else self.tex(field)

    def _convert(self, expr: sp.Expr) -> sp.Expr:
        if self.tex.on_a_line and self.notation.geometry.is_round and _turns(expr):
            raise NoTypedFormError("on a radius alone, a vector is written as its one component")
        if expr is sp.I:
            return IMAGINARY_UNIT
        if isinstance(expr, FieldValue | Labelled):
            return self._letter(self.glyph(expr), rank(expr))
        if isinstance(expr, nodes.IdentityTensor):
            return sp.S.One if self.tex.on_a_line else self._letter(r"\mathbf{1}", 2)
        if is_leaf(expr):
            return expr
        if isinstance(expr, sp.conjugate):
            return self._letter(barred(self.glyph(expr.args[0])), rank(expr))
        base, exponent = expr.as_base_exp() if isinstance(expr, sp.Expr) else (expr, 1)
        if isinstance(base, nodes.SquaredNorm):
            return self._norm(base.args[0], self(exponent))
        if expr.is_Mul:
            return sp.Mul(*(x for factor in expr.args for x in self._factors(factor)))
        if _is_a_complex_sum(expr):
            imaginary, real = sp.sift(expr.args, lambda term: term.has(sp.I), binary=True)
            return ComplexSum(*(sp.Add(*map(self, terms)) for terms in (real, imaginary)))
        if expr.is_Pow and base.is_Pow and is_complex(base):  # √(z²) is not |z|.
            return _Enclosed(Str(""), self(base), Str("")) ** self(exponent)
        args = list(map(self, operands(expr)))
        if isinstance(expr, (nodes.Typed, *_FUNCTIONS)):
            return self._node(expr, args)
        return rebuild(expr, args)

    def _node(self, node: sp.Expr, args: list[sp.Expr]) -> sp.Expr:
        if self.tex.on_a_line and isinstance(node, (*_SIGNS, *_IDLE_ON_A_LINE)):
            return sp.Mul(*args) if type(node) in _SIGNS else args[0]
        kind, args = self._sign(node, args)
        return (_DIRECTED[kind] if rank(node) and not self.tex.on_a_line else kind)(*args)

    def _sign(self, node: sp.Expr, args: list[sp.Expr]) -> tuple[type[Operator], list[sp.Expr]]:
        """The operator that prints a node, and its arguments."""
        ranks = list(map(rank, node.args))
        for kind, name in _FUNCTIONS.items():
            if isinstance(node, kind):
                return _Enclosed, [Str(rf"\operatorname{{{name}}}"), args[0], Str("")]
        match node:
            case nodes.Contraction() if ranks == [1, 1]:
                slopes = sorted(args, key=lambda x: isinstance(x, operators.Grad))
                return _Product, [slopes[0], Str(r"\cdot"), slopes[1]]
            case nodes.Contraction(args=(_, nodes.Gradient() as slope)) if ranks[0] == 1:
                return _Advection, [args[0], self(slope.args[0])]
            case nodes.Inner() if ranks[0] > 2:
                return _Product, [args[0], Str(r"\mathbin{\vdots}"), args[1]]
            case nodes.Contraction() | nodes.Inner() | nodes.Outer() | nodes.Cross():
                return _Product, [args[0], Str(_SIGNS[type(node)]), args[1]]
            case SlopeProduct():
                return _Product, [operators.Grad(args[0]), Str(":"), args[1]]
            case nodes.Transposed():
                return _Enclosed, [Str(""), args[0], Str(r"^{\mathsf{T}}")]
            case nodes.SymmetricTraceless():
                return _Enclosed, [Str(r"\operatorname{ST}"), args[0], Str("")]
            case nodes.Component():
                index = " ".join(self.notation.glyph(self.notation.axes[k]) for k in args[1:])
                return _Enclosed, [Str(""), args[0], Str(f"_{{{index}}}")]
            case nodes.Stack():
                return (Vector if rank(node) == 1 else _Matrix), args
            case nodes.Curl():
                return _Curl, args
        return _AS_FOR_SCALARS[type(node)], args

    def _letter(self, glyph: str, order: int) -> sp.Expr:
        value = sp.Symbol(glyph, real=True)
        return named(glyph, Vector(value) if order and not self.tex.on_a_line else value)

    def _norm(self, value: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        """A power of |z|², of ‖v‖², or of Q:Q."""
        shown = self(value)
        if rank(value) == 0 or self.tex.on_a_line:
            modulus = _Modulus(shown) if is_complex(value) else sp.Abs(shown)
            if isinstance(value, FieldValue):  # As a letter, it stands before the other fields.
                modulus = self._letter(self.tex(modulus), 0)
            return modulus ** (2 * exponent)
        if rank(value) == 2 and isinstance(value, FieldValue | Labelled) and not is_complex(value):
            return _Product(shown, Str(":"), shown) ** exponent
        return Dot(shown, shown) ** exponent

    def _factors(self, factor: sp.Expr) -> list[sp.Expr]:
        """A whole number leaves a bracket, and a complex constant stands where i itself would."""
        content, rest = factor.primitive() if factor.is_Add else (sp.S.One, factor)
        if not content.is_Integer or factor.is_number:
            content, rest = sp.S.One, factor
        if not _is_a_complex_sum(rest):
            return [content, self(rest)]
        sign = -1 if self.tex(self(rest)).startswith("-") else 1
        return [sign * content, named(bracketed(self.tex(self(sign * rest))), sp.I)]
