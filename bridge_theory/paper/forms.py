"""The notation of the theory documents, as symbolic objects that can be printed and evaluated.

Each form has a `latex` and a `meaning`. `value` evaluates a whole expression in Cartesian
components in the plane, without the variational engine, so a displayed equation can be checked.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.symbol import Str

from bridge_theory.calculus.derivatives import (
    Operator,
    as_call,
    derivative,
    operands,
    rebuild,
    substitute,
)
from bridge_theory.calculus.operators import Div, Dot, Grad, Laplacian, Named, Partial, Vector
from bridge_theory.latex.layout import bracketed, delimited
from bridge_theory.models.symbols import TIME, real

Tex = Callable[[sp.Basic], str]

AXES = (real("x"), real("y"))
HORIZON = sp.Symbol("T", positive=True)
DOMAIN = sp.Symbol("domain")  # ∫ f over the domain has the value DOMAIN · f.
BOUND = real("tau")  # The variable of integration of an `Antiderivative`.
OUTCOME = sp.Symbol("omega", integer=True)  # Which sample path a random quantity belongs to.
FREE_INDEX = sp.Symbol("free", integer=True)  # The first body or species, printed as i.
SERIES_ORDER = (
    3  # The last power of t in a matrix exponential, and the first that ordering changes.
)


class DerivationError(ArithmeticError):
    """A step or a witness of the typeset theory does not hold."""


def column(*entries: sp.Expr) -> sp.ImmutableMatrix:
    """A vector's value."""
    return sp.ImmutableMatrix(entries)


def entries(quantity: sp.Expr) -> list[sp.Expr]:
    """The components of a scalar, a vector or a matrix."""
    return list(quantity) if quantity.is_Matrix else [quantity]


def each(function: Callable[[sp.Expr], sp.Expr], quantity: sp.Expr) -> sp.Expr:
    """`function` of every component."""
    return quantity.applyfunc(function) if quantity.is_Matrix else function(quantity)


def diff(quantity: sp.Expr, *variables: sp.Expr) -> sp.Expr:
    """The derivative of every component."""
    return each(lambda part: derivative(part, *variables), quantity)


def at(quantity: sp.Expr, values: Mapping[sp.Expr, sp.Expr | float]) -> sp.Expr:
    """Every component, with subexpressions replaced all at once."""
    exact = {old: sp.sympify(new, strict=True) for old, new in values.items()}
    return each(lambda part: substitute(part, exact), quantity)


def taylor(quantity: sp.Expr, variable: sp.Expr, power: int) -> sp.Expr:
    """The coefficient of variable**power."""
    return at(diff(quantity, *[variable] * power), {variable: 0}) / sp.factorial(power)


def root(expr: sp.Expr, unknown: sp.Expr) -> sp.Expr:
    """Where `expr`, which must be of first degree in `unknown`, vanishes."""
    slope = derivative(expr, unknown)
    if slope == 0 or derivative(slope, unknown) != 0:
        raise DerivationError(f"{expr} = 0 does not determine {unknown}.")
    return -at(expr, {unknown: 0}) / slope


def euler(density: sp.Expr, unknown: sp.Expr) -> sp.Expr:
    """The Euler-Lagrange expression Σ (−∂)ⁿ ∂density/∂(∂ⁿ unknown)."""
    terms = [derivative(density, unknown)]
    for node in density.atoms(sp.Derivative):
        if node.expr == unknown:
            terms.append((-1) ** len(node.variables) * derivative(density, node, *node.variables))
    return sp.Add(*terms)


def replaced(quantity: sp.Expr, rules: Mapping[sp.Expr, sp.Expr]) -> sp.Expr:
    """Apply `rules` until none fits. A rule for f or ∂f also replaces its derivatives."""
    calls = [(key, rule) for old, rule in rules.items() if (key := as_call(old))]

    @cache
    def visit(node: sp.Expr) -> sp.Expr:
        if node in rules:
            return visit(sp.sympify(rules[node], strict=True))
        call = as_call(node)
        for key, rule in calls:
            if call and call.function == key.function:
                extra = list(map(operator.sub, call.orders, key.orders))
                if min(extra) >= 0:
                    along = [x for x, n in zip(key.arguments, extra, strict=True) for _ in range(n)]
                    moved = dict(zip(key.arguments, call.arguments, strict=True))
                    return visit(at(derivative(sp.sympify(rule, strict=True), *along), moved))
        return rebuild(node, [visit(arg) for arg in operands(node)])

    return each(visit, quantity)


