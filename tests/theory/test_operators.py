"""What each operator states about itself, against its form in plain derivatives and integrals."""

import pickle

import pytest
import sympy as sp

from bridge_theory.calculus.operators import (
    KEYWORDS,
    Axis,
    Convolve,
    Differential,
    Div,
    DomainIntegral,
    Dot,
    Grad,
    Laplacian,
    Nonlocal,
    Partial,
    Series,
    Vector,
    WallIntegral,
    Wave,
    is_vector,
    named,
    total,
)
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.derivation.terms import additive_terms
from bridge_theory.latex.notation import Notation
from bridge_theory.latex.printer import Printer
from bridge_theory.models.inputs import is_affine
from bridge_theory.reading.expressions import Scope, parse
from bridge_theory.reading.formulas import formula
from tests.theory.reader import read
from tests.theory.symbolic import equal

t, x, y, a, b, T = sp.symbols("t x y a b T", real=True)
f, g = (sp.Function(name, real=True)(t, x, y) for name in "fg")
ENDS = {x: (0, 1), y: (-1, 2)}
SPACE = VectorCalculus((x, y), tuple(Axis(*map(sp.S, ends)) for ends in ENDS.values()))

# Polynomials with no symmetry, which vanish on no wall. Their integrals are exact.
SCALAR, VECTOR = 1 + x**3 + 2 * x * y**2 + y**3, Vector(2 + x**2 * y, x - y**2 + 3)
WEIGHT, DIRECTED_WEIGHT = 3 + x**2 * y - y**3 + x, Vector(1 + x * y**2, y + x**2 * y)
LINEAR = [
    *(Grad(SCALAR), Div(VECTOR), Laplacian(SCALAR), Partial(SCALAR, x), Partial(SCALAR, y)),
    *(DomainIntegral(SCALAR), named("m", SCALAR), Series(SCALAR, x)),
    *(Convolve(kernel, x + y**2) for kernel in (x**2, y, 1 + x)),  # Even, odd and neither.
]


def integrated(expr, limits):
    """The integral of a polynomial, once any integrals inside it are done."""
    expr = expr.replace(
        sp.Integral, lambda body, *inner: integrated(body, {z: ends for z, *ends in inner})
    )
    for z, (low, high) in limits.items():
        primitive = sp.Poly(expr, z).integrate()
        expr = primitive.eval(high) - primitive.eval(low)
    return expr


def paired(first, second):
    first, second = (sp.flatten([SPACE.explicit(each)]) for each in (first, second))
    return sum(p * q for p, q in zip(first, second, strict=True))


def greens_identity(node):
    """∫ m L[f], then ∫ L†[m] f, and the terms on the walls."""
    weight = DIRECTED_WEIGHT if is_vector(node) else WEIGHT
    ((slot, moved),) = node.adjoints(SPACE, weight).items()
    walls = 0
    for axis, (z, (low, high)) in enumerate(ENDS.items()):
        density = sp.Add(*(paired(*pair) for pair in node.wall_terms(SPACE, weight, axis)))
        along = {other: ends for other, ends in ENDS.items() if other != z}
        walls += integrated(density.subs(z, high) - density.subs(z, low), along)
    whole, inside = paired(weight, node), paired(moved, node.args[slot])
    return integrated(whole, ENDS), integrated(inside, ENDS), walls


@pytest.mark.parametrize("node", LINEAR, ids=str)
def test_the_adjoint_and_the_wall_terms_make_up_the_integral(node):
    whole, inside, walls = greens_identity(node)
    assert whole == inside + walls != 0
    assert (walls != 0) == isinstance(node, Differential)


def test_a_convolution_that_is_not_reflected_fails_that_identity():
    class Unreflected(Convolve):
        def adjoints(self, space, multiplier):
            return {1: Convolve(self.kernel, multiplier)}

    whole, inside, walls = greens_identity(Unreflected(1 + x, x + y**2))
    assert whole != inside + walls


def test_an_integral_over_a_wall_is_not_varied_as_if_it_were_a_density():
    with pytest.raises(NotImplementedError, match="WallIntegral has no adjoint"):
        SPACE.vary(WallIntegral(1, f, x, 0), f)


