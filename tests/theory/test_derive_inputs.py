"""Inputs and pair forces, against a numerical minimisation of H and differences of its value."""

import itertools

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import minimize_scalar

from bridge_theory import derive
from tests.theory.symbolic import equal, field, finite

STEP = 1e-4
# Central differences err by STEP² times a third derivative, which is under 1e4 of the first here.
CLOSE = {"rel": 1e-4, "abs": 1e-6}


def slopes(function, point):
    steps = STEP * np.eye(point.size).reshape(-1, *point.shape)
    found = [(function(point + h) - function(point - h)) / (2 * STEP) for h in steps]
    return np.reshape(found, point.shape)


def least(function, bounds):
    """The minimiser of a function of one variable, with the ends tried exactly."""
    inner = minimize_scalar(function, bounds=bounds, options={"xatol": 1e-10}).x
    return min([*bounds, inner], key=function)


@pytest.mark.parametrize("momentum", [(0.3, -0.2), (4.0, 1.0), (-9.0, 2.0)])
def test_a_landscape_with_gains_weights_and_bounds(momentum):
    tables = finite("landscape", drift=["y + a*cos(y) + x*b", "-x**3 + x*a"], controls=["flux"])
    tables["inputs"] = {"a": {"weight": "1 + x**2", "bounds": [-1, "pi/2"]}, "b": {"weight": 3}}
    derivation = derive(tables)

    def best(q, p):
        x, y = q

        def cost(a, b):
            rate = [y + a * np.cos(y) + x * b, -(x**3) + x * a]
            return (1 + x**2) * a**2 / 2 + 3 * b**2 / 2 + p @ rate - p @ p / 4

        a, b = least(lambda a: cost(a, 0), (-1, np.pi / 2)), least(lambda b: cost(0, b), (-9, 9))
        return cost(a, b), a, b

    q, p = np.array([0.7, -0.4]), np.array(momentum)
    values = dict(zip(["x", "y", "p_x", "p_y", "gamma_u"], [*q, *p, 2], strict=True))
    at = {derivation.symbols[name]: value for name, value in values.items()}

    def found(name):
        return [float(x.subs(at)) for x in sp.flatten([derivation.equations[name].sympy])]

    assert found("hamiltonian") + found("control")[2:] == pytest.approx(best(q, p), **CLOSE)
    assert found("state") == pytest.approx(slopes(lambda p: best(q, p)[0], p), **CLOSE)
    assert found("costate") == pytest.approx(-slopes(lambda q: best(q, p)[0], q), **CLOSE)
    assert "effective_potential" not in derivation.equations


def test_noise_enters_where_the_inputs_do_and_only_if_there_is_some():
    tables = finite("landscape", drift=["y*a", "2*a"], control={"noise": 0.1})
    derivation = derive(tables | {"inputs": {"a": {}}})
    t, x, y, noise = (derivation.symbols[name] for name in "txyD")
    value = derivation.symbols["F"](t, x, y)
    spreading = y**2 * value.diff(x, 2) + 4 * y * value.diff(x, y) + 4 * value.diff(y, 2)
    expected = value.diff(t) - (y * value.diff(x) + 2 * value.diff(y)) ** 2 / 2
    assert equal(derivation.equations["hjb"].sympy, expected + noise * spreading)
    quiet = derive(tables | {"inputs": {"a": {}}, "control": {"horizon": 1}})
    assert equal(quiet.equations["hjb"].sympy, expected)


@pytest.mark.parametrize(
    ("control", "expected"),
    [
        ({}, ["nu_x", "0"]),
        ({"terminal_weight": 4}, ["4*(x - pi)", "0"]),
        ({"terminal_cost": "x*y"}, ["y", "x"]),
        ({"terminal_weight": 4, "terminal_cost": "x*y"}, ["y + 4*(x - pi)", "x"]),
    ],
)
def test_the_final_costate_is_that_of_the_stated_problem(control, expected):
    tables = finite("landscape", potential="0", control=control)
    found = derive(tables | {"states": {"target": ["pi", "free"]}}).to_dict()["equations"]
    assert sp.sympify(found["transversality"]["sympy"]) == sp.sympify(expected)


def test_the_final_costate_of_fields_and_bodies():
    tables = field("x", fields=["a", "b", "c"], control={"terminal_weight": 2})
    tables["states"] = {"target": ["sin(x)", "free", {"file": "c.npy"}]}
    expected = ["2*a(t, x) - 2*sin(x)", "0", "2*c(t, x) - 2*c_target(x)"]
    found = derive(tables).to_dict()["equations"]["transversality"]["sympy"]
    assert sp.sympify(found) == sp.sympify(expected)
    tables = finite("particles", "x", states=["s"]) | {"states": {"target": [[0, "free"]] * 2}}
    assert derive(tables).to_dict()["equations"]["transversality"]["sympy"] == ["nu_x(i)", "0"]


def summed(expr):
    """`expr` with each sum written out. SymPy's own `doit` takes minutes."""
    if isinstance(expr, sp.Sum):
        *inner, (index, first, last) = expr.limits
        body = sp.Sum(expr.function, *inner) if inner else expr.function
        return sp.Add(*(summed(body.xreplace({index: k})) for k in sp.Range(first, last + 1)))
    return expr.func(*map(summed, expr.args)) if expr.has(sp.Sum) else expr