@cache
def value(expr: sp.Expr) -> sp.Expr:
    """What `expr` means: a plain scalar, or a matrix of them."""
    if isinstance(expr, Form):
        return expr.meaning()
    if isinstance(expr, Named):
        return value(expr.value)
    if not expr.has(Operator):
        return expr
    if expr.is_Matrix:
        return expr.applyfunc(value)
    parts = [value(part) for part in operands(expr)]
    if type(expr) in _OPERATORS:
        return _OPERATORS[type(expr)](*parts)
    if expr.is_Add:
        return reduce(operator.add, [part for part in parts if part != 0] or parts)
    if any(part.has(DOMAIN) for part in parts):
        varying = sum(part.has(DOMAIN, *AXES) for part in parts)
        if not expr.is_Mul or varying > 1:
            raise DerivationError(f"{expr} is not linear in its integral over the domain.")
    if expr.is_Mul:
        return reduce(operator.mul, parts)
    if expr.is_Pow and parts[0].is_Matrix and expr.exp == -1:
        return parts[0].adjugate() / parts[0].det()
    return parts[0] ** parts[1] if expr.is_Pow else rebuild(expr, parts)


_OPERATORS: dict[type, Any] = {
    Vector: column,
    Partial: diff,
    Grad: lambda f: column(*(diff(f, x) for x in AXES)),
    Div: lambda v: sp.Add(*map(diff, v, AXES)),
    Laplacian: lambda f: reduce(operator.add, (diff(f, x, x) for x in AXES)),
    Dot: lambda a, b: sp.Add(*map(operator.mul, a, b)),
}


class OrderedLetter(Named):
    """A letter for a vector or a matrix, which keeps its place in a product."""

    is_commutative = is_real = False


def letter(glyph: str, meaning: sp.Expr) -> Named:
    """A letter that stands for `meaning`."""
    meaning = sp.sympify(meaning, strict=True)
    return (OrderedLetter if value(meaning).is_Matrix else Named)(Str(glyph), meaning)


class Form(Operator):
    """A piece of notation. Its first argument is what it acts on."""

    def meaning(self) -> sp.Expr:
        """Its value."""
        raise NotImplementedError

    def latex(self, tex: Tex) -> str:
        """Its LaTeX, given the printer of its arguments."""
        raise NotImplementedError

    @property
    def body(self) -> sp.Expr:
        """The value of the first argument."""
        return value(self.args[0])

    def operand(self, tex: Tex) -> str:
        """The LaTeX of the first argument, in brackets if it is a sum or has a sign."""
        text = tex(self.args[0])
        return bracketed(text) if self.args[0].is_Add or text[0] == "-" else text


class OrderedForm(Form):
    """A form that keeps its place in a product."""

    is_commutative = is_real = False


class Transposed(OrderedForm):
    """Aᵀ."""

    def meaning(self) -> sp.Expr:
        return self.body.T

    def latex(self, tex: Tex) -> str:
        return self.operand(tex) + r"^{\mathsf{T}}"


class SquareRoot(OrderedForm):
    """√a, which SymPy would split into the roots of its factors."""

    def meaning(self) -> sp.Expr:
        return sp.sqrt(self.body)

    def latex(self, tex: Tex) -> str:
        return rf"\sqrt{{{tex(self.args[0])}}}"


class Trace(Form):
    """tr A."""

    def meaning(self) -> sp.Expr:
        return self.body.trace()

    def latex(self, tex: Tex) -> str:
        return rf"\operatorname{{tr}} {self.operand(tex)}"


class Determinant(Form):
    """det A."""

    def meaning(self) -> sp.Expr:
        return self.body.det(method="berkowitz")

    def latex(self, tex: Tex) -> str:
        return rf"\det {self.operand(tex)}"


class Gradient(OrderedForm):
    """∇f, as a column that a matrix can multiply."""

    def meaning(self) -> sp.Expr:
        return value(Grad(self.args[0]))

    def latex(self, tex: Tex) -> str:
        return tex(Grad(self.args[0]))


