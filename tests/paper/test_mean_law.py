"""The law of the mean acceleration: its derivation and its estimator."""

from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm

from bridge_numerics.checks.mean_acceleration import acceleration
from bridge_theory.derivation.mean_acceleration import THETA, mean_acceleration
from bridge_theory.models.symbols import TIME

X, Y = sp.symbols("x y", real=True)


def test_a_gradient_flow_has_an_effective_potential():
    energy, noise, gamma = sp.Function("U")(X, Y), *sp.symbols("D gamma", positive=True)
    slope = sp.Matrix([energy.diff(X), energy.diff(Y)])
    law = mean_acceleration((X, Y), -slope, sp.eye(2), [gamma] * 2).law
    potential = -slope.dot(slope) / 2 + noise * (energy.diff(X, 2) + energy.diff(Y, 2))
    residual = law.subs(THETA, 2 * gamma * noise) + sp.Matrix([potential]).jacobian((X, Y)).T
    assert sp.expand(residual).is_zero_matrix


@pytest.mark.parametrize(("gain", "expected"), [(sp.S.One, 6.265), (1 + sp.sin(2 * X) / 3, None)])
def test_the_law_meets_the_kolmogorov_equations(gain, expected):
    """Central differences in x err by about (h/ℓ)², where ℓ = 0.2 is the width of the density."""
    drift, theta, x = 4 * X * (1 - X**2), 0.6, np.linspace(-2.5, 2.5, 401)
    b, g = (sp.lambdify(X, e)(x) + 0 * x for e in (drift + theta / 2 * gain * gain.diff(X), gain))
    h, up, down = x[1] - x[0], np.eye(len(x), k=1), np.eye(len(x), k=-1)
    rates = (b / (2 * h))[:, None] * (up - down) + (theta * g**2 / 2 / h**2)[:, None] * (up + down)
    generator = rates - np.diag(rates.sum(axis=1))
    density = expm(0.063 * generator)[np.argmin(abs(x + 0.9))]
    desirability = expm(0.537 * generator) @ np.exp(-5 * (x - 1) ** 2 / theta)
    density = density / (density @ desirability)
    twice = generator @ (generator @ (x * desirability) - 2 * x * (generator @ desirability))
    measured = density @ (twice + x * (generator @ (generator @ desirability)))
    found = mean_acceleration((X,), sp.Matrix([drift]), sp.Matrix([gain]), [1])
    law = sp.lambdify((X, THETA, *found.costate, *found.hessian), found.law[0])
    costate = np.gradient(-theta * np.log(desirability.clip(1e-300)), h)
    predicted, quiet = (
        (density * desirability) @ law(x, value, costate, np.gradient(costate, h))
        for value in (theta, 0.0)
    )
    assert predicted == pytest.approx(measured, rel=5e-3) and abs(quiet / measured - 1) > 0.3
    assert expected is None or measured == pytest.approx(expected, rel=5e-3)


def test_the_estimator_has_the_derived_law_as_its_mean():
    drift = sp.Matrix([X * Y**2 - TIME * X, sp.sin(X) - Y**3])
    gain, gammas, cost = sp.diag(1 + X**2 + X * Y / 2, sp.exp(X * TIME - Y)), (2, 0.5), X**2 * Y
    found = mean_acceleration((X, Y), drift, gain, gammas, cost)
    metric, p = gain**2 * sp.diag(*gammas).inv(), found.costate
    energy = sp.Matrix([p.dot(drift) - p.dot(metric * p) / 2 + cost])

    def evaluated(exprs):
        function = sp.lambdify((TIME, (X, Y), tuple(p)), list(exprs))
        return lambda t, x, p: np.transpose(function(t, x.T, (p + 0 * x).T))

    equations = SimpleNamespace(
        state=evaluated(energy.jacobian(p)), costate=evaluated(-energy.jacobian((X, Y)))
    )
    t, x, costate, hessian, theta = 0.7, [0.4, 0.3], [0.8, -0.5], np.array([[2, 1], [1, -3]]), 0.9
    values = {TIME: t, THETA: theta} | dict(
        zip((X, Y, *p, *found.hessian), (*x, *costate, *hessian.ravel()), strict=True)
    )
    generator = np.random.default_rng(0)
    signs = generator.choice([-1.0, 1.0], (100_000, 2))
    point = (t, x + 0 * signs, costate + 0 * signs)
    # The covariation of the path and its costate is θ A ∇²F.
    kicks = theta * signs @ np.array(metric.subs(values), float)
    onward = (equations.state(*point) + kicks, signs @ hessian)
    samples = acceleration(equations, theta, 1.0, point, onward, generator)
    exact, error = np.array(found.law.subs(values), float)[:, 0], samples.std(axis=0) / 100_000**0.5
    assert np.all(abs(samples.mean(axis=0) - exact) < 4 * error) and np.all(
        error < 0.01 * abs(exact)
    )
