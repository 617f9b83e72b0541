"""What the one engine adds: the reduced gradient, traces that are not free, and any cost."""

import re
from dataclasses import replace
from pathlib import Path

import pytest
import sympy as sp

from bridge_theory import derive
from bridge_theory.derivation.form import Constraint
from bridge_theory.derivation.lowering import physics_of
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.latex.notation import STANDARD, Notation
from tests.theory.symbolic import equal, field, finite

FAULTS = Path(__file__).parents[1] / "cases" / "faults" / "derive"
t, x = sp.symbols("t x", real=True)


def on_a_line(walls, **model):
    tables = field("x", "bk", **model) | {"walls": walls}
    tables["domain"]["bounds"] = [0, 1]
    return derive(tables)


def conditions_at(derivation, wall):
    boundary = derivation.equations["boundary"]
    return [x for name, x in zip(boundary.unknowns, boundary.sympy, strict=True) if name == wall]


def same_condition(found, expected):
    return equal(found, expected) or equal(found, -expected)


def test_an_absorbing_end_has_one_condition_with_a_time_derivative():
    string = derive(FAULTS / "damped-string.toml")
    (_, w), (_, dual), b = string.model.fields, string.costates, string.symbols["b"]
    (condition,) = conditions_at(string, "x_high")
    assert same_condition(condition, dual.diff(x) - b * dual.diff(t))
    assert string.equations["wall_costate"].sympy == [b * dual]
    assert string.equations["wall_hamiltonian"].sympy == [b * w * dual]
    assert string.equations["sensitivity"].sympy[0].doit() == -(w * dual).subs(x, 1)


def test_a_bystander_with_a_local_equation_changes_no_condition():
    walls = {"q": {"x_high": {"gradient": "-b*w**3"}}}
    string = on_a_line(
        walls,
        fields=["q", "w", "z"],
        controls={"w": "reaction"},
        reaction=["w", "laplacian(q)", "q"],
    )
    w, dual, b = string.model.fields[1], string.costates[1], string.symbols["b"]
    (condition,) = conditions_at(string, "x_high")
    assert same_condition(condition, dual.diff(x) - (3 * b * w**2 * dual).diff(t))
    assert string.equations["wall_costate"].unknowns == ["x_high:q"]


def test_a_local_field_that_feeds_a_wall_has_a_costate_on_it():
    walls = {"c": {"x_high": {"gradient": "-k*s"}}}
    film = on_a_line(
        walls, fields=["c", "s"], controls={"c": "reaction"}, reaction=["laplacian(c)", "c - b*s"]
    )
    (eta,), dual = film.equations["wall_costate"].sympy, film.costates[0]
    b, k = film.symbols["b"], film.symbols["k"]
    found = conditions_at(film, "x_high")
    assert len(found) == 2 and len(conditions_at(film, "x_low")) == 1
    for expected in (dual.diff(x) - eta, eta.diff(t) - b * eta - k * dual):
        assert any(same_condition(each, expected) for each in found)


def test_an_input_that_would_act_on_a_wall_for_nothing_is_given_there():
    rod = derive(FAULTS / "velocity-at-a-wall.toml")
    (dual,), (a,) = rod.costates, rod.controls
    (condition,) = conditions_at(rod, "x_high")
    assert same_condition(condition, dual.diff(x) + (1 + a) * dual)
    assert "a is given on the wall x_high" in rod.equations["boundary"].assumption
    assert r"\delta a = 0 \quad \text{on } x = 1" in rod.latex()


def test_a_flux_input_through_a_wall_with_a_value_keeps_its_condition():
    tables = field("x", reaction=["-diff(a, x)"]) | {"inputs": {"a": {}}}
    flow = derive(tables | {"walls": {"phi": {"x_low": {"value": 0}}}})
    assert conditions_at(flow, "x_low") == list(flow.costates)


