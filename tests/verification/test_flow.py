"""The uncontrolled path, against closed forms."""

import numpy as np

from bridge_numerics import load_problem
from bridge_numerics.runtime import with_runtime
from bridge_numerics.verification.subject.bodies import BodyPaths
from bridge_numerics.verification.subject.cells import GridPaths
from bridge_numerics.verification.subject.flow import uncontrolled_path

T = np.linspace(0, 2, 9)


@with_runtime
def followed(model, initial, **tables):
    control = {"horizon": 2, "terminal_cost": 0}
    problem = load_problem(
        {"model": model, "control": control, "states": {"initial": initial}, **tables}
    )
    return uncontrolled_path(
        GridPaths(problem) if problem.on_grid else BodyPaths(problem, None), T, 1e-5
    )


def test_a_bounded_input_rests_nearest_zero_and_a_small_variable_has_its_own_accuracy():
    model = {"kind": "landscape", "coordinates": ["x", "y"], "drift": ["f - x", "1e-9*cos(9*t)"]}
    path = followed(model, [0, 0], inputs={"f": {"bounds": [2, 3]}})
    exact = np.c_[2 * (1 - np.exp(-T)), 1e-9 * np.sin(9 * T) / 9]
    assert (np.abs(path - exact) <= 1e-5 * np.ptp(exact, axis=0)).all()


def test_it_is_nan_from_where_it_blows_up():
    path = followed({"kind": "landscape", "coordinates": ["x"], "drift": ["1 + x**2"]}, [0])[:, 0]
    before = np.pi / 2 > T
    assert np.allclose(path[before], np.tan(T[before]), atol=1e-3) and np.isnan(path[~before]).all()


def test_a_stiff_field_follows_its_grids_own_mode():
    model = {"kind": "field", "fields": ["c"], "reaction": ["0.1*laplacian(c) + t*c"]}
    domain = {"coordinates": ["x"], "bounds": [[0, 1]], "shape": [200]}
    path = followed(model, "cos(pi*x)", domain=domain)
    rate = 0.1 * (400 * np.sin(np.pi / 400)) ** 2
    exact = np.exp(T**2 / 2 - rate * T)[:, None] * np.cos(np.pi * (np.arange(200) + 0.5) / 200)
    assert np.abs(path - exact).max() <= 1e-5 * np.ptp(exact, axis=0).max()
