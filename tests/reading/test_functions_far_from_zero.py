"""Each function and its first two derivatives, in each backend, against mpmath's differences."""

import casadi
import jax
import mpmath as mp
import numpy as np
import pytest
import sympy as sp

import bridge_numerics as bn
from bridge_numerics.lambdify import lambdify, to_casadi
from bridge_theory.reading.functions import UNARY

X = sp.Symbol("x", real=True)
POINTS = np.array([0.0, *(sign * x for x in (1e-8, 0.5, 30, 400, 800, 1e5) for sign in (1, -1))])
STEPS = {"abs", "Abs", "sign", "heaviside", "Heaviside"}
CASES = {
    name: (function(X), getattr(mp, name))
    for name, function in UNARY.items()
    if name not in STEPS and not name.startswith("arc")
} | {
    "soliton": (sp.cosh(X) ** -2, lambda x: mp.sech(x) ** 2),
    "logistic": (1 / (1 + sp.exp(-X)), lambda x: 1 / (1 + mp.exp(-x))),
    "titration": (10**X / (3 + 10**X), lambda x: 10**x / (3 + 10**x)),
    "softplus": (sp.log(1 + sp.exp(X)), lambda x: mp.log(1 + mp.exp(x))),
    "log cosh": (sp.log(sp.cosh(X)), lambda x: mp.log(mp.cosh(x))),
    "csch": (1 / sp.sinh(X), mp.csch),
    "three levels": (
        sp.sinh(X) / (1 + sp.exp(X) + sp.exp(-2 * X)),
        lambda x: mp.sinh(x) / (1 + mp.exp(x) + mp.exp(-2 * x)),
    ),
}
SATURATING = ("coth", "sech", "logistic", "softplus")


def exact(function, point):
    """The value and two derivatives, or None outside the real domain or beyond float64."""
    with mp.workdps(60):
        try:
            values = [function(mp.mpf(point)), *(mp.diff(function, point, n) for n in (1, 2))]
        except ZeroDivisionError:
            return None
    usable = all(isinstance(x, mp.mpf) and abs(x) < 1e300 for x in values)
    return [float(x) for x in values] if usable else None


def derived(expr, points):
    return lambdify([expr.diff(X, n) for n in range(3)], X, backend="numpy")(points).T


def by_jax(expr, points):
    def value(x):
        return lambdify([expr], X)(x)[0]

    def three(x):
        return value(x), jax.grad(value)(x), jax.grad(jax.grad(value))(x)

    with jax.enable_x64(True):
        return np.transpose(jax.jit(jax.vmap(three))(points))


def by_casadi(expr, points):
    x = casadi.SX.sym("x")
    value = to_casadi([expr], {X: x})
    second, first = casadi.hessian(value, x)
    three = casadi.Function("three", [x], [casadi.vertcat(value, first, second)])
    return np.hstack([three(point) for point in points]).T


@pytest.mark.parametrize(
    ("name", "evaluate"),
    [
        *((name, evaluate) for name in CASES for evaluate in (derived, by_casadi)),
        *(
            pytest.param(name, by_jax, marks=() if name in SATURATING else pytest.mark.deep)
            for name in CASES
        ),
    ],
)
def test_a_function_and_its_derivatives_are_right_over_its_whole_domain(name, evaluate):
    expr, function = CASES[name]
    known = {x: values for x in POINTS if (values := exact(function, x)) is not None}
    assert len(known) >= 4
    # A slope such as 1 − tanh² is a difference of terms of order one, and keeps their round-off.
    expected = pytest.approx(np.array(list(known.values())), rel=1e-12, abs=4e-15)
    assert evaluate(expr, np.array(list(known))) == expected


@pytest.mark.parametrize(
    "law",
    ["1/(exp(1/x) - 1)", "1/sinh(1/x)", "sech(log(x))", "(exp(-1/x) + exp(-2/x))/(1 + exp(x))"],
)
def test_a_law_with_an_infinite_exponent_is_zero_at_zero_temperature(law):
    expr = sp.sympify(law, {"x": X})
    with np.errstate(divide="ignore"):
        values = lambdify([expr], X, backend="numpy")(np.array([0.0, 0.7]))[0]
    assert values == pytest.approx([0, float(expr.subs(X, 0.7))], rel=1e-14)


def test_a_path_far_out_on_coth_costs_what_a_constant_drift_does():
    model = {"kind": "landscape", "coordinates": ["x"], "drift": ["coth(x) + sech(x)"]}
    states = {"initial": [800], "target": [804]}
    run = bn.solve(bn.load_problem({"model": model, "control": {"horizon": 1}, "states": states}))
    assert run.converged
    assert run.cost == pytest.approx((4 - 1) ** 2 / 2)


@pytest.mark.parametrize("steps", [1000001, 10.0000001])
def test_a_refused_number_is_quoted_with_its_digits(steps):
    with pytest.raises(bn.InputError, match=f"{steps} is out of range"):
        bn.load_problem("allen-cahn", overrides={"control.steps": steps})
