"""Walls and nonlocal terms, against the definition of the adjoint.

For every δφ and δa that keep the state's conditions, and every Λ that meets the derived ones,

    δ ∫ Λ φ_t = −∫ (costate's right side) δφ + (force on the input) δa,

with no boundary term. The left side is differentiated and integrated exactly, on polynomials.
The state's conditions are written out here by hand.
"""

import itertools
import random

import pytest
import sympy as sp

from bridge_theory import derive
from tests.theory.symbolic import equal, field

x, y, e = sp.symbols("x y e", real=True)


def exactly(expr, values):
    """`expr` with polynomials for its functions, and its integrals done."""
    for function, value in values.items():
        expr = expr.replace(function.func, sp.Lambda(function.args, value))
    return sp.expand(expr.doit())


def integral(expr, axes):
    poly = sp.Poly(expr, *axes)
    return sum(c / sp.prod([k + 1 for k in powers]) for powers, c in poly.terms())


def polynomials(count, axes, degree):
    powers = list(itertools.product(range(degree + 1), repeat=len(axes)))
    unknowns = [[sp.Dummy() for _ in powers] for _ in range(count)]
    terms = [sp.prod(map(sp.Pow, axes, each)) for each in powers]
    return [sp.Add(*map(sp.Mul, row, terms)) for row in unknowns], sp.flatten(unknowns)


def meeting(candidates, unknowns, conditions, axes):
    """The candidates with random coefficients, among those that make the conditions vanish."""
    equations = [c for each in conditions for c in sp.Poly(each, *axes).coeffs() if c != 0]
    (solved,) = sp.linsolve(equations, unknowns) if equations else [unknowns]
    generator = random.Random(0)
    drawn = {each: generator.randint(1, 999) for each in unknowns}
    values = dict(zip(unknowns, (each.xreplace(drawn) for each in solved), strict=True))
    return [each.xreplace(values) for each in candidates]


def defect(tables, states, conditions, degree, without=None):
    """What is left of the identity. `conditions` maps the fields and the input to the walls'."""
    axes = [x, y][: len(tables["domain"]["coordinates"])]
    tables["domain"]["bounds"] = [[0, 1]] * len(axes)
    derivation = derive(tables | {"control": {"horizon": 1}})
    fields, costates, equations = derivation.model.fields, derivation.costates, derivation.equations
    state = dict(zip(fields, states, strict=True))
    size = 1 if derivation.model.inputs else 0
    assert all(sp.expand(each) == 0 for each in conditions(*states, 0))

    changes, unknowns = polynomials(len(fields), axes, degree)
    moved = conditions(*(f + e * df for f, df in zip(states, changes, strict=True)), e * size)
    changes = meeting(changes, unknowns, [each.diff(e).subs(e, 0) for each in moved], axes)

    duals, unknowns = polynomials(len(fields), axes, degree)
    derived, boundary = [], equations["boundary"]
    for k, (wall, condition) in enumerate(zip(boundary.unknowns, boundary.sympy, strict=True)):
        small = {costate: e * dual for costate, dual in zip(costates, duals, strict=True)}
        value = exactly(idle(condition), state | small).coeff(e)  # With the input at zero.
        place = {axes["xy".index(wall[0])]: int(wall.endswith("high"))}
        derived += [sp.numer(sp.together(value.subs(place)))] * (k != without)
    duals = dict(zip(costates, meeting(duals, unknowns, derived, axes), strict=True))

    varied = {f: state[f] + e * df for f, df in zip(fields, changes, strict=True)}
    total = size * exactly(equations["control"].sympy[-1], state | duals)
    for k, costate in enumerate(costates):
        rate = exactly(equations["state"].sympy[k], dict.fromkeys(costates, sp.S.Zero) | varied)
        adjoint = exactly(idle(equations["costate"].sympy[k]), state | duals)
        total += integral(duals[costate] * rate.coeff(e) + adjoint * changes[k], axes)
    return total


def idle(expr):
    """The part of `expr` that is left when every control is off."""
    weights = {each: sp.oo for each in expr.free_symbols if each.name.startswith("gamma")}
    return sp.expand(expr).xreplace(weights)


