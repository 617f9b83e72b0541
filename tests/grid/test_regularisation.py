"""The floor on weights and the averaging of a shared flux: their keys, and what a run reports."""

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.discretise.build import task_of
from bridge_numerics.problem.regularisation import regularisation_details
from bridge_numerics.problem.unused import unused_keys
from tests.grid.problems import posed
from tests.support import landscape

CARRYING = {
    "fields": ["rho", "phi"],
    "controls": ["flux", "reaction"],
    "mobility": ["rho", "rho"],
    "shared_flux": True,
    "advected": ["phi"],
    "reaction_weight": "rho",
}
SHARING = {"fields": ["a", "b"], "controls": ["flux"], "mobility": ["a", "b"], "shared_flux": True}


def field_problem(model, **control):
    ends = [["1 + x", "2 - x"]]
    return posed(model, [20], "no-flux", ends, horizon=1, steps=2, terminal_cost=0, **control)


@pytest.mark.parametrize(
    ("model", "control", "reported"),
    [
        (CARRYING, {}, {"weight_floor": 1.25 / 20}),
        (CARRYING, {"weight_floor": 0.01}, {"weight_floor": 0.01}),
        (CARRYING, {"weight_floor": 0}, {}),
        (SHARING, {}, {"flux_averaging": True}),
        (SHARING, {"flux_averaging": False}, {}),
        (SHARING | {"mobility": 1}, {}, {}),
    ],
)
def test_each_is_reported_when_it_acts(model, control, reported):
    problem = field_problem(model, **control)
    assert regularisation_details(problem) == reported
    assert not unused_keys(problem, "bridge")


@pytest.mark.parametrize("floor", [0, 0.01, 0.2])
def test_the_weight_in_a_vacuum_is_the_stated_fraction_of_the_mean(floor):
    equation = task_of(field_problem(CARRYING, weight_floor=floor)).system.equation
    in_a_vacuum = equation.weights(0.0, np.zeros((2, 20))).source[1]
    mean_density, cell = 1.5, 1 / 20
    assert in_a_vacuum == pytest.approx(floor * mean_density * cell, abs=1e-15)


@pytest.mark.parametrize("averaged", [True, False])
def test_without_averaging_a_face_has_the_density_of_its_own_two_cells(averaged):
    equation = task_of(field_problem(SHARING, flux_averaging=averaged)).system.equation
    a = 1 + np.sin(np.arange(20.0)) / 2
    on_faces = equation.gains(0.0, np.stack([a, 2 - a])).mobility[0][0, 1:-1]
    assert np.allclose(on_faces, (a[1:] + a[:-1]) / 2) != averaged


@pytest.mark.parametrize("paths", [None, 2])
@pytest.mark.deep
def test_a_simulation_stores_what_acted(paths, tmp_path):
    noise = {"noise": 1e-8} if paths else {}
    bn.simulate(field_problem(CARRYING, **noise), paths=paths).save(tmp_path / "run.npz")
    assert bn.load_run(tmp_path / "run.npz").details["weight_floor"] == 1.25 / 20


def test_a_key_that_cannot_act_is_named():
    both = {"weight_floor": 0.1, "flux_averaging": False}
    for problem, keys in [
        (landscape([0], [1], potential="x**2", **both), both),
        (field_problem(CARRYING, **both), ["flux_averaging"]),
        (field_problem(SHARING, **both), ["weight_floor"]),
    ]:
        assert set(unused_keys(problem, "bridge")) == {f"control.{key}" for key in keys}


@pytest.mark.parametrize(
    ("key", "value", "remedy"),
    [
        ("weight_floor", -0.1, "0 for no floor"),
        ("weight_floor", 1, "below 1"),
        ("weight_floor", True, "not a number"),
        ("flux_averaging", "off", "true or false"),
    ],
)
def test_a_bad_value_is_refused(key, value, remedy):
    with pytest.raises(bn.InputError, match=f"control.{key}: .*{remedy}"):
        field_problem(SHARING, **{key: value})
