"""The parser and lambdify, against Python's own arithmetic."""

import math

import jax
import numpy as np
import pytest
import sympy as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from bridge_numerics.lambdify import lambdify
from bridge_theory.errors import InputError
from bridge_theory.reading.expressions import Scope, parse
from bridge_theory.reading.functions import UNARY

X, Y = sp.symbols("x y", real=True)
SCOPE = Scope({"x": X, "y": Y})


def function(text, backend="jax"):
    formula = lambdify([parse(text, SCOPE)], X, Y, backend=backend)
    return lambda x, y=0.5: formula(x, y)[0]


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("-x^2", lambda x: -(x**2)),
        ("2^-x", lambda x: 2**-x),
        ("2**x**2", lambda x: 2 ** (x**2)),
        ("1/2*x − 3·x² × pi", lambda x: x / 2 - 3 * x**2 * math.pi),
        ("7", lambda x: 7),
        ("10**30*x + 12345678901234567890123", lambda x: 1e30 * x + 1.2345678901234568e22),
        ("Abs(x)^3 + abs(x - 1)", lambda x: abs(x) ** 3 + abs(x - 1)),
        ("Max(x, 0, y)^2 + min(x, 0.2)", lambda x: max(x, 0.5) ** 2 + min(x, 0.2)),
        ("erf(x) + erfc(2*x)", lambda x: math.erf(x) + math.erfc(2 * x)),
        (
            "Piecewise((sqrt(x), x > 0), (log(-x), True))",
            lambda x: x**0.5 if x > 0 else math.log(-x),
        ),
        ("where(0 < x <= 1, 1/x, x)", lambda x: 1 / x if 0 < x <= 1 else x),
        ("x*Heaviside(x) + sign(x)", lambda x: max(x, 0) + math.copysign(1, x)),
        ("atan2(x, y)", lambda x: math.atan2(x, 0.5)),
    ],
)
def test_values_and_two_derivatives(text, plain):
    value, h = function(text), 1e-5
    for x in (-1.3, 0.7, 1.6):
        assert value(x) == pytest.approx(plain(x), rel=1e-13)
        slope = (plain(x + h) - plain(x - h)) / (2 * h)
        assert jax.grad(value)(x) == pytest.approx(slope, rel=1e-7, abs=1e-9)
        assert np.isfinite(jax.grad(jax.grad(value))(x))
        symbolic = lambdify([parse(text, SCOPE).diff(X), parse(text, SCOPE).diff(X, 2)], X, Y)(
            x, 0.5
        )
        assert symbolic[0] == pytest.approx(slope, rel=1e-7, abs=1e-9)
        assert np.isfinite(symbolic[1])


@pytest.mark.parametrize("name", sorted(UNARY))
def test_every_function_agrees_with_sympy(name):
    x = 1.4 if name.endswith("cosh") else 0.4
    expr = parse(f"{name}(x)", SCOPE)
    assert jax.grad(function(f"{name}(x)"))(x) == pytest.approx(float(expr.diff(X).subs(X, x)))
    assert function(f"{name}(x)", "numpy")(x) == pytest.approx(float(expr.subs(X, x)))


def test_a_constant_broadcasts():
    assert function("3")(np.zeros((2, 5))).shape == (2, 5)


@pytest.mark.parametrize("name", ["E", "S", "I", "N", "gamma", "beta", "lambda", "pi", "sin"])
def test_a_declared_name_means_what_was_declared(name):
    symbol = sp.Symbol(name, real=True)
    assert lambdify([parse(f"2*{name}", Scope({name: symbol}))], symbol)(4.0)[0] == 8


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2x", r"2\*x"),
        ("sinn(x)", "sin"),
        ("x +", "the end"),
        ("(x", r"'\)'"),
        ("1/0", "zero"),
        ("sqrt(-1)", "real"),
        ("9**9**9**9", "exponent"),
        ("(x**200)**200", "exponent"),
        ("1e999", "range"),
        ("(" * 500 + "x" + ")" * 500, "nests"),
        ("x+" * 20000 + "x", "long"),
        ("x.real", "'.'"),
        ("Piecewise((1, x > 0))", "gap"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text, SCOPE)


def test_text_is_never_executed(tmp_path):
    mark = tmp_path / "mark"
    for text in (f"open({str(mark)!r}, 'w')", f"__import__('os').mkdir({str(mark)!r})"):
        with pytest.raises(InputError):
            parse(text, SCOPE)
    assert not mark.exists()


TOKENS = (
    "x y 1 0 2.5 1e9 pi + - * / ^ ** ( ) , < >= & sin log sqrt Max where grad dot diff laplacian"
)


@settings(max_examples=600)
@given(st.text(max_size=30) | st.lists(st.sampled_from(TOKENS.split()), max_size=14).map(" ".join))
def test_any_text_is_parsed_or_refused(text):
    try:
        outcome = parse(text, Scope(SCOPE.names, (X, Y)))
    except InputError as error:
        outcome = error
    assert isinstance(outcome, sp.Expr) or str(outcome).strip()


def _grown(trees):
    """Each tree is its text and its value at x = 0.7, y = −1.2."""
    joins = {"+": np.add, "-": np.subtract, "*": np.multiply}
    calls = {"sin": np.sin, "tanh": np.tanh, "Abs": np.abs, "erf": math.erf, "-": np.negative}
    return st.one_of(
        st.builds(
            lambda a, s, b: (f"({a[0]}){s}({b[0]})", joins[s](a[1], b[1])),
            trees,
            st.sampled_from(list(joins)),
            trees,
        ),
        st.builds(
            lambda f, a: (f"{f}({a[0]})", calls[f](a[1])), st.sampled_from(list(calls)), trees
        ),
        st.builds(lambda a, b: (f"Max({a[0]}, {b[0]})", max(a[1], b[1])), trees, trees),
        st.builds(
            lambda a, b: (f"({a[0]})/(1 + ({b[0]})^2)", a[1] / (1 + b[1] ** 2)), trees, trees
        ),
    )


LEAVES = st.sampled_from([("x", 0.7), ("y", -1.2), ("pi", math.pi), ("3", 3.0), (".25", 0.25)])


@settings(max_examples=150)
@given(st.recursive(LEAVES, _grown, max_leaves=8))
def test_well_formed_text_has_its_value(tree):
    text, value = tree
    assume(abs(value) < 1e6)
    assert function(text, "numpy")(0.7, -1.2) == pytest.approx(value, rel=1e-9, abs=1e-9)