def test_too_many_conditions_on_the_state_are_named_and_fail_no_check():
    reaction = ["laplacian(a) + diff(a, x)", "laplacian(a) - c"]
    tracer = on_a_line(
        {"a": {"x_low": {"value": 0}}},
        fields=["a", "c"],
        reaction=reaction,
        controls={"c": "reaction"},
    )
    assumption = tracer.equations["boundary"].assumption
    assert tracer.passed and "x_high are more than" in assumption and "x_low" not in assumption


def wave_on_a_line(gradient, stiffness="1", **model):
    tables = field("x", "b", fields=["q", "w"], reaction=["w", f"({stiffness})*laplacian(q)"])
    tables["model"] |= model
    tables["domain"]["bounds"] = [0, 1]
    return tables | {"walls": {"q": {"x_high": {"gradient": gradient}}}}


def test_the_default_controls_leave_an_absorbing_end_its_one_condition():
    wave = derive(wave_on_a_line("-w"))
    (condition,), dual = conditions_at(wave, "x_high"), wave.costates[1]
    assert same_condition(condition, dual.diff(x) - dual.diff(t))
    assert "u_q_x is given on the wall" in wave.equations["boundary"].assumption
    assert wave.equations["wall_costate"].latex == [r"\Lambda_{w}"]


def test_an_integral_under_a_walls_time_derivative_changes_with_time():
    kirchhoff = derive(wave_on_a_line("-w", "1 + integral(q**2)", controls={"w": "reaction"}))
    (condition,) = conditions_at(kirchhoff, "x_high")
    assert kirchhoff.passed and any(
        each.has(sp.Derivative) for each in condition.atoms(sp.Integral)
    )


def test_a_wall_costate_takes_up_the_terminal_costs_term():
    tables = wave_on_a_line("-w", controls={"w": "reaction"})
    tables["control"] = {"terminal_cost": "(grad(q)**2 + w**2)/2"}
    assert r"\eta_{q}(T) = -w \quad \text{on } x = 1" in derive(tables).latex()


def test_a_clamp_that_contradicts_a_default_wall_gives_no_condition():
    tables = wave_on_a_line(
        "0", reaction=["w", "laplacian(q) + b*laplacian(w)"], controls={"w": "reaction"}
    )
    result = derive(tables | {"walls": {"q": {"x_low": {"value": 0}}}}).to_dict()
    assert "too many" in result["left_out"]["boundary"] and "sensitivity" in result["left_out"]


def test_inputs_that_multiply_each_other_on_a_wall_have_implicit_laws():
    tables = field("x", reaction=["a*laplacian(phi)"]) | {
        "inputs": {name: {"uniform": True} for name in "ab"},
        "walls": {"phi": {"x_low": {"gradient": "b"}}},
    }
    rod = derive(tables)
    law = rod.equations["control"]
    assert rod.passed and law.sympy[1].has(rod.controls[0]) and "solved together" in law.assumption


def test_the_linear_equation_names_nothing_that_holds_a_control():
    tables = field("x", control={"noise": 0.1, "terminal_weight": 1}, reaction=["a - phi**3"])
    source = derive(tables | {"inputs": {"a": {}}}).latex(label_prefix="x")
    equation = source.partition(r"\label{x:cole-hopf}")[0].rpartition(r"\begin")[2]
    assert r"\phi^{3}" in equation and "R" not in equation


def test_the_hjb_equation_has_the_terms_on_the_walls():
    trap = derive(FAULTS / "trap-between-walls.toml")
    product = trap.costates[0] * trap.model.fields[0]
    terms = sp.Add.make_args(trap.equations["hjb"].sympy)
    assert {product.subs(x, -1), product.subs(x, 1)} <= set(terms)


def test_a_sixth_order_mixed_derivative_beside_walls_ends():
    plate = derive(field(controls=["reaction"], reaction=["-diff(phi, x, 2, y, 2)"]))
    assert plate.equations["costate"].latex == [r"\partial_{x}^{2} \partial_{y}^{2} \Lambda"]


def test_the_reduced_gradient_holds_for_any_control():
    film = derive(field("x", controls=["flux"], mobility="phi**3"))
    (phi,), (dual,), ((u,),) = film.model.fields, film.costates, film.controls
    gamma = film.symbols["gamma_u"]
    assert equal(film.equations["gradient"].sympy[0][0], phi**3 * (gamma * u + dual.diff(x)))
    adjoint = -3 * phi**2 * (gamma * u**2 / 2 + u * dual.diff(x))
    assert equal(film.equations["adjoint"].sympy[0], adjoint)


