"""The solve for auxiliary fields, against manufactured solutions and finite differences."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import sympy as sp
from jax.test_util import check_grads

import bridge_numerics as bn
from bridge_numerics.discretise.grid.auxiliary.solving import Matrix
from bridge_numerics.discretise.grid.auxiliary.transforms import Multiplier
from bridge_numerics.discretise.grid.auxiliary.values import auxiliary_values
from bridge_numerics.discretise.grid.equation import equation_of
from bridge_theory.errors import InputError
from tests.support import fitted_order

x, y, z = sp.symbols("x y z")
TAU, NOW = 2 * sp.pi, 0.3
deep = pytest.mark.deep


def posed(equations, shape, boundary="no-flux", walls=None, initial="1 + x", reaction=None, **rest):
    """A field c on the unit box, whose rate is by default the sum of the auxiliary fields."""
    domain = {"coordinates": list("xyz"[: len(shape)]), "bounds": [[0, 1]] * len(shape)}
    model = {"kind": "field", "fields": ["c"], "controls": ["reaction"]}
    return bn.load_problem(
        {
            "model": model | {"reaction": [reaction or " + ".join(equations)]},
            "auxiliary": {name: {"equation": each} for name, each in equations.items()},
            "domain": domain
            | {"shape": list(shape), "boundary": boundary}
            | rest.pop("domain", {}),
            "control": {"horizon": 1.0, "steps": 4},
            "states": {"initial": str(initial), "target": "1"},
            "walls": walls or {},
        }
        | rest
    )


def solved(problem):
    values = auxiliary_values(problem, np.array([NOW]), problem.start.values[None])
    return {name: each[0] for name, each in values.items()}


def error_of(problem, exact, floating=()):
    """The greatest error of any field that has an `exact` formula."""
    places, found = np.meshgrid(*problem.domain.axes(), indexing="ij"), solved(problem)
    errors = []
    for name, formula in exact.items():
        values = sp.lambdify((x, y, z)[: len(places)], formula)(*places)
        if name in floating:
            values -= np.average(values, weights=problem.domain.volumes)
        errors.append(np.abs(found[name] - values).max())
    return max(errors)


def order_of(build, exact, floating=(), sizes=(16, 32)):
    errors = [error_of(build(n), exact, floating) for n in sizes]
    order = fitted_order(sizes, errors)
    print(f"order {order:.2f}, errors {errors}")
    return order


def wall(kind, exact, axis, side):
    slope = (2 * side - 1) * exact.diff(axis)
    if kind == "robin":
        return {"gradient": f"{(slope + 2 * exact).subs(axis, side)} - 2*psi"}
    return {kind: str((exact if kind == "value" else slope).subs(axis, side))}


@pytest.mark.parametrize(
    ("kinds", "coefficient", "method"),
    [
        (("value", "gradient", "gradient", "gradient"), "1", Multiplier),
        pytest.param(("value",) * 4, "1", Multiplier, marks=deep),
        pytest.param(("gradient",) * 4, "1", Multiplier, marks=deep),
        pytest.param(("robin", "value", "gradient", "robin"), "1", Matrix, marks=deep),
        pytest.param(("value",) * 4, "exp(3*x*y)", Matrix, marks=deep),
        (("gradient",) * 4, "1 + c**2 + t", None),
    ],
)
def test_poisson_is_of_second_order_between_any_walls(kinds, coefficient, method):
    exact, state = sp.exp(x / 2) * sp.sin(2 * y + 1) + x * y, sp.cos(sp.pi * x) * sp.cos(sp.pi * y)
    a = sp.sympify(coefficient).subs({"c": state, "t": NOW})
    source = sum((a * exact.diff(k)).diff(k) for k in (x, y))
    sides = [(f"{k}_{name}", k, s) for k in (x, y) for s, name in enumerate(("low", "high"))]
    walls = {"psi": {key: wall(kind, exact, *at) for kind, (key, *at) in zip(kinds, sides)}}  # noqa: B905
    floats = set(kinds) == {"gradient"}
    # The mean of a floating field's source is removed, so a constant must change nothing.
    equation = f"div(({coefficient})*grad(psi)) - ({source}) + {7 * floats}"

    def build(n):
        return posed({"psi": equation}, (n, n), walls=walls, initial=state)

    assert order_of(build, {"psi": exact}, ["psi"] * floats) > 1.85
    prepared = getattr(equation_of(build(16)).mesh.solver, "prepared", None)
    assert (prepared and type(prepared)) is method


def stokes(viscosity, friction, velocity, pressure):
    """The equations of u, v, (w) and q, with the force that gives this flow."""
    axes, equations = (x, y, z)[: len(velocity)], {}
    for name, part, axis in zip("uvw", velocity, axes, strict=False):
        viscous = sum((viscosity * part.diff(k)).diff(k) for k in axes)
        force = friction * part + pressure.diff(axis) - viscous
        equations[name] = (
            f"div(({viscosity})*grad({name})) - ({friction})*{name} - diff(q, {axis}) + {force}"
        )
    divergence = " + ".join(f"diff({n}, {k})" for n, k in zip("uvw", axes, strict=False))
    return equations | {"q": divergence}


@pytest.mark.parametrize(
    ("viscosity", "friction"),
    [
        (sp.S.One, 0),
        pytest.param(sp.S.One, 30, marks=deep),
        pytest.param(2 + sp.sin(TAU * x), 0, marks=deep),
    ],
    ids=["Stokes", "Brinkman", "varying viscosity"],
)
def test_incompressible_flow_in_a_periodic_box(viscosity, friction):
    stream = sp.sin(TAU * x) * sp.cos(2 * TAU * y) / 10
    velocity, pressure = (stream.diff(y), -stream.diff(x)), sp.cos(TAU * (x + y))
    equations = stokes(viscosity, friction, velocity, pressure)
    exact = {"u": velocity[0], "v": velocity[1], "q": pressure}
    assert order_of(lambda n: posed(equations, (n, n), "periodic", reaction="u"), exact) > 1.85


@deep
def test_stokes_flow_in_three_dimensions_on_an_odd_grid():
    velocity = (sp.sin(TAU * (y + z)), sp.cos(TAU * x), sp.sin(TAU * (x - y)))
    equations = stokes(sp.S.One, 0, velocity, pressure := sp.cos(TAU * (x + z)))
    exact = dict(zip("uvwq", (*velocity, pressure), strict=True))
    assert order_of(lambda n: posed(equations, (n,) * 3, "periodic"), exact, sizes=(9, 18)) > 1.85


@deep
def test_stokes_flow_in_a_channel():
    stream = sp.sin(TAU * x) * (y * (1 - y)) ** 2
    velocity, pressure = (stream.diff(y), -stream.diff(x)), sp.cos(TAU * x) * sp.exp(y)
    equations, still = stokes(sp.S.One, 0, velocity, pressure), {"value": "0"}
    walls = {name: {"y_low": still, "y_high": still} for name in "uv"}

    def build(n):
        return posed(equations, (n, n), ["periodic", "no-flux"], walls)

    exact = {"u": velocity[0], "v": velocity[1], "q": pressure}
    assert order_of(build, exact, ["q"]) > 1.85


def test_a_rough_force_leaves_no_checkerboard_in_the_pressure():
    equations = stokes(sp.S.One, 0, (sp.S.Zero,) * 2, sp.S.Zero)
    equations["u"] += " + c"
    problem = posed(equations, (16, 16), "periodic")
    rough = np.random.default_rng(0).normal(size=(1, 1, 16, 16))
    u, v, q = (each[0] for each in auxiliary_values(problem, np.zeros(1), rough).values())
    signs = (-1.0) ** np.indices((16, 16))
    for mode in (1, signs[0], signs[1], signs[0] * signs[1]):
        assert abs(np.mean(mode * q)) < 1e-14
    outflow = sum(np.roll(a, -1, k) - np.roll(a, 1, k) for k, a in enumerate((u, v)))
    assert np.abs(outflow).max() < 1e-12 * np.abs(u).max()


@deep
def test_darcy_flow_between_walls_is_of_second_order_up_to_them():
    stream, pressure = sp.sin(sp.pi * x) * sp.sin(sp.pi * y), sp.exp(x - y)
    exact, mobility = {"u": stream.diff(y), "v": -stream.diff(x), "q": pressure}, 1 + x * y
    equations = {}
    for name, axis in (("u", x), ("v", y)):
        force = exact[name] / mobility + pressure.diff(axis)
        equations[name] = f"{name} + ({mobility})*(diff(q, {axis}) - ({force}))"
    equations["q"] = "diff(u, x) + diff(v, y)"
    assert order_of(lambda n: posed(equations, (n, n)), exact, ["q"]) > 1.85


@deep
def test_an_equation_of_the_first_order_takes_one_wall():
    equations, walls = {"psi": "diff(psi, x) + c*psi"}, {"psi": {"x_low": {"value": "1"}}}
    exact = {"psi": sp.exp(-x - x**2 / 2)}
    assert order_of(lambda n: posed(equations, (n,), walls=walls), exact) > 1.85


@deep
@pytest.mark.parametrize("geometry", ["cylindrical", "spherical"])
def test_a_floating_field_has_mean_zero_over_a_round_body(geometry):
    exact, power = sp.cos(sp.pi * x), 1 + (geometry == "spherical")
    equations = {"psi": f"laplacian(psi) + 3 - ({(x**power * exact.diff(x)).diff(x) / x**power})"}

    def build(n):
        return posed(equations, (n,), domain={"geometry": geometry})

    assert order_of(build, {"psi": exact}, ["psi"]) > 1.85


@pytest.mark.parametrize(
    ("equation", "boundary"),
    [
        pytest.param("a*laplacian(psi) + diff(psi, x) + c**2", "periodic", marks=deep),
        ("div((a + c**2)*grad(psi)) + x*diff(psi, x) + c", "no-flux"),
    ],
)
def test_derivatives_of_the_second_order_in_both_modes_and_under_vmap(equation, boundary):
    problem = posed({"psi": equation}, (6,), boundary, reaction="psi*c", parameters={"a": 0.7})
    whole, states = equation_of(problem), np.random.default_rng(0).uniform(1, 2, (2, 1, 6))
    rates = jax.jit(jax.vmap(lambda state: whole.rate(0.0, state)))
    check_grads(rates, (states,), order=2, eps=1e-5)

    def rate(a):
        return replace(whole, mesh=replace(whole.mesh, parameters=a)).rate(0.0, states[0])

    above, below = (equation_of(problem.replace({"parameters.a": a})) for a in (0.70001, 0.69999))
    slope = np.array(above.rate(0.0, states[0]) - below.rate(0.0, states[0])) / 2e-5
    assert jax.jacrev(rate)(np.array([0.7]))[..., 0] == pytest.approx(slope, rel=1e-6, abs=1e-9)


def test_an_inverse_is_not_used_at_other_parameters():
    problem = posed({"psi": "a*laplacian(psi) + c"}, (6,), parameters={"a": 0.7})
    whole = equation_of(problem)
    other = replace(whole, mesh=replace(whole.mesh, parameters=np.array([0.8])))
    assert np.isnan(other.rate(0.0, problem.start.values)).all()


@pytest.mark.parametrize(
    ("equation", "walls", "reason"),
    [
        ("div((c - 1 - x)*grad(psi)) + c", {}, "at the initial state: its matrix"),
        # ψ = 1 − 2x solves it with no source.
        ("laplacian(psi) + c", {s: {"gradient": "2*psi"} for s in ("x_low", "x_high")}, "singular"),
        # ψ = sin(π log(1 + x)/log 2) does.
        (
            "(1 + x)*div((1 + x)*grad(psi)) + (pi/log(2))**2*psi + c",
            {s: {"value": "0"} for s in ("x_low", "x_high")},
            "grows without limit",
        ),
    ],
)
def test_a_singular_equation_is_refused(equation, walls, reason):
    with pytest.raises(InputError, match=f"auxiliary.psi.equation.*no unique solution.*{reason}"):
        equation_of(posed({"psi": equation}, (24,), walls={"psi": walls}))
