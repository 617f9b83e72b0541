"""The costs of a sweep and its changes of branch, against closed forms."""

import numpy as np
import pytest

import bridge_numerics as bn
from tests.support import case, landscape


def channels(unit=1.0, **keys):
    """A hill at y = c. By symmetry the cheaper way round it changes side at c = 0."""
    cost = f"20*exp(-x^2 - (y/{unit} - c)^2)"
    tables = {
        "model": {"kind": "landscape", "coordinates": ["x", "y"], "drift": ["u", f"{unit}*v"]},
        "inputs": {"u": {}, "v": {}},
        "parameters": {"c": 0.1},
        "control": {"horizon": 1, "running_cost": cost},
        "states": {"initial": [-2, 0], "target": [2, 0], **keys},
    }
    return bn.load_problem(tables)


def test_a_linear_problem_has_its_closed_form_and_one_branch():
    horizons, weights = [2, 0.1, 8], [3, 1]
    found = bn.sweep(case("relaxation"), {"control.horizon": horizons, "gamma_u": weights})
    exact = np.outer(1 / (1 - np.exp(-2 * np.array(horizons))), weights)
    cost = found.to_xarray()["cost"]
    assert cost.dims == ("control.horizon", "control.gamma_u")
    np.testing.assert_allclose(cost, exact, rtol=1e-5)
    np.testing.assert_allclose(found.to_dataframe()["cost"], exact.ravel(), rtol=1e-5)
    assert [run.horizon for run in found.runs] == [2, 2, 0.1, 0.1, 8, 8]
    assert found.converged and not found.branch_changes


@pytest.mark.parametrize("unit", [1.0, pytest.param(1e-8, marks=pytest.mark.deep)])
def test_a_crossing_is_found_and_the_dearer_branch_is_not_followed(unit):
    problem, values = channels(unit), [0.3, -0.4, 1]
    found = bn.sweep(problem, {"c": values})
    for value, run in zip(values, found.runs, strict=True):
        assert run.cost <= bn.solve(problem.replace({"parameters.c": value})).cost
        assert run.state[50, 1] * value < 0
    (change,) = found.branch_changes
    assert (change.kind, change.between) == ("crossing", ((-0.4,), (0.3,)))
    assert change.bracket[0] < 0 < change.bracket[1] < change.bracket[0] + 0.1
    assert found.to_dataframe()["branch_change"].tolist() == [True, False, False]
    assert "crossing" in found.plot().axes[0].get_legend_handles_labels()[1]


@pytest.mark.deep
@pytest.mark.parametrize(
    ("values", "count"), [([-2.2, 1.7], 1), ([-0.5, 0, 0.5], 1), ([0.05, 1, 4], 0)]
)
def test_coarse_values_neither_hide_nor_invent_a_crossing(values, count):
    changes = bn.sweep(channels(), {"c": values}).branch_changes
    assert [each.kind for each in changes] == ["crossing"] * count
    assert all(each.bracket[0] <= 0 <= each.bracket[1] for each in changes)


def test_a_cheaper_minimum_is_handed_on_whatever_the_order():
    # Below the hill is cheaper, but the guess leads there only at the last value.
    problem = channels(guess=["4*t - 2", "(2 - 4*c)*sin(pi*t)"])
    values = [0.1, 0.2, 0.6]
    forward = bn.sweep(problem, {"c": values}).to_dataframe()
    backward = bn.sweep(problem, {"c": values[::-1]}).to_dataframe()
    cheapest = [bn.solve(channels().replace({"parameters.c": c})).cost for c in values]
    assert bn.solve(problem).cost > 1.05 * cheapest[0]
    np.testing.assert_allclose(forward["cost"], cheapest, rtol=2e-5)
    assert forward["continued"].tolist() == [True, True, False]
    assert forward["cost"].tolist() == backward["cost"].tolist()[::-1]


