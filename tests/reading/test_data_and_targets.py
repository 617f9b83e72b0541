"""Data files, free targets, guesses, and the keys that a method does not use."""

import numpy as np
import pytest
from PIL import Image

import bridge_numerics as bn
from bridge_numerics.discretise.jumps import jump_on
from bridge_numerics.problem.unused import unused_keys
from tests.support import CASES

POINT = {
    "model": {"kind": "landscape", "coordinates": ["x", "y"], "potential": "x*y"},
    "control": {"horizon": 2},
    "states": {"initial": [1, 2], "target": [3, 4]},
}
BODIES = POINT | {
    "model": {"kind": "particles", "coordinates": ["x"], "states": ["s"]},
    "states": {"initial": [[1, 2], [3, 4]], "target": [[0, 0], [0, 0]]},
}
FIELD = POINT | {
    "model": {"kind": "field", "fields": ["a", "b"], "reaction": ["laplacian(a)", "a"]},
    "domain": {"coordinates": ["x"], "bounds": [0, 4], "shape": [4]},
    "states": {"initial": ["x", "1"], "target": ["0", "0"]},
}


def load(tables, **keys):
    return bn.load_problem(tables, overrides={k.replace("__", "."): v for k, v in keys.items()})


@pytest.fixture
def saved(tmp_path):
    def save(values, name="a.npy"):
        np.save(tmp_path / name, values)
        return {"file": str(tmp_path / name)}

    return save


@pytest.mark.parametrize(
    ("tables", "target", "held"),
    [
        (POINT, ["pi", "free"], [True, False]),
        (BODIES, [["pi", "free"], [0, 0]], [[True, False], [True, True]]),
        (FIELD, ["pi", "free"], [[True] * 4, [False] * 4]),
    ],
)
def test_a_free_entry_is_unconstrained(tables, target, held):
    problem = load(tables, states__target=target)
    assert problem.constrained.tolist() == held and problem.exact_target
    assert problem.target.flat[0] == np.pi
    np.testing.assert_array_equal(*(x[~np.array(held)] for x in (problem.target, problem.initial)))


def test_a_layout_may_leave_its_states_free_and_a_target_all():
    target = {"layout": "lattice", "states": ["free"]}
    problem = load(BODIES, states__target=target, domain__bounds=[0, 1])
    assert problem.constrained.tolist() == [[True, False]] * 2
    problem = load(POINT, states__target=["free", "free"])
    assert problem.target is None and not problem.exact_target


def test_data_and_a_guess_travel_with_a_run(saved, tmp_path):
    data, path = np.arange(12.0).reshape(3, 4), np.arange(16.0).reshape(2, 2, 4)
    keys = {"parameters__k": saved(data), "states__guess": saved(path, "b.npy")}
    problem = load(FIELD, states__target=["k", "0"], **keys)
    np.testing.assert_array_equal(problem.target[0], data[-1])
    zeros = np.zeros(2)
    bn.Run(problem, "bridge", *[zeros] * 5, 0.0, True).save(tmp_path / "run.npz")
    for file in tmp_path.glob("*.npy"):
        file.unlink()
    run = bn.load_run(tmp_path / "run.npz")
    assert not run.details
    np.testing.assert_array_equal(run.problem.data["k"], data)
    np.testing.assert_allclose(run.problem.guess(np.array([1.0])), [path.mean(axis=0)])
    finer = run.problem.replace({"domain.shape": [8]})
    np.testing.assert_allclose(finer.data["k"][0, 1:-1], np.arange(0.25, 3, 0.5))
    assert finer.guess(np.zeros(1)).shape == (1, 2, 8)


def test_a_guess_is_expressions_in_time_or_a_run(tmp_path):
    times = np.array([0.0, 0.5])
    assert load(POINT, states__guess=["t", 1]).guess(times).tolist() == [[0, 1], [0.5, 1]]
    guess = load(FIELD, states__guess=["t*x", "2"]).guess(times)
    assert guess[1].tolist() == [[0.25, 0.75, 1.25, 1.75], [2] * 4]
    assert load(BODIES, states__guess=[[0, 1], [2, "t"]]).guess(times)[1, 1, 1] == 0.5
    np.savez(tmp_path / "run.npz", t=[0, 0.5, 2], state=[[0, 0], [1, 2], [0, 0]])
    guess = load(POINT, states__guess={"file": tmp_path / "run.npz"}).guess
    assert guess(times).tolist() == [[0, 0], [1, 2]]


