"""Integrals between walls, kinks, singularities and units limit a result, or must not."""

import pytest
import sympy as sp

from bridge_theory import derive
from tests.analysis.stating import evaluated, field, met, optimum, point

WAVE = "cos(2*pi*x)"


def sourced(reaction, initial="0", target=WAVE, **keys):
    return derive(field(initial, target, reaction=[reaction], controls=["reaction"], **keys))


def reason(derivation, name):
    return derivation.to_dict()["left_out"][name]


def test_an_integral_acts_on_the_sines_between_walls_but_not_on_the_cosines():
    walls = {"c": {"x_low": {"value": 0}, "x_high": {"value": 0}}}
    reaction = "laplacian(c) + 20*integral(c)"
    held = sourced(reaction, target="sin(pi*x)", boundary="no-flux", walls=walls)
    assert "mean need not be zero" in reason(held, "growth_rate")
    assert "steering_cost" not in held.equations
    closed = sourced(reaction, boundary="no-flux").equations["growth_rate"]
    assert evaluated(closed.sympy, {"k": 3}) == -9


def test_a_kernel_between_walls_holds_only_far_from_them_and_only_with_a_short_tail():
    reaction = "-c + convolve(exp(-x**2/s**2), tanh(c))"
    found = sourced(reaction, boundary="no-flux", parameters={"s": 0.1}).equations
    assert "only far from the walls" in found["growth_rate"].assumption
    assert "fits" not in found["growth_rate"].assumption
    assert met(found["uniform_state"], {"s": 0.1})
    assert not met(found["uniform_state"], {"s": 1.0})


def test_a_kink_is_not_linearised():
    assert "not smooth" in reason(sourced("laplacian(c) - abs(c)"), "growth_rate")
    rate = sourced("laplacian(c) - Max(c, 0)").equations["growth_rate"]
    assert met(rate, {"k": 1, "c_bar": -1})
    assert not met(rate, {"k": 1, "c_bar": 0})


@pytest.mark.parametrize(("reaction", "target"), [("1/c", "-1"), ("-c**(3/2)", WAVE)])
def test_a_series_does_not_cross_a_singularity(reaction, target):
    assert "not smooth" in reason(sourced(reaction, "1", target), "short_horizon")


def test_a_series_states_that_its_path_avoids_a_pole():
    (condition,) = sourced("1/c", "1", "2").equations["short_horizon"].conditions
    assert isinstance(condition, sp.Ne)
    assert {x.name for x in condition.atoms(sp.Function)} == {"c_initial", "c_target"}


@pytest.mark.parametrize("weight", [1e-21, 1e12])
def test_the_first_integral_is_found_in_any_units(weight):
    plain, scaled = (
        optimum(point([-1], [1], potential="(x**2 - 1)**2", gamma_u=x)).cost for x in (1.0, weight)
    )
    assert scaled / weight == pytest.approx(plain, rel=1e-8)  # Each integral is good to 1e-9.


def test_an_exponential_kernel_is_even():
    rate = sourced("-c + convolve(exp(-abs(x)/l), c)", parameters={"l": 0.02})
    found = evaluated(rate.equations["growth_rate"].sympy, {"k": 50, "l": 0.02})
    assert found == pytest.approx(-0.98)  # The transform is 2l/(1 + k²l²).


def test_a_cost_on_the_slope_is_not_said_to_couple_the_waves():
    found = sourced("laplacian(c)", boundary="no-flux", running_cost="grad(c)**2")
    assert "running cost with a derivative" in reason(found, "least_cost")
