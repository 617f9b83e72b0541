"""What a model knows of its auxiliary equations, and which of them it refuses."""

import pytest

from bridge_theory import InputError
from bridge_theory.models.auxiliary_structure import (
    auxiliary_structure,
    driven_fields,
    without_explicit_fields,
)
from bridge_theory.models.generality import general_features
from bridge_theory.models.symbols import name_of
from bridge_theory.reading.document import read_document
from bridge_theory.reading.model import read_model
from tests.theory.auxiliary_cases import ADVECTION, DARCY, POISSON, problem, stokes


def model_of(*args, **keys):
    return read_model(read_document(problem(*args, **keys)).root)


def names(fields):
    return [name_of(each) for each in fields]


@pytest.mark.parametrize(
    ("equation", "wall", "floats"),
    [
        (POISSON, None, True),
        ("div((1 + x*c**2)*grad(psi)) + c", {"gradient": "c"}, True),
        (POISSON + " - psi", None, False),
        (POISSON, {"value": "c"}, False),
        (POISSON, {"gradient": "-psi"}, False),
        ("diff(psi, x) + c*psi", {"value": 1}, False),
    ],
)
def test_a_field_floats_if_nothing_feels_a_constant(equation, wall, floats):
    model = model_of(equation, walls={"psi": {"x_low": wall}} if wall else {})
    assert bool(auxiliary_structure(model).floating) == floats


def test_a_parameter_of_zero_removes_the_screening():
    model = model_of(POISSON + " - s*psi", parameters={"s": 0})
    assert not auxiliary_structure(model, {"s": 1.0}).floating
    assert auxiliary_structure(model, {"s": 0.0}).floating


@pytest.mark.parametrize(("friction", "floating"), [("0", ["vx", "vy", "q"]), ("2", ["q"])])
def test_a_flow_is_one_block(friction, floating):
    structure = auxiliary_structure(model_of(stokes(friction), ADVECTION, "xy", "periodic"))
    assert list(map(names, structure.blocks)) == [["vx", "vy", "q"]]
    assert names(structure.floating) == floating


def test_blocks_come_in_the_order_in_which_they_are_solved():
    model = model_of({"psi": "laplacian(psi) - psi + w", "w": "laplacian(w) + c"})
    assert list(map(names, auxiliary_structure(model).blocks)) == [["w"], ["psi"]]
    assert names(auxiliary_structure(model).floating) == ["w"]


def test_darcys_velocity_is_explicit():
    model = model_of(DARCY, ADVECTION, "xy", walls={"p": {"x_low": {"value": 1}}})
    reduced = without_explicit_fields(model)
    assert names(auxiliary_structure(model).explicit) == ["vx", "vy"]
    assert names(reduced.auxiliary_fields) == ["p"]
    assert [reduced.wall_key(wall) for wall in reduced.all_walls] == ["walls.p.x_low"]
    by_hand = ADVECTION.replace("- vx", "+ K*diff(p, x)").replace("- vy", "+ K*diff(p, y)")
    expected = model_of({"p": "laplacian(p) + c"}, by_hand.replace("K", "(1 + c**2)"), "xy")
    assert model.space.explicit(reduced.reaction[0] - expected.reaction[0]).expand() == 0


SHARED = {"psi": "laplacian(psi) - psi + w + c", "w": "laplacian(w) + psi - w"}
REPEATED = {"psi": "laplacian(psi + w) + c", "w": "2*laplacian(psi + w) - c"}


