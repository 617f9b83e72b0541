"""Landscapes and particles, against SymPy's own derivatives of systems written out in full."""

import itertools

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge_theory import derive
from tests.theory.symbolic import equal, finite

t, x, y, gamma_u, gamma_v = sp.symbols("t x y gamma_u gamma_v", real=True)
TERMS = [x**3, x * y**2, sp.sin(x * y), t * x * y, sp.exp(-(y**2)), y / (1 + x**2), (x - y) ** 4]
formulas = st.lists(
    st.tuples(st.integers(-3, 3), st.sampled_from(TERMS)), min_size=1, max_size=3
).map(lambda terms: sp.Add(*(k * term for k, term in terms)))


@settings(max_examples=15)
@given(formulas, formulas, formulas)
def test_the_acceleration_solves_the_euler_lagrange_equation(first, second, toll):
    tables = finite(
        "landscape", drift=[str(first), str(second)], control={"running_cost": str(toll)}
    )
    derivation = derive(tables)
    speeds, pulls = derivation.velocities, derivation.equations["acceleration"].sympy
    action = gamma_u * ((speeds[0] - first) ** 2 + (speeds[1] - second) ** 2) / 2 + toll
    for q, speed, pull in zip((x, y), speeds, pulls, strict=True):
        momentum = action.diff(speed)
        change = momentum.diff(t) + momentum.diff(x) * speeds[0] + momentum.diff(y) * speeds[1]
        assert equal(change + gamma_u * pull, action.diff(q))


@settings(max_examples=10)
@given(formulas, formulas)
def test_a_gradient_flow_accelerates_down_its_effective_potential(potential, toll):
    tables = finite("landscape", potential=str(potential), control={"running_cost": str(toll)})
    equations = derive(tables).equations
    for q, pull in zip((x, y), equations["acceleration"].sympy, strict=True):
        assert equal(pull, -equations["effective_potential"].sympy.diff(q))


def test_the_effective_potential_exists_only_without_curl():
    gradient = derive(finite("landscape", drift=["-2*x*y", "-x**2"])).equations
    assert equal(gradient["effective_potential"].sympy, -(4 * x**2 * y**2 + x**4) / 2)
    swirling = derive(finite("landscape", drift=["-y", "x"])).equations
    assert "effective_potential" not in list(swirling)
    with pytest.raises(KeyError, match="has no effective_potential"):
        swirling["effective_potential"]


def test_a_long_drift_is_printed_once_and_keeps_its_value():
    well = sum(k * sp.exp(-((x - k) ** 2) - k * (y + k) ** 2 + x * y / 3) for k in (1, 2, 3))
    derivation = derive(finite("landscape", potential=str(well)))
    names, equations = derivation.symbols, derivation.equations
    total = -sum(names[f"p_{q}"] * (well.diff(q) + names[f"p_{q}"] / (2 * gamma_u)) for q in (x, y))
    assert equal(equations["hamiltonian"].sympy, total)
    assert equal(equations["state"].sympy[1], total.diff(names["p_y"]))
    assert equal(equations["costate"].sympy[0], -total.diff(x))
    value = names["F"](t, x, y)
    least = total.subs({names[f"p_{q}"]: value.diff(q) for q in (x, y)})
    spreading = names["D"] * (value.diff(x, 2) + value.diff(y, 2))
    assert equal(equations["hjb"].sympy, value.diff(t) + least + spreading)
    assert derivation.latex().count(r"\exp") == 3
    assert r"\dot{x} &= b_{x} - " in derivation.latex()
    assert "b_{x}" not in equations["state"].latex[0] and "g_{" not in equations["state"].latex[0]


def test_the_value_of_a_free_particle_solves_the_hjb_equation():
    derivation = derive(finite("landscape", "x", potential="0"))
    names = derivation.symbols
    stretch = 1 + (1 - t) / names["gamma_u"]
    value = x**2 / (2 * stretch) + names["D"] * names["gamma_u"] * sp.log(stretch)
    residual = derivation.equations["hjb"].sympy
    assert equal(residual.subs(names["F"](t, x), value).doit(), 0)
    assert not equal(residual.subs(names["F"](t, x), -value).doit(), 0)


@pytest.mark.parametrize("controls", [["flux", "reaction"], ["flux"], ["reaction"]])
def test_three_bodies_written_out(controls):
    tables = finite(
        "particles",
        "x",
        states=["s"],
        controls=controls,
        energy="x**2*s",
        pair_energy="(s_i**2*s_j*x_i + exp(-(x_i - x_j)**2))/N",
        velocity=["s*t"],
        control={"running_cost": "x**4", "terminal_cost": "x*s**2"},
    )
    derivation = derive(tables)
    names, bodies = derivation.symbols, (1, 2, 3)
    q, s, p, r = ({k: names[name](k) for k in bodies} for name in ("x", "s", "p_x", "p_s"))
    energy = sum(q[k] ** 2 * s[k] for k in bodies) + sum(
        (s[i] ** 2 * s[j] * q[i] + sp.exp(-((q[i] - q[j]) ** 2))) / 3
        for i, j in itertools.product(bodies, repeat=2)
    )
    total = sum(
        p[k] * (s[k] * t - energy.diff(q[k]))
        - r[k] * energy.diff(s[k])
        + q[k] ** 4
        - int("flux" in controls) * p[k] ** 2 / (2 * gamma_u)
        - int("reaction" in controls) * r[k] ** 2 / (2 * gamma_v)
        for k in bodies
    )

    def second_body(name):
        found = sp.flatten([derivation.equations[name].sympy])
        return [each.subs(names["N"], 3).doit().subs(names["i"], 2) for each in found]

    expected = {
        "hamiltonian": [total],
        "state": [total.diff(p[2]), total.diff(r[2])],
        "costate": [-total.diff(q[2]), -total.diff(s[2])],
        "terminal": [s[2] ** 2, 2 * q[2] * s[2]],
    }
    for name, values in expected.items():
        assert all(itertools.starmap(equal, zip(second_body(name), values, strict=True))), name
    assert len(derivation.equations["control"].sympy) == len(controls)
    assert "effective_potential" not in derivation.equations


def test_cell_fate_states_that_its_effective_potential_needs_equal_weights():
    assert derive("cell-fate").equations["effective_potential"].assumption == "gamma_u = gamma_v"


def test_the_particle_hjb_equation_has_a_noise_for_each_kind_of_variable():
    derivation = derive(finite("particles", "x", states=["s"], reaction=["s**2"]))
    names = derivation.symbols
    q, s = names["x"](names["i"]), names["s"](names["i"])
    value = names["F"](t, q, s)
    expected = s**2 * value.diff(s) + names["D_xi"] * value.diff(q, 2)
    expected += names["D_eta"] * value.diff(s, 2)
    expected -= value.diff(q) ** 2 / (2 * gamma_u) + value.diff(s) ** 2 / (2 * gamma_v)
    (total,) = derivation.equations["hjb"].sympy.atoms(sp.Sum)
    assert equal(total.function, expected)


def test_a_gaussian_leaves_no_exponential_that_would_overflow():
    equations = derive(finite("landscape", potential="exp(-x**2 - y**2)")).equations
    for name in ("costate", "acceleration"):
        exponentials = equations[name].sympy[0].atoms(sp.exp)
        assert [each.subs({x: 30, y: 0}) < 1 for each in exponentials] == [True]