def test_noise_gives_a_linear_equation_where_the_temperatures_agree():
    control = {"noise": 0.1, "terminal_weight": 1, "running_cost": "x**2"}
    tables = finite("landscape", "x", control=control, drift=["-x**3"])
    well = derive(tables)
    z, d, gamma = well.symbols["Z"](t, x), well.symbols["D"], well.symbols["gamma_u"]
    linear = z.diff(t) - x**3 * z.diff(x) + d * z.diff(x, 2) - x**2 * z / (2 * gamma * d)
    assert equal(well.equations["cole_hopf"].sympy, linear) and "Feynman-Kac" in well.latex()
    tables["model"]["drift"], tables["inputs"] = ["a"], {"a": {"bounds": [0, 1]}}
    assert derive(tables).to_dict()["left_out"]["cole_hopf"] == "an input has bounds"


def with_changes(tables, change):
    physics = physics_of(derive(tables).model)
    form = physics.form()
    return OptimalitySystem(physics, replace(form, **change(form)))


@pytest.mark.parametrize(
    "tables",
    [
        finite("landscape", "x", drift=["-x"]),
        finite("particles", "x", velocity=["-x"]),
        field("x", controls=["reaction"], reaction=["-phi"]),
    ],
)
def test_the_form_holds_any_cost_and_constraints_under_each_measure(tables):
    mu, nu, gamma = *sp.symbols("mu nu", real=True), sp.Symbol("gamma", positive=True)

    def changed(cost):
        def change(form):
            (q,), (control,) = form.measure.unknowns, form.controls
            constraints = Constraint("total", q**2 - 1, mu), Constraint("final", q**3, nu)
            return {
                "controls": (replace(control, weight=gamma),),
                "running_cost": cost(q, control.variable),
                "terminal_cost": sp.S.Zero,
                "constraints": constraints,
            }

        return with_changes(tables, change)

    system = changed(lambda q, c: q * c + c**2)
    (q,), (p,), explicit = system.unknowns, system.costates, system.space.explicit
    law = -(p + q) / (gamma + 2)
    assert equal(explicit(system.control[0].right), law)
    assert equal(explicit(system.costate[0].right), p - 2 * mu * q - law)
    assert equal(system.transversality[0].right, 3 * nu * q**2)

    system = changed(lambda _, c: c**4)
    (p,), c = system.costates, system.form.controls[0].variable
    assert system.control == [] and equal(system.gradient[0].right, gamma * c + 4 * c**3 + p)


def test_a_letter_has_one_meaning():
    notation = Notation(["K", "theta"])
    letters = [notation.letter(str(meaning), "K", "W", "H") for meaning in range(4)]
    assert len({*letters, "K", *STANDARD}) == len(letters) + 1 + len(STANDARD)
    assert notation.letter("0", "Q") == letters[0] == "W"


@pytest.mark.parametrize("name", ["damped-string", "trap-between-walls", "open-walls"])
def test_a_line_has_no_vectors_and_no_wall_term_over_the_volume(name):
    source = derive(FAULTS / f"{name}.toml").latex()
    assert not re.search(r"\\oint|\\mathbf|\\nabla|\\lVert|\\lvert \\Omega|The reaction is", source)


def test_the_optimality_system_is_one_display_and_names_come_first():
    tables = field(controls=["flux"], mobility="1 - phi**2", transport_energy="grad(phi)**2")
    source = derive(tables).latex(label_prefix="x")
    (display,) = (x for x in source.split(r"\begin{align}") if r"\label{x:costate}" in x)
    display = display.partition(r"\end{align}")[0]
    assert all(f"{{x:{name}}}" in display for name in ("control", "state", "boundary", "walls"))
    assert r"\phi^{2}" not in display
    assert source.index(r"\label{x:mobility}") < source.index(r"\label{x:dynamics}")