@pytest.mark.parametrize("angle", [0, pytest.param(0.7, marks=pytest.mark.deep)])
def test_a_straight_path_buckles_at_eulers_load(angle):
    c, s = float(np.cos(angle)), float(np.sin(angle))
    aside = f"({c}*y - {s}*x)"
    cost = f"{aside}^4 - a*{aside}^2/2"
    problem = landscape([0, 0], [c, s], {"a": 1}, potential="0", running_cost=cost)
    (change,) = bn.sweep(problem, {"a": [2, 7, 14, 20]}).branch_changes
    assert (change.kind, change.between) == ("bifurcation", ((7,), (14,)))
    assert change.bracket[0] < np.pi**2 < change.bracket[1]


@pytest.mark.parametrize(
    ("fields", "kinds"),
    [([-8, 8], ["crossing"]), pytest.param([0, 8], [], marks=pytest.mark.deep)],
)
def test_a_field_that_passes_zero_makes_no_bifurcation(fields, kinds):
    # Just above Euler's load the two buckled paths coexist only in a weak field.
    cost = "y^4 - 11*y^2/2 - h*y"
    problem = landscape([0, 0], [1, 0], {"h": 0}, potential="0", running_cost=cost)
    changes = bn.sweep(problem, {"h": fields}).branch_changes
    assert [each.kind for each in changes] == kinds
    assert all(0 in each.bracket for each in changes)


def test_a_hill_that_recedes_leaves_one_minimum():
    cost = "20*exp(-x^2 - (y - c)^2)"
    problem = landscape([-2, 0], [2, 0], {"c": 0}, potential="0", running_cost=cost)
    found = bn.sweep(problem, {"c": [4, 6]})
    assert not found.branch_changes
    assert not any("rival_costs" in run.details for run in found.runs)


@pytest.mark.deep
def test_the_mirror_images_of_maier_and_stein_are_one_branch():
    found = bn.sweep(case("maier-stein", steps=None), {"horizon": [0.5, 1, 2, 4, 10]})
    leaves_axis = [np.abs(run.state[:, 1]).max() > 1e-3 for run in found.runs]
    assert leaves_axis == [False, False, True, True, True]
    assert [(x.kind, x.between) for x in found.branch_changes] == [("bifurcation", ((1,), (2,)))]


def test_a_sweep_of_guesses_shows_where_each_leads():
    guesses = [["4*t - 2", f"{side}*sin(pi*t)"] for side in (2, -2)]
    above, below = bn.sweep(channels(), {"states.guess": guesses}).runs
    assert above.state[50, 1] > 0 > below.state[50, 1]


@pytest.mark.deep
def test_a_grid_compiles_once_for_numbers_and_is_continued_across_shapes(caplog, monkeypatch):
    import jax

    tables = {
        "model": {
            **{"kind": "field", "fields": ["phi"], "controls": ["reaction"]},
            "reaction": ["k*laplacian(phi)"],
        },
        "parameters": {"k": 0.1},
        "domain": {"coordinates": ["x"], "bounds": [[0, 1]], "shape": [16]},
        "control": {"horizon": 1, "steps": 40},
        "states": {"initial": "0", "target": "cos(pi*x)"},
    }
    problem = bn.load_problem(tables)
    bn.sweep(problem, {"k": [0.1, 0.12]})
    with jax.log_compiles():
        bn.sweep(problem, {"k": [0.05, 0.08], "horizon": [0.7, 0.9]})
    assert "Compiling" not in caplog.text

    released = []
    monkeypatch.setattr("bridge_numerics.sweeping.jobs._MOST_MEMORY_MAPS", 0)
    monkeypatch.setattr(jax, "clear_caches", lambda: released.append(True))
    found = bn.sweep(problem, {"domain.shape": [[16], [8]]})
    assert len(released) == 4  # Each grid is solved alone, and from the other.
    cells = np.array([16, 8])
    rates = 0.1 * (2 * cells * np.sin(np.pi / (2 * cells))) ** 2
    exact = rates / (1 - np.exp(-2 * rates)) / 2
    # The midpoint rule errs by about (rate × step)² / 12, which is 5e-5.
    np.testing.assert_allclose(found.to_dataframe()["cost"], exact, rtol=2e-4)
    assert not found.branch_changes