def at(expr, *places, axis=x):
    return [sp.sympify(expr).subs(axis, place) for place in places]


def problem(axes="x", walls=None, **model):
    tables = field(axes, **{"controls": ["reaction"]} | model)
    return tables | {"walls": {"phi": walls}} if walls else tables


def chemical(f):
    return f**3 - f.diff(x, 2)


FLAT = 1 + 3 * x**2 - 2 * x**3
CASES = {
    "drift against closed walls": (
        problem(reaction=["laplacian(phi) - 2*diff(phi, x)"]),
        [sp.S.Zero],
        lambda f, _: at(f.diff(x) - 2 * f, 0, 1),
    ),
    "advection that is no divergence": (
        problem(reaction=["laplacian(phi) + (1 + x)*diff(phi, x) + grad(phi)**2"]),
        [FLAT],
        lambda f, _: at(f.diff(x), 0, 1),
    ),
    "a value and a nonlinear Robin wall": (
        problem(
            walls={"x_low": {"gradient": "-phi**2"}, "x_high": {"value": 2}},
            reaction=["div((1 + phi)*grad(phi))"],
            velocity=["1 + x"],
        ),
        [1 + x],
        lambda f, _: at(-f.diff(x) + f**2, 0) + at(f - 2, 1),
    ),
    "Cahn-Hilliard with a wetting and an anchoring wall": (
        problem(
            walls={"x_low": {"gradient": "phi**2 - phi"}, "x_high": {"value": 1}},
            transport_energy="phi**4/4 + grad(phi)**2/2",
            mobility="1 + phi",
        ),
        [sp.S.One],
        lambda f, _: at(f.diff(x) + f**2 - f, 0) + at(f - 1, 1) + at(chemical(f).diff(x), 0, 1),
    ),
    "chemotaxis and cross-diffusion": (
        problem(
            fields=["u", "v"],
            reaction=["div(grad(u) - u*grad(v))", "laplacian(2*v + u) + u*v"],
        ),
        [FLAT, 2 * FLAT],
        lambda u, v, _: at(u.diff(x), 0, 1) + at(v.diff(x), 0, 1),
    ),
    "cross-diffusion beside an open wall": (
        problem(
            walls={"x_low": {"gradient": "phi - 1"}},
            fields=["phi", "u", "v"],
            reaction=["laplacian(phi + u)", "laplacian(2*u + v + phi)", "laplacian(3*v + u)"],
        ),
        [FLAT, FLAT, FLAT],
        lambda f, u, v, _: (
            at(-f.diff(x) - f + 1, 0)
            + at((f + u).diff(x), 1)
            + at((2 * u + v + f).diff(x), 0, 1)
            + at((3 * v + u).diff(x), 0, 1)
        ),
    ),
    "a wave": (
        problem(
            walls={"x_low": {"value": 0}, "x_high": {"gradient": "-phi"}},
            fields=["phi", "w"],
            reaction=["w", "laplacian(phi)"],
        ),
        [3 * x - 2 * x**2, x],
        lambda f, _, __: at(f, 0) + at(f.diff(x) + f, 1),
    ),
    "a beam, hinged at one end and guided at the other": (
        problem(
            walls={"x_low": {"value": 0}},
            fields=["phi", "w"],
            reaction=["w", "-diff(phi, x, 4)"],
        ),
        [sp.S.Zero, sp.S.Zero],
        lambda f, _, __: at(f, 0) + at(f.diff(x, 2), 0) + at(f.diff(x), 1) + at(f.diff(x, 3), 1),
    ),
    "a wave whose speed varies": (
        problem(fields=["phi", "w"], reaction=["w", "(1 + x)*laplacian(phi)"]),
        [FLAT, x],
        lambda f, _, __: at(f.diff(x), 0, 1),
    ),
    "curvature that is no divergence": (
        problem(reaction=["diff(phi, x, 2)*(1 + diff(phi, x)**2)"]),
        [FLAT],
        lambda f, _: at(f.diff(x), 0, 1),
    ),
    "inputs at both walls": (
        problem(
            walls={"x_low": {"gradient": "(1 + phi)*a"}, "x_high": {"value": "2 + 3*a"}},
            reaction=["div(phi*grad(phi))"],
        )
        | {"inputs": {"a": {"uniform": True}}},
        [FLAT],
        lambda f, a: at(-f.diff(x) - (1 + f) * a, 0) + at(f - 2 - 3 * a, 1),
    ),
    "a nonlocal flux through open walls": (
        problem(
            walls={"x_low": {"gradient": 0}, "x_high": {"gradient": 0}},
            reaction=["laplacian(phi) + phi*integral(x*phi**2) + convolve(x + x**2, phi**2)"],
            mobility="phi",
            velocity="-grad(convolve(x**2 + x, phi)) + grad(x*integral(phi))",
        ),
        [FLAT],
        lambda f, _: at(f.diff(x), 0, 1),
    ),
    "oblique diffusion in the plane": (
        problem(
            "xy",
            walls={"y_low": {"value": 0}, "y_high": {"value": 0}},
            reaction=["laplacian(phi) + diff(phi, x, y)"],
        ),
        [sp.S.Zero],
        lambda f, _: at(f.diff(x) + f.diff(y) / 2, 0, 1) + at(f, 0, 1, axis=y),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_costate_and_its_wall_conditions_are_the_adjoint(name):
    degree = 5 if "Cahn" in name or "beam" in name else 3 if "nonlocal" in name else 4
    assert defect(*CASES[name], degree) == 0
    assert defect(*CASES[name], degree, without=0) != 0


def test_the_usual_conditions_come_out_in_their_usual_form():
    conditions = derive("cahn-hilliard").equations["boundary"]
    assert conditions.unknowns[:4] == ["x_low", "x_low", "x_high", "x_high"]
    assert conditions.latex[:2] == [r"\partial_{x} \Lambda = 0", r"\partial_{x} \Delta \Lambda = 0"]
    tables = field(reaction=["laplacian(phi)"])
    tables["domain"]["boundary"] = ["periodic", "no-flux"]
    assert derive(tables).equations["boundary"].unknowns == ["y_low", "y_high"]
    tables["domain"]["boundary"] = "periodic"
    assert "boundary" not in derive(tables).equations


def test_the_domains_bounds_are_used_without_a_horizon():
    tables = problem(reaction=["integral(phi)"])
    tables["domain"]["bounds"] = [0, 3]
    (integral,) = derive(tables).equations["state"].sympy[0].atoms(sp.Integral)
    assert integral.limits[0][1:] == (0, 3)


def test_conditions_for_physics_of_odd_order_are_marked_as_formal():
    def boundary(reaction):
        walls = {"x_low": {"value": 0}, "x_high": {"gradient": 0}}
        return derive(problem(walls=walls, reaction=[reaction])).equations["boundary"]

    assert "odd order" in boundary("-diff(phi, x, 3)").assumption
    assert "odd order" in boundary("-diff(phi, x)").assumption
    assert boundary("laplacian(phi) - diff(phi, x)").assumption == ""


def test_a_uniform_input_moves_nothing_through_a_closed_wall():
    tables = field("x", reaction=["laplacian(phi) - a*diff(phi, x)"])
    tables["domain"]["bounds"] = [0, 1]
    derivation = derive(tables | {"inputs": {"a": {"uniform": True}}, "control": {"horizon": 1}})
    values = {derivation.model.fields[0]: 1 + x, derivation.costates[0]: FLAT}
    (law,) = derivation.equations["control"].sympy
    assert exactly(law, values) == -integral((1 + x) * FLAT.diff(x), [x])


def test_a_periodic_convolution_multiplies_a_mode_by_the_kernels_transform():
    tables = field("x", controls=["reaction"], reaction=["convolve(1 + x, phi)"])
    tables["domain"] |= {"bounds": [0, "2*pi"], "boundary": "periodic"}
    derivation = derive(tables | {"control": {"horizon": 1}})
    (adjoint,) = derivation.equations["costate"].sympy
    found = exactly(adjoint, {derivation.costates[0]: sp.sin(x)})
    assert equal(found, -2 * sp.pi * sp.cos(x))
