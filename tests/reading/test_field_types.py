"""Complex, vector and nematic fields in files and in Python: their keys, and each misuse."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import bridge_numerics as bn
import bridge_theory as bt
from bridge_theory.calculus.operators import Div, Grad, Laplacian
from bridge_theory.reading.document import read_document
from bridge_theory.reading.model import read_model
from bridge_theory.reading.stated import read_stated

FIELDS = {"c": "scalar", "psi": "complex", "P": "vector", "Q": "nematic"}
PLANE = {"coordinates": ["x", "y"], "bounds": [[0, 1], [0, 2]], "shape": [4, 6]}
STOKES = {
    "v": {"type": "vector", "equation": "laplacian(v) - v - grad(p) + div(Q)"},
    "p": {"equation": "div(v)"},
}
FLOW = {"E": "(grad(v) + transpose(grad(v)))/2", "W": "(grad(v) - transpose(grad(v)))/2"}


def tables(model=None, **others):
    model = {"kind": "field", "fields": FIELDS, "controls": ["reaction"]} | (model or {})
    ends = {"control": {"horizon": 1}, "states": {"initial": [0] * len(model["fields"])}}
    found = {"model": model, "domain": PLANE} | ends | others
    return found | {"states": {"target": found["states"]["initial"]} | found["states"]}


def model_of(model=None, **others):
    return read_model(read_document(tables(model, **others)).root)


def test_operators_stay_whole_and_a_squared_modulus_is_a_polynomial():
    model = model_of(
        {"reaction": ["Abs(psi)**2/2 + Abs(psi**2)/2", "I*laplacian(psi)", "div(c*grad(P))", 0]}
    )
    c, re, im, p_x, p_y, *_ = model.fields
    fluxes = (Div(c * Grad(p_x)), Div(c * Grad(p_y)))
    assert model.reaction == (re**2 + im**2, -Laplacian(im), Laplacian(re), *fluxes, 0, 0)


def test_an_entry_may_list_its_components():
    whole = ["c", "I*psi", "curl(c)", "Q"]
    parts = ["c", ["-psi_im", "psi_re"], ["diff(c, y)", "-diff(c, x)"], ["-Q_yy", "Q_yx"]]
    rows = [*whole[:3], [["Q_xx", "Q_xy"], ["Q_yx", "Q_yy"]]]
    assert model_of({"reaction": whole}) == model_of({"reaction": parts})
    assert model_of({"reaction": whole}) == model_of({"reaction": rows})


def test_every_key_that_runs_over_the_fields_is_spread_over_their_components():
    stated = {
        "controls": {"psi": ["flux"], "P": ["reaction"], "P_y": []},
        "mobility": ["c", 2, "c*P", [3, 4]],
        "reaction_weight": [1, 5, 6, 7],
        "velocity": ["P", [1, 2], [0, 0], "grad(c)"],
    }
    walls = {
        "psi": {"x_low": {"value": "I*y"}},
        "P": {"x_low": {"gradient": "-P"}, "y_low": {"value": [1, "x"]}},
        "Q_xy": {"y_high": {"value": 3}},
    }
    control = {"horizon": 1, "terminal_weight": [1, 2, [3, 4], 5]}
    problem = bn.load_problem(tables(stated, walls=walls, control=control))
    model, (x, y) = problem.model, problem.model.coordinates
    c, _, _, p_x, p_y, _, _ = model.fields
    assert model.channels == ((), ("flux",), ("flux",), ("reaction",), (), (), ())
    assert model.mobility == (c, 2, 2, c * p_x, c * p_y, 3, 4)
    assert model.reaction_weight == (1, 5, 5, 6, 6, 7, 7)
    speeds = [model.space.along(each, 1) for each in model.velocity]
    assert speeds == [p_y, 2, 2, 0, 0, *[model.space.partial(c, y)] * 2]
    assert {model.wall_key(wall)[6:]: wall.expr for wall in model.walls} == {
        **{"psi_re.x_low": 0, "psi_im.x_low": y, "P_x.x_low": -p_x, "P_y.x_low": -p_y},
        **{"P_x.y_low": 1, "P_y.y_low": x, "Q_xy.y_high": 3},
    }
    assert problem.listed_weights == (1, 2, 2, 3, 4, 5, 5)
    assert read_model(read_document({"model": model}).root) == model == replace(model)


def test_end_states_are_typed_formulas_components_or_free():
    states = {
        "initial": [1, "exp(I*x)", "curl(x*y)", "outer(n, n) - identity/2"],
        "target": ["free", "free", ["n_y", "free"], 0],
        "guess": ["t", "I*t", "t*n", [1, 2]],
    }
    problem = bn.load_problem(tables(states=states, definitions={"n": ["cos(y)", "sin(y)"]}))
    x, y = problem.domain.mesh()
    exact = [1 + 0 * x, np.cos(x), np.sin(x), x, -y, np.cos(2 * y) / 2, np.sin(2 * y) / 2]
    np.testing.assert_allclose(problem.initial, exact, atol=1e-15)
    held = [False, False, False, True, False, True, True]
    assert problem.constrained.reshape(7, -1).all(axis=1).tolist() == held
    guess = problem.guess(np.array([2.0]))[0, :, 0, 0]
    assert guess == pytest.approx([2, 0, 2, 2 * np.cos(y[0, 0]), 2 * np.sin(y[0, 0]), 1, 2])
    stated = read_stated(problem.document.root, problem.model)
    assert [not free for free in stated.free] == held
    assert stated.initial[2] == sp.sin(problem.model.coordinates[0])


def test_arrays_are_complex_or_have_their_components_first_or_last(tmp_path):
    values = np.random.default_rng(0).normal(size=(7, 4, 6))
    np.save(tmp_path / "psi.npy", psi := values[1] + 1j * values[2])
    initial = [values[0], {"file": tmp_path / "psi.npy"}, np.moveaxis(values[3:5], 0, -1)]
    initial = [each if isinstance(each, dict) else {"file": each} for each in initial]
    states = {"initial": [*initial, {"file": values[5:]}], "target": values}
    problem = bn.load_problem(tables(states=states))
    assert np.array_equal(problem.initial, values) and np.array_equal(problem.target, values)
    states = {"initial": psi, "guess": np.stack([psi, 2 * psi, 3 * psi])}
    alone = bn.load_problem(tables({"fields": {"psi": "complex"}}, states=states))
    assert np.array_equal(alone.initial, values[1:3])
    np.testing.assert_allclose(alone.guess(np.array([1.0]))[0], 3 * values[1:3])


def test_an_energy_is_varied_in_the_real_components():
    model = model_of({"reaction_energy": "c**2/2 + psi*conjugate(psi)/2 + P**2/2 + Q**2/4"})
    slopes = tuple(model.space.vary(model.reaction_energy, field) for field in model.fields)
    assert slopes == model.fields


def test_a_greek_field_has_components_and_walls():
    stated = {"fields": {"ψ": "complex"}, "reaction": ["ψ_im + I*ψ_re"]}
    model = model_of(stated, walls={"ψ": {"x_low": {"value": "I"}}})
    assert model.reaction == model.fields[::-1] and [x.expr for x in model.walls] == [0, 1]


@pytest.mark.deep
def test_steady_states_are_found_from_typed_guesses():
    stated = {"fields": {"psi": "complex"}, "reaction": ["2*I - Abs(psi)**2*psi - psi"]}
    states = {"initial": {"relax": "0"}, "target": {"steady": "1.2*I"}}
    problem = bn.load_problem(tables(stated, states=states))
    for end in (problem.initial, problem.target):
        np.testing.assert_allclose(end[0] + 1j * end[1], 1j, atol=1e-8)


def test_a_declared_name_wins_over_a_new_word():
    parameters = {"I": 2, "trace": 3, "identity": 4, "Q_yy": 5}
    rate = "I + trace + identity + Q_yy + 1j"
    model = model_of({"reaction": [0, rate, 0, 0]}, parameters=parameters)
    assert model.reaction[1:3] == (sum(sp.symbols(list(parameters), real=True)), 1)
    again = read_document({"model": model, "parameters": parameters})
    assert read_model(again.root) == model


def test_a_trace_that_vanishes_by_incompressibility_is_accepted():
    rate = "E + laplacian(E) + dot(Q, W) - dot(W, Q) - dot(v, grad(Q)) - trace(Q**2)*Q"
    stated = {"fields": {"Q": "nematic"}, "reaction": [rate]}
    others = {"definitions": FLOW, "domain": PLANE | {"boundary": "periodic"}}
    model = model_of(stated, auxiliary=STOKES, **others)
    assert str(model.typed_form(model.reaction, model.types[0].type)).startswith("symmetric_trace")
    assert read_model(read_document({"model": model}).root) == model
    compressible = {"v": {"type": "vector", "equation": "laplacian(v) - v + div(Q)"}}
    with pytest.raises(bn.InputError, match="not traceless"):
        model_of(stated, auxiliary=compressible, **others)


def reacting(*rates):
    return {"model": {"reaction": list(rates)}}


def starting(*entries):
    return {"states": {"initial": list(entries)}}


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"model": {"fields": {"u": "vectr"}}}, "fields.u: .*Did you mean 'vector'"),
        ({"parameters": {"P_x": 1}}, "both a parameter and a component of 'P'"),
        ({"parameters": {"k": "1 + I"}}, "a parameter is real"),
        ({"domain": {"coordinates": ["x"]}}, "needs a plane"),
        ({"domain": PLANE | {"geometry": "cylindrical"}}, "needs a plane"),
        (reacting(0, 0), "reaction: has 2 entries but needs 4"),
        (reacting("psi", 0, 0, 0), "complex value where a real one"),
        (reacting(0, "P", 0, 0), "'psi' has a vector where a scalar"),
        (reacting(0, 0, "c", 0), "'P' has a scalar where a vector"),
        (reacting(0, 0, "psi*P", 0), "'P' has a complex value"),
        (reacting(0, 0, [1, 2, 3], 0), "Give P_x, P_y"),
        (reacting(0, 0, 0, "grad(P)"), "not symmetric"),
        (reacting(0, 0, 0, "outer(P, P)"), "not traceless"),
        (reacting(0, 0, 0, "where(x < 1, Q, identity)"), "not traceless"),
        (reacting(0, 0, 0, "Q + P"), "adds a tensor to a vector"),
        (reacting(0, 0, 0, "Q*Q"), "multiplies a tensor by a tensor"),
        (reacting(0, 0, "P**3", 0), "even powers only"),
        (reacting("sin(P)", 0, 0, 0), "a vector stands where a scalar"),
        (reacting("trace(inner(Q, Q))", 0, 0, 0), "takes a tensor"),
        (reacting("trace(Q**9)", 0, 0, 0), "from 1 to 6"),
        (reacting(0, 0, "cross(P, P)", 0), "needs three coordinates"),
        (reacting("trace(P)", 0, 0, 0), "takes a tensor"),
        (reacting("P_z", 0, 0, 0), "unknown name 'P_z'"),
        (reacting("where(psi > 0, 1, 0)", 0, 0, 0), "compares a"),
        (reacting("where(I*c > 0, 1, 0)", 0, 0, 0), "compares a"),
        (reacting("Max(psi, 0)", 0, 0, 0), "does not take a complex"),
        (reacting(0, "erf(psi)", 0, 0), "does not take a complex"),
        (reacting(0, "Heaviside(I*c)", 0, 0), "does not take a complex"),
        (reacting("grad(grad(Q))**2", 0, 0, 0), "rank 4"),
        ({"model": {"reaction_energy": "psi**2"}}, "reaction_energy: has a complex value"),
        ({"model": {"mobility": [1, "1 + I", 1, 1]}}, "mobility: has a complex value"),
        ({"control": {"running_cost": "psi"}}, "control.running_cost: has a complex value"),
        ({"walls": {"P": {"x_low": {"value": 1}}}}, "walls.P.x_low: .*a scalar where a vector"),
        (
            {"walls": {"P": {"x_low": {"value": 0}}, "P_x": {"x_low": {"value": 1}}}},
            "stated twice",
        ),
        ({"model": {"fields": ["c"], "reaction": ["I*c"]}}, "only in a model with a complex"),
        (starting("I", 0, 0, 0), "initial: has a complex value"),
        (starting(0, 0, "sin(x)", 0), "initial: has a scalar where a vector"),
        (starting(0, 0, 0, "identity"), "initial: has a tensor that is not traceless"),
        (starting("integral(x)", 0, 0, 0), "holds an integral"),
        (starting(0, 0, {"text": "H"}, 0), "List one for P_x, P_y"),
        (starting(0, 0, {"file": np.ones((3, 4, 6))}, 0), r"shape \[2, 4, 6\]"),
        (starting({"file": np.ones((4, 6), complex)}, 0, 0, 0), "Save real numbers"),
    ],
)
def test_misuse_names_the_key_and_the_cause(stated, message):
    with pytest.raises(bn.InputError, match=message):
        bn.load_problem(tables(**stated))


@pytest.mark.parametrize("as_functions", [True, False])
def test_a_model_in_sympy_is_the_one_in_a_file(as_functions):
    t, x, y, k = sp.symbols("t x y k")
    names = ["c", "psi", "P", "Q", "v", "p"]
    c, psi, polar, q, v, p = (
        sp.Function(name)(t, x, y) if as_functions else sp.Symbol(name) for name in names
    )
    flow = bt.laplacian(v) - v - bt.grad(p) + bt.div(q)
    model = bt.FieldModel(
        fields={c: "scalar", psi: "complex", polar: "vector", q: "nematic"},
        coordinates=[x, y],
        controls=["reaction"],
        reaction=[
            sp.im(k * psi) + sp.Abs(bt.grad(psi)) ** 2 + bt.component(q, y, y),
            sp.conjugate(bt.laplacian(psi)) + sp.I * sp.Abs(psi) ** 2 * psi,
            v - polar**2 * polar,
            sp.Matrix([[c, 1], [1, -c]]),
        ],
        auxiliary=[bt.Auxiliary(v, flow, "vector"), bt.Auxiliary(p, bt.div(v))],
        periodic=True,
    )
    rates = [
        "k*psi_im + Abs(grad(psi))**2 + Q_yy",
        "conjugate(laplacian(psi)) + I*Abs(psi)**2*psi",
        "v - P**2*P",
        ["c", 1],
    ]
    others = {"domain": PLANE | {"boundary": "periodic"}, "parameters": {"k": 1}}
    assert model == model_of({"reaction": rates}, auxiliary=STOKES, **others)


def test_a_complex_field_that_was_made_real_is_refused():
    psi, x = sp.symbols("psi x", real=True)
    with pytest.raises(bn.InputError, match="drops its conjugates"):
        bt.FieldModel({psi: "complex"}, [x], reaction=[sp.conjugate(psi)])


def test_a_cube_of_a_tensor_in_sympy_is_refused_since_it_has_two_meanings():
    q, x, y = sp.symbols("Q x y")
    with pytest.raises(bn.InputError, match="odd power"):
        bt.FieldModel({q: "nematic"}, [x, y], reaction=[q * q * q])


def test_a_replaced_rate_is_not_given_back_as_the_old_one():
    model = model_of({"fields": {"psi": "complex"}, "reaction": ["I*psi"]})
    (psi,), (re, im) = model.types, model.fields
    assert replace(model).typed_form(model.reaction, psi.type) == sp.I * psi.value
    changed = replace(model, reaction=(-im, 2 * re))
    assert changed.typed_form(changed.reaction, psi.type) == -im + 2 * sp.I * re
    assert read_model(read_document({"model": changed}).root) == changed
    assert replace(model, reaction=[sp.conjugate(sp.Symbol("psi"))]).reaction == (re, -im)


def test_a_power_that_stands_alone_in_a_trace_is_that_of_a_matrix():
    (x, y), names = sp.symbols("x y", real=True), {"fields": {"c": "scalar"}}
    matrix = sp.Matrix([[x, 1], [2, y]])
    in_a_file = model_of(
        names | {"reaction": "trace(A**3) + A**2"}, definitions={"A": [["x", 1], [2, "y"]]}
    )
    a = bt.vector(bt.vector(x, 1), bt.vector(2, y))
    in_sympy = bt.FieldModel(["c"], [x, y], reaction=[bt.trace(a**3) + a**2])
    for model in (in_a_file, in_sympy):
        found = model.space.explicit(model.reaction[0])
        assert sp.expand(found - (matrix**3).trace() - matrix.norm() ** 2) == 0


def test_an_energy_may_be_real_only_after_an_integration_by_parts():
    """The rate of ψ̄Aψ with a Hermitian A is −2Aψ."""
    acted = "(-laplacian(psi) + I*(x*diff(psi, y) - y*diff(psi, x)))"
    fields = {"fields": {"psi": "complex"}}
    model = model_of(fields | {"reaction_energy": f"conjugate(psi)*{acted}"})
    wanted = model_of(fields | {"reaction": f"-2*{acted}"}).reaction
    for slope, rate in zip(model.input_rates()["reaction_energy"], wanted, strict=True):
        assert sp.expand(model.space.explicit(slope + rate)) == 0
    with pytest.raises(bn.InputError, match="has a complex value"):
        model_of(fields | {"reaction_energy": "conjugate(psi)*diff(psi, x)"})


def test_the_operators_are_classes_that_sympy_finds_and_replaces():
    f, real = sp.Symbol("f"), sp.Symbol("g", real=True)
    expr = bt.laplacian(f) + bt.laplacian(real) + bt.div(bt.grad(f))
    assert expr.atoms(bt.laplacian) == {bt.laplacian(f), bt.laplacian(real)}
    assert expr.has(bt.grad)
    assert not expr.has(bt.dot)
    assert expr.replace(bt.laplacian, lambda x: -x) == bt.div(bt.grad(f)) - f - real
    assert isinstance(bt.grad(real), bt.grad)


def test_old_files_keep_the_names_that_typed_fields_brought():
    names = ["I", "re", "im", "curl", "cross", "trace", "identity", "c_x"]
    stated = {"fields": ["c"], "reaction": "*".join(names)}
    model = model_of(stated, parameters=dict.fromkeys(names, 1))
    assert model.reaction == (sp.prod(sp.symbols(names, real=True)),)


def test_a_declared_i_is_not_the_imaginary_unit_in_an_end_state():
    def problem(initial):
        model = {"kind": "field", "fields": {"psi": "complex"}, "reaction": ["1j*I*psi"]}
        return {
            "model": model,
            "inputs": {"I": {}},
            "domain": {"coordinates": ["x"], "bounds": [[0, 1]], "shape": [4]},
            "control": {"horizon": 1, "terminal_cost": 0},
            "states": {"initial": initial},
        }

    assert bn.load_problem(problem("2j")).initial[:, 0].tolist() == [0, 2]
    with pytest.raises(bn.InputError, match=r"states.initial.*1j"):
        bn.load_problem(problem("2*I"))


@pytest.mark.parametrize("velocity", ["grad(0)", ["-grad(x - x)"], "0"])
def test_a_velocity_that_vanishes_is_still_a_vector(velocity):
    tables = {
        "model": {"kind": "field", "fields": ["c"], "velocity": velocity},
        "domain": {"coordinates": ["x", "y"], "bounds": [[0, 1]] * 2, "shape": [4, 4]},
        "control": {"horizon": 1, "terminal_cost": 0},
        "states": {"initial": "1"},
    }
    assert bn.load_problem(tables).model.velocity == (0,)
