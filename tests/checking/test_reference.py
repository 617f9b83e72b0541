"""The numerical interpreter, against SymPy's own derivatives and against true quadrature."""

import numpy as np
import pytest
import sympy as sp

from bridge_theory import FieldModel, LandscapeModel, convolve, grad, integral, laplacian
from bridge_theory.checking import reference
from bridge_theory.checking.reference import Draws, Interval, Points, evaluate, graph, measure

t, x, y = sp.symbols("t x y", real=True)
phi = sp.Function("phi", real=True)(t, x, y)


def plane(count=2, periodic=False, **model):
    points = Points([Interval(0.1, 0.6, False), Interval(0.2, 0.9, periodic)], [count] * 2, True)
    problem = reference.read(FieldModel([phi], [x, y], **model), None, points)
    return problem, Draws(problem).sample


@pytest.mark.parametrize(
    "function",
    [
        *(sp.exp, sp.log, sp.sin, sp.cos, sp.tan, sp.sinh, sp.cosh, sp.tanh, sp.sqrt, sp.erf),
        *(sp.asin, sp.atan, sp.asinh, sp.sec, sp.coth, sp.gamma),
        lambda z: z**y,
        lambda z: sp.atan2(z, -y),
        lambda z: sp.Piecewise((z**2, x > 0.3), (z**3, True)),
    ],
)
def test_mixed_derivatives_are_sympys(function):
    problem, sample = plane()
    expr = function(x * y + x / 3)
    found = evaluate([graph.partial(problem.lower(expr), 1, 1, 2)], sample)[0, 0]
    exact = sp.lambdify((x, y), expr.diff(x, x, y), "mpmath")
    assert found == pytest.approx([float(exact(*at)) for at in sample.points.places.T], rel=1e-11)


def test_a_variational_derivative_is_the_slope_of_the_integral():
    energy = (
        sp.sqrt(1 + grad(phi) ** 2)
        + x * laplacian(phi) ** 2
        + phi**2 * convolve(sp.exp(x) * (2 + sp.sin(2 * sp.pi * y / 0.7)), phi)
        + integral(phi**3) * phi
    )
    problem, sample = plane(21, periodic=True, reaction_energy=energy, controls=["reaction"])
    field, wave = problem.state[0], 2 * sp.pi * y / 0.7
    base = 1 + x**2 / 5 + sp.cos(wave) / 100
    change = 100 * ((x - 0.1) * (x - 0.6)) ** 2 * (1 + sp.sin(wave + 1))

    def total(density, size):
        (node,) = reference.replaced([density], {field: problem.lower(base + size * change)})
        return evaluate([graph.integral(node)], sample)[0, 0, 0]

    step = 1e-5  # The central difference is then good to about step**2.
    slope = (total(problem.guards[1], step) - total(problem.guards[1], -step)) / (2 * step)
    assert -total(problem.reactions[0] * problem.lower(change), 0) == pytest.approx(slope, rel=1e-7)


def test_the_scale_is_that_of_the_terms_which_cancelled():
    problem = reference.read(LandscapeModel([x], potential=x**2), None)
    (position,) = problem.state
    sample = Draws(problem).sample.given({position: 1.0})
    values, scales = measure([(position + 1e6) - 1e6], sample)
    assert values.item() == 1 and 1e5 < scales.item() < 1e7


def test_draws_stay_in_the_domain_and_repeat():
    model = LandscapeModel([x, y], potential=sp.log(x - 2) + sp.sqrt(y - x))
    first, second = (reference.read(model, None) for _ in range(2))
    values = evaluate(first.state, Draws(first).sample)
    assert (values[0] > 2).all() and (values[1] > values[0]).all()
    assert np.array_equal(values, evaluate(second.state, Draws(second).sample))


def test_a_model_with_no_real_value_is_undecided():
    problem = reference.read(LandscapeModel([x], potential=sp.log(sp.sin(x) - 2)), None)
    with pytest.raises(reference.UndecidedError, match="no state was found"):
        Draws(problem)