def test_a_derivative_multiplies_a_wave_by_its_symbol():
    wave, value = Wave({x: a, y: b}, sp.S.Zero, sp.S.One, None), sp.exp(sp.I * (a * x + b * y))
    for node in (Grad(value), Laplacian(value), Partial(value, x), Partial(value, y)):
        plain, symbol = sp.flatten([SPACE.explicit(node)]), sp.flatten([node.fourier_symbol(wave)])
        assert [sp.expand(each / value) for each in plain] == symbol
        assert sp.Poly(symbol[0], a, b).total_degree() == node.differential_order
    for axis, vector in enumerate((Vector(value, 0), Vector(0, value))):
        assert SPACE.explicit(Div(vector)) == Div(vector).fourier_symbol(wave)[axis] * value


@pytest.mark.parametrize("k", [0, 1])
def test_an_integral_multiplies_a_periodic_wave_by_its_symbol(k):
    def over_a_period(body, z):  # The trapezoidal rule is exact for these harmonics.
        return sp.expand(sum(body.subs(z, n * sp.pi / 2) for n in range(4)) * sp.pi / 2)

    def transform(kernel):
        return over_a_period(kernel * sp.exp(-sp.I * k * x), x)

    ring, value = VectorCalculus((x,), (Axis(0, 2 * sp.pi, True),)), sp.exp(sp.I * k * x)
    wave = Wave({x: k}, sp.Integer(k == 0), 2 * sp.pi, transform)
    for node in (DomainIntegral(value), Convolve(2 + sp.sin(x) + 3 * sp.cos(x), value)):
        integral = ring.explicit(node)
        ((z, low, high),) = integral.limits
        assert high - low == 2 * sp.pi
        assert over_a_period(integral.function, z) == sp.expand(node.fourier_symbol(wave) * value)
    assert WallIntegral(1, value, x, 0).fourier_symbol(wave) is None


@pytest.mark.parametrize(
    "expr",
    [
        Div(f**2 * Grad(f * g)) + Laplacian(f) ** 2,
        Dot(Grad(f), Vector(f * g, y)) * Partial(f, y),
        Dot(Grad(f), Grad(f)) * named("m", f**3 + g),
        Convolve(x, f**2) * DomainIntegral(f * g) + WallIntegral(y, f**2, x, 1),
        total(r"\int", f**2, "", (t, 0, 1)) + Series(f**2 * T, T),
    ],
    ids=str,
)
@pytest.mark.parametrize("mark", ["", r"\delta "])
def test_the_change_is_the_slope_along_a_perturbation(expr, mark):
    def value(each, field):
        return integrated(SPACE.explicit(each.xreplace({f: field, g: x - y})), {})

    slope = value(expr, x * y + a * (x - y)).diff(a).subs(a, 0)
    assert sp.expand(value(SPACE.change(expr, {f: g}, mark=mark), x * y) - slope) == 0 != slope


def test_a_label_can_be_held_or_marked():
    label = named("m", f**3)
    assert SPACE.change(f * label, {f: g}, fixed=[label]) == g * label
    assert SPACE.change(label, {f: g}, mark="d") == named("dm", 3 * f**2 * g)


@pytest.mark.parametrize(
    "node",
    [
        *(Grad(f), Div(Grad(f)), Dot(Grad(f), Grad(g)), Laplacian(f), Partial(f, y)),
        *(DomainIntegral(f), Convolve(x**2, f)),
    ],
    ids=str,
)
def test_an_operator_is_written_read_and_pickled(node):
    scope = Scope({"f": f, "g": g, "x": x, "y": y}, (x, y))
    assert KEYWORDS[node.keyword] is type(node)
    assert parse(formula(node), scope, rank=int(is_vector(node))) == node
    assert pickle.loads(pickle.dumps(node.func)) is node.func
    assert node.is_nonlocal == node.has(Nonlocal) == SPACE.explicit(node).has(sp.Integral)


def test_sympys_printers_do_not_mistake_an_operator_for_their_own():
    for printer in (str, sp.latex, sp.pretty):
        assert "Grad" in printer(Series(Div(Grad(f)), T))