@pytest.mark.parametrize(
    ("equations", "keys", "message"),
    [
        ("laplacian(psi) - sinh(psi) + c", {}, "not linear"),
        (POISSON, {"walls": {"psi": {"x_low": {"gradient": "psi**2"}}}}, "x_low.*not linear"),
        ("c - 1", {}, "does not hold 'psi'"),
        ("integral(psi) - c", {}, "outside an integral"),
        (REPEATED, {}, "underdetermined"),
        (SHARED, {}, "constants may be added to 'psi' and 'w'"),
        ("diff(psi, x, 2) + c", {"axes": "xy"}, "any function of y"),
        ("diff(psi, x) + psi + c", {}, "first order in x"),
        ("laplacian(psi) + diff(psi, x) + c", {}, "leaves the total"),
        ("diff(psi, x, 2) - diff(psi, y, 2) + c", {"axes": "xy"}, "wave equation"),
        (POISSON + " + psi/4", {}, r"resonant.*\(0.5\)"),
        (POISSON + " + 2*psi", {"axes": "xy", "boundary": "periodic"}, r"resonant.*\(1, 1\)"),
        ("s*laplacian(psi) + c", {"parameters": {"s": 0}}, "when .s. is zero"),
        ("psi - c", {"walls": {"psi": {"x_low": {"value": 0}}}}, "Remove that wall"),
        (stokes(), {"reaction": ADVECTION, "axes": "xy"}, "needs the value of 'vx'"),
        (POISSON, {"reaction": "-c"}, "nothing depends on 'psi'"),
        (POISSON, {"model": {"transport_energy": "c**2*psi"}}, "own energy.*under velocity"),
        (
            POISSON + " + a",
            {"inputs": {"a": {}}, "control": {"terminal_cost": "psi**2"}},
            "auxiliary field that holds the input 'a'",
        ),
    ],
)
def test_refusals_give_the_reason(equations, keys, message):
    with pytest.raises(InputError, match=message):
        model_of(equations, **keys)


@pytest.mark.parametrize(
    ("equation", "walls", "remedy"),
    [
        ("diff(psi, r) + 2*psi/r - c", {"psi": {"r_high": {"value": 1}}}, "condition. Write"),
        ("diff(psi, r) - r**2*c", {}, "value at r_high"),
    ],
)
def test_the_axis_gives_no_condition_at_the_first_order(equation, walls, remedy):
    tables = problem(equation, axes="r", walls=walls)
    tables["domain"]["geometry"] = "spherical"
    with pytest.raises(InputError, match=remedy):
        read_model(read_document(tables).root)


def test_the_axis_of_a_pipe_needs_no_wall_but_that_of_an_annulus_does():
    flow = {"v": "laplacian(v) - grad(q) + vector(0, c)", "q": "div(v)"}
    walls = {"v": {"r_high": {"value": [0, 0]}}}
    tables = problem(flow, "-dot(v, grad(c))", "rz", ["no-flux", "periodic"], walls=walls)
    tables["auxiliary"]["v"]["type"] = "vector"
    tables["domain"]["geometry"] = "cylindrical"
    assert names(auxiliary_structure(read_model(read_document(tables).root)).floating) == ["q"]
    tables["domain"]["bounds"] = [[1, 2], [0, 1]]
    with pytest.raises(InputError, match="'v_r' at r_low"):
        read_model(read_document(tables).root)


def test_helmholtz_is_taken_between_its_resonances():
    assert model_of(POISSON + " + psi/4", boundary="periodic").auxiliary


@pytest.mark.parametrize(
    ("equation", "keys", "general"),
    [
        (POISSON + " + a*c", {}, []),
        (POISSON + " + a", {"reaction": "psi**2"}, ["model.reaction"]),
        (POISSON + " + a", {"reaction": "a*psi"}, ["model.reaction"]),
        (POISSON + " - a*psi", {}, ["auxiliary.psi.equation"]),
        (POISSON + " + a", {"control": {"running_cost": "psi**2"}}, ["control.running_cost"]),
    ],
)
def test_the_class_of_a_problem_is_seen_through_its_auxiliary_fields(equation, keys, general):
    model = model_of(equation, inputs={"a": {}}, **keys)
    assert names(driven_fields(model)) == ["psi"]
    assert [each.key for each in general_features(model)] == general
