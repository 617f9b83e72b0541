"""A changed problem keeps nothing stale, and a checkpoint belongs to one problem alone."""

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.apic import closed_loop
from bridge_numerics.problem.fingerprint import fingerprint
from tests.support import landscape

FORCED = """
[model]
kind = "landscape"
coordinates = ["x"]
drift = ["α - x"]
[parameters]
α = { file = "force.npy" }
[control]
horizon = 1
steps = 4
noise = 0.1
terminal_weight = 5
[states]
initial = [0]
target = ["t"]
guess = { file = "guess.npy" }
[apic]
paths = 8
"""


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "force.npy", [0.0, 1.0, 0.0])
    np.save(tmp_path / "guess.npy", [0.0, 0.2, 1.0])
    (tmp_path / "problem.toml").write_text(FORCED, encoding="utf-8")
    return tmp_path / "problem.toml"


@pytest.mark.parametrize("overrides", [{"control.horizon": 3}, {"control": {"horizon": 3}}])
def test_a_target_and_a_guess_follow_the_horizon(file, overrides):
    longer = bn.load_problem(file).replace(overrides)
    assert longer.target == [3]
    assert longer.guess(np.array([1.5])) == pytest.approx(0.2)


def test_a_whole_table_with_the_same_horizon_needs_no_file_again(file):
    problem = bn.load_problem(file)
    for name in ("force.npy", "guess.npy"):
        file.with_name(name).unlink()
    other = problem.replace({"control": {"horizon": 1.0}})
    assert other.end is problem.end and other.exact_target
    assert problem.steps_stated and not other.steps_stated


@pytest.mark.parametrize("key", ["parameters.α", "parameters.alpha", "parameters"])
def test_data_is_read_again_however_its_key_is_set(file, key):
    problem, entry = bn.load_problem(file), {"file": "force.npy"}
    np.save(file.with_name("force.npy"), [5.0, 6.0])
    other = problem.replace({key: {"α": entry} if key == "parameters" else entry})
    assert other.data["alpha"].tolist() == [5, 6]


def test_a_guess_for_other_unknowns_is_refused(file):
    plane = {"model.coordinates": ["x", "y"], "model.drift": ["α", "0"]}
    with pytest.raises(bn.InputError, match=r"states\.guess\.file: has shape"):
        bn.load_problem(file).replace(plane | {"states.initial": [0, 0], "states.target": [1, 1]})


@pytest.mark.parametrize("name", ["force.npy", "guess.npy"])
def test_the_fingerprint_follows_each_file_but_not_a_comment(file, name):
    first = fingerprint(bn.load_problem(file))
    file.write_text("# A remark.\n" + FORCED, encoding="utf-8")
    assert fingerprint(bn.load_problem(file)) == first
    np.save(file.with_name(name), [0.0, 0.3, 1.0])
    assert fingerprint(bn.load_problem(file)) != first


def test_the_fingerprint_follows_the_seed_the_keys_and_arrays_from_python():
    problem = landscape([0], [1], {"f": np.array([0.0, 1.0])}, drift=["f"])
    others = [
        problem.replace(seed=1),
        problem.replace({"control.steps": 7}),
        problem.replace({"parameters.f": np.array([0.0, 2.0])}),
    ]
    assert fingerprint(problem.replace()) == fingerprint(problem)
    assert len({fingerprint(each) for each in (problem, *others)}) == 4


@pytest.mark.filterwarnings("ignore::bridge_numerics.SolveWarning")
def test_apic_refuses_its_checkpoint_once_a_data_file_has_changed(file, monkeypatch):
    checkpoint, apply, calls = file.with_name("saved"), closed_loop._apply, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        apply(*arguments)

    monkeypatch.setattr(closed_loop, "_apply", interrupted)
    with pytest.raises(KeyboardInterrupt, match="resume"):
        bn.solve(bn.load_problem(file), "apic", checkpoint=checkpoint)
    np.save(file.with_name("force.npy"), [0.0, 9.0, 0.0])
    with pytest.raises(bn.InputError, match=r"saved: .*a data file .* has changed.*delete"):
        bn.solve(bn.load_problem(file), "apic", checkpoint=checkpoint)