def test_a_page_of_a_tiff_must_be_chosen(tmp_path):
    pages = [Image.new("L", (4, 4), shade) for shade in (0, 255)]
    pages[0].save(tmp_path / "a.tif", save_all=True, append_images=pages[1:])
    square = {"coordinates": ["x", "y"], "bounds": [[0, 1]] * 2, "shape": [2, 2]}

    def read(**page):
        image = {"file": tmp_path / "a.tif"} | page
        return load(FIELD | {"domain": square}, states__target=[image, "0"]).target[0]

    assert (read(page=1) == 0).all() and (read(page=2) == 1).all()
    for page in ({}, {"page": 3}):
        with pytest.raises(bn.InputError, match=r"has 2 page.*page = 1 to 2"):
            read(**page)


@pytest.mark.parametrize(
    ("tables", "keys", "words"),
    [
        (POINT, {"states__target": None}, "terminal_cost = 0"),
        (POINT, {"control__tolerance": 0}, r"control\.tolerance: is a relative error"),
        (POINT, {"states__guess": ["t"]}, r"states\.guess: has 1 entries but needs 2"),
        (POINT, {"states__guess": ["1/t", 0]}, r"states\.guess.*at t = 0"),
        (POINT, {"parameters__k": [2, 2], "model__potential": "k"}, r"Give it shape \[times\]"),
        (FIELD, {"parameters__k": [5], "model__mobility": "k"}, r"shape \[4\].*\[times, 4\]"),
        (FIELD, {"states__guess": [3, 4]}, r"states\.guess\.file: has shape \[3, 4\]"),
        (FIELD, {"particles__count": 2, "states__target": ["0", "free"]}, "cannot leave a part"),
        (FIELD, {"particles__count": 2, "walls__a__x_low": {"value": 0}}, "cannot have walls"),
        (FIELD, {"particles__count": 2, "model__mobility": "integral(a)"}, "cannot have integral"),
    ],
)
def test_bad_input_is_refused(saved, tables, keys, words):
    for key in ("parameters__k", "states__guess"):
        if key in keys and isinstance(keys[key][0], int):
            keys = keys | {key: saved(np.ones(keys[key]))}
    with pytest.raises(bn.InputError, match=words):
        load(tables, **keys)


def test_keys_without_effect_are_named():
    extras = {"parameters": {"k": 1, "kk": 2}, "domain": {"shape": [4]}, "apic": {"paths": 9}}
    control = {"control__noise": 0.1, "control__gamma_v": 2, "control__tolerance": 1e-3}
    problem = load(POINT | extras, model__potential="kk*x", **control)
    always = {"parameters.k", "domain", "control.gamma_v"}
    assert set(unused_keys(problem, "bridge")) == always | {"control.noise", "apic"}
    assert set(unused_keys(problem, "apic")) == always | {"control.tolerance"}
    assert set(unused_keys(problem, "ensemble")) == always | {"control.tolerance", "apic"}
    idle = load(FIELD, walls__b__x_low={"value": 0}, model__controls="reaction", model__mobility=2)
    assert set(unused_keys(idle, "bridge")) == {"walls.b.x_low", "model.mobility"}
    for name in ("local-heater", "wall-input", "one-species", "nonlocal-mode", "log-gas"):
        assert not unused_keys(bn.load_problem(CASES / f"{name}.toml"), "bridge")


@pytest.mark.parametrize(
    ("keys", "jumps"),
    [
        ({"model__reaction": ["where(a > 0.3, heat, 0)", "0"], "inputs__heat": {}}, True),
        ({"model__reaction": ["where(x > 1, heat, a)", "0"], "inputs__heat": {}}, False),
        ({"model__reaction": ["Heaviside(integral(a) - 1)", "0"]}, True),
        ({"model__reaction": ["Heaviside(integral(a) - 5)", "0"]}, False),
        ({"model__reaction": ["convolve(exp(-x^2), Heaviside(a - 0.33))", "0"]}, True),
        ({"model__reaction": ["Max(convolve(exp(-x^2), a), 0.5)", "0"]}, False),
        ({"walls__a__x_low": {"gradient": "sign(0.33 - a)"}}, True),
    ],
)
def test_jumps_are_found_in_gains_integrals_and_walls(keys, jumps):
    times = np.linspace(0, 2, 11)
    path = times[:, None, None] / 2 * np.ones((2, 4))
    assert bool(jump_on(load(FIELD, **keys), times, path)) is jumps