class Hessian(OrderedForm):
    """∇²f, in the plane or in the variables that follow f."""

    def meaning(self) -> sp.Expr:
        axes = self.args[1:] or AXES
        return sp.ImmutableMatrix([[diff(self.body, a, b) for a in axes] for b in axes])

    def latex(self, tex: Tex) -> str:
        axes = f"_{{({', '.join(map(tex, self.args[1:]))})}}" if self.args[1:] else ""
        return rf"\nabla^{{2}}{axes} {self.operand(tex)}"


class Rate(OrderedForm):
    """(f, variables, their rates): df/dt along a motion. `Flow` makes these."""

    def meaning(self) -> sp.Expr:
        pairs = zip(self.args[1], self.args[2], strict=True)
        return sum((rate * diff(self.body, x) for x, rate in pairs), diff(self.body, TIME))

    def latex(self, tex: Tex) -> str:
        inner, accent = self.args[0], "dot"
        if isinstance(inner, Rate):
            inner, accent = inner.args[0], "ddot"
        if not isinstance(inner, sp.Symbol | Named) or tex(inner).startswith(r"\delta"):
            last, order = (self.args[0], "^{2}") if accent == "ddot" else (self, "")
            return rf"\frac{{\mathrm{{d}}{order}}}{{\mathrm{{d}}t{order}}} {last.operand(tex)}"
        text = tex(inner)
        cut = min(text.find(sign) % (len(text) + 1) for sign in "_^")
        return rf"\{accent}{{{text[:cut]}}}{text[cut:]}"


class Flow(NamedTuple):
    """A motion. Calling it on a quantity gives that quantity's rate of change."""

    variables: Sequence[sp.Expr] = ()
    rates: Sequence[sp.Expr] = ()

    def __call__(self, quantity: sp.Expr) -> Rate:
        return Rate(quantity, sp.Tuple(*self.variables), sp.Tuple(*self.rates))


class At(OrderedForm):
    """(f, point, variables): f at a point."""

    def meaning(self) -> sp.Expr:
        return at(self.body, dict(zip(self.args[2], entries(value(self.args[1])), strict=True)))

    def latex(self, tex: Tex) -> str:
        return self.operand(tex) + delimited("(", tex(self.args[1]), ")")


class Slope(Form):
    """∂f/∂x, for a scalar or a vector x."""

    def meaning(self) -> sp.Expr:
        return each(lambda x: diff(self.body, x), value(self.args[1]))

    def latex(self, tex: Tex) -> str:
        return rf"\frac{{\partial {tex(self.args[0])}}}{{\partial {tex(self.args[1])}}}"


class Variation(Form):
    """δF/δφ, for an integral F over the domain, and perhaps from 0 to T as well."""

    def meaning(self) -> sp.Expr:
        functional = self.body
        if functional.has(Antiderivative):
            functional = at(diff(functional, HORIZON), {HORIZON: TIME})
        return each(lambda x: euler(diff(functional, DOMAIN), x), value(self.args[1]))

    def latex(self, tex: Tex) -> str:
        return rf"\frac{{\delta {tex(self.args[0])}}}{{\delta {tex(self.args[1])}}}"


class Over(OrderedForm):
    """∫ f over the domain."""

    def meaning(self) -> sp.Expr:
        return DOMAIN * self.body

    def latex(self, tex: Tex) -> str:
        return rf"\int_{{\Omega}} {self.operand(tex)}\,\mathrm{{d}}x\,\mathrm{{d}}y"


class Inner(Form):
    """⟨f, g⟩, the integral of a product over the domain."""

    def meaning(self) -> sp.Expr:
        return value(Over(self.args[0] * self.args[1]))

    def latex(self, tex: Tex) -> str:
        return delimited(r"\langle ", ", ".join(map(tex, self.args)), r"\rangle")