def test_linear_slots_decide_the_degree_and_the_terms():
    assert is_affine([Div(Vector(f, g)), Convolve(x, f), Dot(Grad(f), Vector(x, y))], [f, g])
    assert not is_affine([Dot(Grad(f), Grad(g))], [f, g])
    assert not is_affine([Convolve(a * x, b * f)], [a, b])
    assert set(additive_terms(Convolve(x + y, f + g))) == {Convolve(x + y, f), Convolve(x + y, g)}


p, q = (sp.Function(name, real=True)(t, x) for name in "pq")


def printer(*axes):
    notation = Notation("xyabTpq")
    notation.axes = axes
    notation.bare |= {"p", "q"}
    return Printer(notation)


@pytest.mark.parametrize(
    ("expr", "latex"),
    [
        (Grad(Laplacian(p)), r"\partial_{x}^{3} p"),
        (Div(-2 * Grad(Partial(p, x))), r"-2\, \partial_{x}^{3} p"),
        (Div(p * Grad(q)), r"\partial_{x} (p\, \partial_{x} q)"),
        (-Div((-p - 1) * Grad(q)), r"\partial_{x} \bigl[(p + 1)\, \partial_{x} q\bigr]"),
        (Div(Vector(p**2)), r"\partial_{x} (p^{2})"),
        (Dot(Grad(p), Grad(q)), r"(\partial_{x} p)\, \partial_{x} q"),
        (Dot(Grad(q), Grad(q)) * Laplacian(p), r"(\partial_{x} q)^{2}\, \partial_{x}^{2} p"),
        (Dot(Vector(a + x), Grad(p)), r"(a + x)\, \partial_{x} p"),
        (Dot(named("u", Grad(q)), Grad(p)), r"u\, \partial_{x} p"),
        (Laplacian(p) + Div(Grad(p)), r"2\, \partial_{x}^{2} p"),
    ],
)
def test_a_line_has_no_vectors(expr, latex):
    assert printer("x")(expr) == latex
    (plain,) = sp.flatten([VectorCalculus((x,)).explicit(expr)])
    assert equal(read(latex, {"x": x, "a": a, "p": p, "q": q, "u": q.diff(x)}, (x,)), plain)
    assert printer("x", "y")(expr) != latex


@pytest.mark.parametrize(
    ("expr", "latex"),
    [
        (Series(a**2 * T / 3 + b + a / (2 * T), T), r"\frac{a}{2 T} + b + \frac{a^{2}}{3}\, T"),
        (Series(-(T**10) - (a + b) * T**2 - a, T), r"-a - (a + b)\, T^{2} - T^{10}"),
        (Series((a + b * T) / T**2, T), r"\frac{a}{T^{2}} + \frac{b}{T}"),
        (Series(a * T - b * T - 1, T), r"-1 + (a - b)\, T"),
        (Series(T * Laplacian(p) + p, T), r"p + (\partial_{x}^{2} p)\, T"),
        (a - Series(1 - T, T), r"a - (1 - T)"),
        (b * Series(-a * T, T), r"b (-a\, T)"),
        (a / sp.sinh(T) ** 2, r"\frac{a}{\sinh^{2}(T)}"),
        (sp.coth(a * T) + 1 / sp.sinh(T), r"\coth(a T) + \frac{1}{\sinh(T)}"),
    ],
)
def test_series_ascend_and_powers_stand_on_a_functions_name(expr, latex):
    assert printer("x")(expr) == latex
    plain = VectorCalculus((x,)).explicit(expr)
    assert equal(read(latex, {"x": x, "a": a, "b": b, "T": T, "p": p}, (x,)), plain)


@pytest.mark.parametrize(
    ("condition", "latex"),
    [
        (sp.Eq(Laplacian(p), Div(Grad(p))), r"\partial_{x}^{2} p = \partial_{x}^{2} p"),
        ((a > 0) & (a <= b), r"0 < a \le b"),
        ((a >= 0) & sp.Ne(b, 0), r"a \ge 0 \;\text{and}\; b \ne 0"),
        ((a > 0) & (b > 0) | sp.Eq(T, 0), r"(a > 0 \;\text{and}\; b > 0) \;\text{or}\; T = 0"),
    ],
)
def test_conditions_are_joined_by_words(condition, latex):
    assert printer("x")(condition) == latex