def on_three_bodies(derivation, name, q, p):
    """An equation's value for each body, from the strings that the command prints."""
    result = derivation.to_dict()
    names = {each: sp.Symbol(each) for each in result["symbols"]}
    names |= {each: sp.Function(each) for each in result["functions"]}
    at = {names.get("gamma_u", sp.Dummy()): 1}
    for body, (k, x) in itertools.product(range(3), enumerate(derivation.model.variables)):
        at |= {names[x.name](body + 1): q[body, k], names[f"p_{x}"](body + 1): p[body, k]}
    sides = sp.sympify(result["equations"][name]["sympy"], locals=names)
    return np.array(
        [
            [
                float(
                    summed(
                        x.xreplace({names["i"]: sp.Integer(i), names["N"]: sp.Integer(3)})
                    ).xreplace(at)
                )
                for x in sides
            ]
            for i in (1, 2, 3)
        ]
    )


PAIRS = {
    "Lennard-Jones": ("2*(r_ij**-12 - r_ij**-6)", lambda r: 2 * (r**-12 - r**-6)),
    "Morse": ("(1 - exp(1 - r_ij))**2", lambda r: (1 - np.exp(1 - r)) ** 2),
    "log-gas": ("-log(r_ij)/2", lambda r: -np.log(r) / 2),
}
PLACES = np.array([[-1.2, 0.3], [0.1, -0.2], [1.3, 0.6]])
MOMENTA = np.array([[0.5, -1.0], [-2.0, 0.4], [1.1, 0.8]])


@pytest.mark.parametrize("axes", ["x", "xy"])
@pytest.mark.parametrize("name", PAIRS)
def test_singular_and_kinked_pair_energies(name, axes):
    text, pair = PAIRS[name]
    q, p = PLACES[:, : len(axes)], MOMENTA[:, : len(axes)]

    def energy(q):
        return sum(pair(np.linalg.norm(a - b)) for a, b in itertools.permutations(q, 2))

    derivation = derive(finite("particles", axes, pair_energy=text))
    state, costate = (on_three_bodies(derivation, each, q, p) for each in ("state", "costate"))
    assert state == pytest.approx(-slopes(energy, q) - p, **CLOSE)
    assert costate == pytest.approx(slopes(lambda q: np.sum(p * slopes(energy, q)), q), **CLOSE)


def test_bodies_with_forces_that_are_no_gradient_and_both_kinds_of_input():
    tables = finite(
        "particles",
        "x",
        states=["s"],
        velocity=["a + x*b"],
        pair_velocity=["s_j*(x_j - x_i)*(1 + a)/r_ij**2"],
        pair_reaction=["b*sin(s_j - 2*s_i)"],
    )
    tables["inputs"] = {"a": {"weight": "1 + s**2", "bounds": [-0.3, 9]}, "b": {"uniform": True}}

    def hamiltonian(q, p):
        def cost(a, b):
            (x, s), rate = q.T, np.zeros((3, 2))
            rate[:, 0] = a + x * b
            for i, j in itertools.permutations(range(3), 2):
                rate[i] += s[j] * (1 + a[i]) / (x[j] - x[i]), b * np.sin(s[j] - 2 * s[i])
            return np.sum(p * rate) + (1 + s**2) @ a**2 / 2 + b**2 / 2

        a = [least(lambda a, e=e: cost(a * e, 0), (-0.3, 9)) for e in np.eye(3)]
        return cost(np.array(a), least(lambda b: cost(np.zeros(3), b), (-20, 20)))

    derivation, q, p = derive(tables), PLACES, MOMENTA
    state, costate = (on_three_bodies(derivation, each, q, p) for each in ("state", "costate"))
    assert state == pytest.approx(slopes(lambda p: hamiltonian(q, p), p), **CLOSE)
    assert costate == pytest.approx(-slopes(lambda q: hamiltonian(q, p), q), **CLOSE)


def test_a_bounded_input_of_a_field_under_a_mask():
    tables = field("x", reaction=["laplacian(phi) + where(x < 1/2, phi*a, 0)"])
    derivation = derive(tables | {"inputs": {"a": {"weight": 2, "bounds": [0, 1]}}})
    (phi,), (costate,), x = derivation.model.fields, derivation.costates, derivation.symbols["x"]
    (law,) = derivation.equations["control"].sympy
    cases = [(0, 1, 0), (0, -0.5, 0.75), (0, -5, 1), (1, -0.5, 0)]
    for place, value, expected in cases:
        assert law.xreplace({phi: 3, costate: value}).subs(x, place) == expected


def test_an_energy_and_a_further_velocity_or_reaction_add():
    both = field(
        transport_energy="phi**4", velocity=["y", "phi"], reaction_energy="phi**3", reaction=["x"]
    )
    given = field(
        velocity=["y - diff(4*phi**3, x)", "phi - diff(4*phi**3, y)"], reaction=["x - 3*phi**2"]
    )
    for name in ("state", "costate"):
        assert equal(*(derive(each).equations[name].sympy[0] for each in (both, given)))
