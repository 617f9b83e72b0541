"""The calculus under the measure of a cylinder or a ball."""

import pytest
import sympy as sp

from bridge_theory import InputError, derive
from bridge_theory.calculus.balance import conservation_form
from bridge_theory.calculus.geometry import Geometry
from bridge_theory.calculus.operators import (
    Axis,
    Div,
    Grad,
    Laplacian,
    Partial,
    Vector,
    wall_integral,
)
from bridge_theory.calculus.variation import VectorCalculus

t, r, x, y, z = sp.symbols("t r x y z", real=True)
BALL = VectorCalculus((r,), (Axis(sp.S(0), sp.S(2)),), Geometry.SPHERICAL)
PIPE = VectorCalculus(
    (r, z), (Axis(sp.S(1), sp.S(2)), Axis(sp.S(0), sp.S(3))), Geometry.CYLINDRICAL
)
both = pytest.mark.parametrize("space", [BALL, PIPE], ids=["ball", "pipe"])


def field(space, name="c"):
    return sp.Function(name, real=True)(t, *space.coordinates)


def value(space, expr, formulas):
    return sp.expand(space.explicit(expr).subs(formulas).doit())


@both
def test_the_laplacian_is_that_of_three_cartesian_coordinates(space):
    radius = sp.sqrt(x**2 + y**2 + (z**2 if space is BALL else 0))
    formula = r**4 * (1 if space is BALL else z**3)
    expected = sum(formula.subs(r, radius).diff(each, 2) for each in (x, y, z))
    found = value(space, Laplacian(field(space)), {field(space): formula})
    assert sp.expand(found.subs(r, radius) - expected) == 0


def test_integrals_are_over_the_whole_body():
    assert BALL.explicit(BALL.integral(sp.S.One)).doit() == sp.pi * 32 / 3
    assert PIPE.explicit(PIPE.integral(sp.S.One)).doit() == 9 * sp.pi
    assert BALL.explicit(wall_integral(sp.S.One, sp.S.One, r, sp.S(2))) == 16 * sp.pi
    assert PIPE.explicit(wall_integral(sp.S.One, sp.S.One, z, sp.S(3))).doit() == 3 * sp.pi


@both
def test_a_variation_is_the_slope_of_the_integral(space):
    c, epsilon = field(space), sp.Symbol("epsilon")
    density = r * c * Partial(c, r) + Partial(Partial(c, r), r) ** 2 + c**2 * Laplacian(c)
    density += c * Div(space.directed(r * c**2, r))
    bump = sp.Mul(
        *(
            (s - a) ** 2 * (s - b) ** 2
            for s, (a, b, _) in zip(space.coordinates, space.box, strict=True)
        )
    )
    state = r**2 + space.coordinates[-1] ** 2

    def total(integrand):
        limits = [(s, a, b) for s, (a, b, _) in zip(space.coordinates, space.box, strict=True)]
        return sp.integrate(sp.expand(r**space.geometry.angles * integrand), *limits)

    moved = space.explicit(density).subs(c, state + epsilon * bump).doit()
    found = value(space, space.vary(space.compact(density), c), {c: state})
    assert total(found * bump) == total(moved.diff(epsilon).subs(epsilon, 0))


@both
def test_each_spelling_of_diffusion_is_the_laplacian_with_the_same_flux(space):
    c, a = field(space), space.geometry.angles
    along = sum(Partial(Partial(c, s), s) for s in space.coordinates[1:])
    for typed in (
        Partial(Partial(c, r), r) + a * Partial(c, r) / r + along,
        Partial(r**a * Partial(c, r), r) / r**a + along,
        Div(Vector(*(Partial(c, s) for s in space.coordinates))),
    ):
        assert space.compact(typed) == Laplacian(c)
        fluxes, source = conservation_form(typed, c, space)
        assert source == 0
        assert space.explicit(sum(g * flux for g, flux in fluxes)) == space.explicit(Grad(c))


@both
def test_the_conservation_form_adds_up_to_the_reaction(space):
    c, last = field(space), space.coordinates[-1]
    for typed in (
        Partial(Partial(c, r), r),
        Partial(Partial(c, r), last) + Partial(Partial(c, last), r),
        3 * Partial(c, r) + Partial(c, r) / r,
        c * Partial(r**3 * Partial(c, r) - r * c, r) / r**2,
        Laplacian(c) + Div(space.directed(sp.S.One, r)),
    ):
        fluxes, source = conservation_form(typed, c, space)
        rebuilt = sum(g * Div(flux) for g, flux in fluxes) + source
        assert sp.expand(space.explicit(rebuilt - typed)) == 0
    assert conservation_form(Partial(c, r), c, space) == ([], Partial(c, r))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"domain": {"bounds": [[-1, 1]]}}, "bounds.*cannot be negative"),
        ({"domain": {"boundary": "periodic"}}, "boundary.*cannot be periodic"),
        ({"walls": {"c": {"r_low": {"value": 1}}}}, "r_low.*is no wall"),
        ({"model": {"reaction": ["convolve(exp(-r**2), c)"]}}, "reaction.*holds convolve"),
        ({"particles": {"count": 10}}, "particles.*cannot have a spherical"),
    ],
)
def test_what_a_ball_cannot_have_is_refused(changes, message):
    tables = {
        "model": {"kind": "field", "fields": ["c"], "reaction": ["laplacian(c)"]},
        "domain": {"geometry": "spherical", "coordinates": ["r"], "bounds": [[0, 1]]},
    }
    with pytest.raises(InputError, match=message):
        derive(tables | {key: tables.get(key, {}) | each for key, each in changes.items()})