class Antiderivative(sp.Function):
    """(f, z): an antiderivative at z of f, which is written in `BOUND`."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        if argindex == 1:
            raise DerivationError(f"{self} may only be differentiated in its upper limit.")
        return at(self.args[0], {BOUND: self.args[1]})


class Between(OrderedForm):
    """(f, z, low, high): ∫ f dz. An integral up to t is printed in τ."""

    def meaning(self) -> sp.Expr:
        _, variable, low, high = self.args

        def integral(part: sp.Expr) -> sp.Expr:
            if part.is_polynomial(variable):
                whole = sp.Poly(part, variable).integrate().as_expr()
            else:
                whole = Antiderivative(at(part, {variable: BOUND}), variable)
            return at(whole, {variable: value(high)}) - at(whole, {variable: value(low)})

        return each(integral, self.body)

    def latex(self, tex: Tex) -> str:
        _, variable, low, high = self.args
        element = tex(BOUND if variable == high else variable)
        return rf"\int_{{{tex(low)}}}^{{{tex(high)}}} {self.operand(tex)}\,\mathrm{{d}}{element}"


class Average(Form):
    """(f, s): the mean of f over 0 ≤ s ≤ 1, printed with a bar."""

    def meaning(self) -> sp.Expr:
        return value(Between(*self.args, 0, 1))

    def latex(self, tex: Tex) -> str:
        return rf"\overline{{{tex(self.args[0])}}}"


class Summed(OrderedForm):
    """(f, index): Σ f, written out for three bodies or species."""

    def meaning(self) -> sp.Expr:
        terms = [at(self.body, {self.args[1]: index}) for index in (FREE_INDEX, 2, 3)]
        return reduce(operator.add, terms)

    def latex(self, tex: Tex) -> str:
        return rf"\sum_{{{tex(self.args[1])}}} {self.operand(tex)}"


class Expectation(Form):
    """E[f], written out for three outcomes with any probabilities."""

    def meaning(self) -> sp.Expr:
        first, second = sp.symbols("probability_1 probability_2", positive=True)
        chances = enumerate((first, second, 1 - first - second))
        return reduce(operator.add, (q * at(self.body, {OUTCOME: k}) for k, q in chances))

    def latex(self, tex: Tex) -> str:
        return r"\mathbb{E}" + delimited("[", tex(self.args[0]), "]")


class Least(OrderedForm):
    """(f, *controls): the least value of f, a sum of one convex parabola in each component."""

    def minimisers(self) -> dict[sp.Expr, sp.Expr]:
        """Each component of each control at the minimum."""
        density = at(self.body, {DOMAIN: 1})
        unknowns = [x for control in self.args[1:] for x in entries(value(control))]
        return {x: sp.cancel(root(euler(density, x), x)) for x in unknowns}

    def meaning(self) -> sp.Expr:
        return replaced(self.body, self.minimisers())

    def latex(self, tex: Tex) -> str:
        return rf"\min_{{{', '.join(map(tex, self.args[1:]))}}} {self.operand(tex)}"


class Exponential(OrderedForm):
    """exp A, as its series, for a matrix A that is a polynomial in t and vanishes at t = 0."""

    def meaning(self) -> sp.Expr:
        return _series(lambda term, count: self.body * term / count)

    def latex(self, tex: Tex) -> str:
        return r"\exp" + delimited("(", tex(self.args[0]), ")")


class OrderedExponential(OrderedForm):
    """The time-ordered exponential of ∫₀ᵗ B, as Dyson's series: later times stand to the left."""

    def meaning(self) -> sp.Expr:
        matrix, *limits = self.args[0].args
        return _series(lambda term, _: value(Between(value(matrix) * term, *limits)))

    def latex(self, tex: Tex) -> str:
        return r"\mathcal{T}" + tex(Exponential(self.args[0]))


class Remainder(Form):
    """(z, n): O(zⁿ). An equation that holds one is checked in each lower power of z."""

    def meaning(self) -> sp.Expr:
        return sp.S.Zero

    def latex(self, tex: Tex) -> str:
        return f"O({tex(self.args[0] ** self.args[1])})"


class Image(Form):
    """(g, L, f, formula): L g, for the linear operator L that takes the function f to `formula`."""

    def meaning(self) -> sp.Expr:
        _, _, slot, formula = self.args
        return replaced(value(formula), {} if self.body == slot else {slot: self.body})

    def latex(self, tex: Tex) -> str:
        return rf"{tex(self.args[1])} {self.operand(tex)}"


def _series(following: Callable[[sp.Expr, int], sp.Expr]) -> sp.Expr:
    """The sum of the 2 × 2 matrices that follow the identity, up to t**SERIES_ORDER."""

    def cut(part: sp.Expr) -> sp.Expr:
        terms = sp.Add.make_args(sp.expand(part))
        return sp.Add(*(x for x in terms if x.as_coeff_exponent(TIME)[1] <= SERIES_ORDER))

    total = term = sp.ImmutableMatrix.eye(2)
    for count in range(1, SERIES_ORDER + 1):
        term = following(term, count).applyfunc(cut)
        total += term
    return total
