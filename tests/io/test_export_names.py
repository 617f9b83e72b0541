"""An export is read back whole, whichever of our own names the problem has taken."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.io import loadmat

import bridge_numerics as bn
from bridge_numerics.io import vocabulary as ours
from bridge_numerics.io.sources import stored_seed
from bridge_numerics.io.trajectory import read_trajectory
from bridge_numerics.io.writing import FORMATS, write_dataset
from bridge_numerics.tables import TIME_NAMES

PREFIXES = ["u", "S", "p", "Lambda", "control", "costate", "particle", "transition", "u_x"]
NAMES = sorted(
    {
        *(f"{prefix}_{name}" for prefix in PREFIXES for name in "ax"),
        *(*ours.STATES, *ours.OTHER_STATES, *ours.CONTROLS, *ours.OTHER_CONTROLS, *ours.COSTATES),
        *(*ours.LABELS, *ours.PLACES, *ours.PLACES["point"], *ours.PLACES["cell"], *TIME_NAMES),
        *("cost", "method", "converged", "squared_error", "hbridge_seed", "geometry", "index"),
        *("switching_times", "particles", "header", "seed", "format_version", "cell_volume"),
        *("body_", "Time", "A", "a1", "a_", "xc"),
    }
    - {"", "t", "x", "p_a", "Lambda_a"}  # A problem may not take these.
)


def tables(kind, first, second, third):
    """Three names beside the variable a and the axis x, whose controls are u_a and u_x."""
    if kind == "landscape":
        model = {"coordinates": ["a", first, second], "drift": [third, "0", "0"]}
        ends = {"initial": [0] * 3, "target": [1] * 3}
        return {"model": model | {"kind": kind}, "inputs": {third: {}}, "states": ends}
    if kind == "particles":
        model = {"kind": kind, "coordinates": ["a", first], "states": [second, third]}
        ends = {"initial": [[0] * 4, [1] * 4], "target": [[2] * 4, [3] * 4]}
        return {"model": model, "particles": {"count": 2}, "states": ends}
    model = {"kind": "field", "fields": ["a", first], "controls": ["reaction", "flux"]}
    domain = {"coordinates": ["x", second], "bounds": [[0, 1]] * 2, "shape": [4, 5]}
    found = {"model": model, "domain": domain, "states": {"initial": [1, 2], "target": [2, 1]}}
    if kind == "cylinder":
        domain["geometry"] = "cylindrical"
        model |= {"reaction": [third, "0"], "controls": []}
        found["inputs"] = {third: {}}
    return found


def made_up(kind, names):
    problem = bn.load_problem(tables(kind, *names) | {"control": {"horizon": 1}}, seed=7)
    draw, shape = np.random.default_rng(0).random, (7, *problem.initial.shape)
    state, control, costate, details = draw(shape), draw(shape), draw(shape), {}
    state[0], state[-1] = problem.initial, problem.target
    if problem.model.inputs:
        control = draw((7, 1) if kind == "landscape" else (7, 4, 5))
    elif kind == "field":
        details = {"reaction_control": control, "flux_control": draw((*shape, 2))}
    arrays = (np.linspace(0, 1, 7), state, control, costate, draw(7))
    return bn.Run(problem, "bridge", *arrays, 2.5, True, details=details)


def round_trip(folder, kind, names):
    run = made_up(kind, names)
    dataset, files = run.to_xarray(), [folder / f"run{suffix}" for suffix in FORMATS]
    assert len(dataset.variables) == len(made_up(kind, "klm").to_xarray().variables)
    for file in files:
        write_dataset(dataset, file)
        assert stored_seed(file) == 7
    matlab = loadmat(folder / "run.mat")
    assert matlab["cost_" if "cost" in dataset.variables else "cost"] == 2.5
    for source in (dataset, *files):
        found = read_trajectory(run.problem, source)
        np.testing.assert_allclose(found.state, run.state, atol=1e-15)
        parts = [*(list(run.details.values()) or [run.control]), run.costate]
        optional = sorted(found.optional, key=lambda x: x.role)
        assert [x.role for x in optional] == ["control"] * (len(parts) - 1) + ["costate"]
        for read, own in zip(optional, parts, strict=True):
            np.testing.assert_allclose(found.readings(read, own.shape[1:])[0], own, atol=1e-15)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.sampled_from(["landscape", "particles", "field", "cylinder"]),
    st.lists(st.sampled_from(NAMES), min_size=3, max_size=3, unique=True),
)
@example("landscape", ["state", "time", "cost"])
@example("landscape", ["header", "format_version", "seed"])
@example("particles", ["u_a", "control_a", "hbridge_seed"])
@example("particles", ["body", "body_", "squared_error"])
@example("field", ["u_x_a", "body", "m"])
@example("field", ["time", "point", "m"])
@example("cylinder", ["point", "ts", "Time"])
@example("cylinder", ["geometry", "state", "cell_volume"])
def test_any_name_survives_an_export(tmp_path_factory, kind, names):
    round_trip(tmp_path_factory.mktemp("export"), kind, names)


@pytest.mark.parametrize("names", [["state", "k", "m"], ["k", "l", "state"]])
def test_a_run_is_read_whole_beside_a_variable_named_state(names):
    run = made_up("landscape", names)
    np.testing.assert_array_equal(read_trajectory(run.problem, run).state, run.state)
