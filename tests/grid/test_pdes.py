"""The paper's five systems as PDEs, and the checks that `reproduce --pde` applies to them."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.checks.fields import fates, speckle
from bridge_numerics.cli import main
from bridge_numerics.paper.pde_study import checks_of
from bridge_theory.reading.document import BUILT_IN_PDES
from tests.grid.problems import posed


@cache
def studied():
    problem = bn.load_problem("pde-allen-cahn")
    run = bn.solve(problem)
    return run, bn.simulate(problem, run, rtol=1e-5, space_error=False)


def failures(name, run, replay):
    return " ".join(check.name for check in checks_of(name, run, replay) if not check.passed)


@pytest.mark.deep
def test_allen_cahn_passes_every_check():
    assert not failures("pde-allen-cahn", *studied())


@pytest.mark.deep
def test_each_check_can_fail():
    run, replay = studied()
    chequer = 0.2 * (-1.0) ** np.indices(run.state.shape[1:]).sum(axis=0)
    for words, changes in [
        ("converged", {"converged": False}),
        ("derived state", {"problem": run.problem.replace({"parameters.eps": 0.055})}),
        ("derived costate", {"costate": run.costate * (1 + run.t[:, None, None] / 10)}),
        ("replay", {"cost": 0.97 * run.cost}),
        ("speckle", {"state": run.state + chequer}),
    ]:
        assert words in failures("pde-allen-cahn", replace(run, **changes), replay)
    as_a_density = replace(run, problem=run.problem.replace({"model.mobility": "phi"}))
    assert "negative density" in failures("pde-allen-cahn", as_a_density, replay)


def test_speckle_is_the_share_of_the_shortest_waves():
    x = (np.arange(16) + 0.5) * np.pi / 16
    assert speckle((4 * np.cos(x) + 3 * np.cos(13 * x))[None, None]) == pytest.approx(0.6)


def test_a_fate_that_does_not_form_has_no_mass_and_no_centre():
    x = np.arange(4.0)
    shares, centres = fates(np.array([1, 1, 1, 3.0]), np.array([0, 0.4, 1, 1]), [x])
    assert shares == pytest.approx([0, 4 / 6])
    assert np.isnan(centres[0]) and centres[1] == pytest.approx(2.75)


def carrying(diffusivity, reaction, fate_weight):
    """A density that is drawn to the middle, and a field φ in it that is drawn to 1."""
    model = {
        "fields": ["rho", "phi"],
        "controls": {"rho": ["flux"], "phi": ["flux", "reaction"]},
        "mobility": ["rho", "rho"],
        "shared_flux": True,
        "advected": ["phi"],
        "reaction_weight": "rho",
        "transport_energy": f"{diffusivity}*rho*log(rho)",
        "reaction": ["0", reaction],
    }
    cost = f"rho*(8*(x - 0.5)**2 + {fate_weight}*(phi - 1)**2) + 0.1*rho**2"
    return posed(model, [24], "no-flux", [["1", "0"]], horizon=1, steps=16, terminal_cost=cost)


@pytest.mark.deep
def test_a_density_that_carries_a_field_is_emptied_but_not_below_zero():
    """The terminal cost is linear in the density, so the midpoint rule alone would overdraw it.

    Each parcel pays φ²/2 + (φ − 1)² for its final φ, wherever it goes, which is least at 2/3.
    That needs a φ that does not diffuse: otherwise a source is cheaper where the density is low.
    """
    problem = carrying(0.005, "0", 1)
    run = bn.solve(problem)
    assert run.converged and 0 <= run.state[:, 0].min() < 0.01
    assert bn.simulate(problem, run, space_error=False).cost == pytest.approx(run.cost, rel=0.02)
    density, phi = run.state[-1]
    assert phi[density > 1] == pytest.approx(2 / 3, abs=1e-3)


@pytest.mark.deep
def test_a_density_that_carries_a_diffusing_field_is_emptied_but_not_below_zero():
    problem = carrying(0.05, "0.05*laplacian(phi)", 0.1)
    run = bn.solve(problem)
    assert run.converged and 0 <= run.state[:, 0].min() < 0.01
    assert bn.simulate(problem, run, space_error=False).cost == pytest.approx(run.cost, rel=0.02)


@pytest.mark.deep
def test_reaction_diffusion_fails_for_any_dropped_reaction_and_a_doubled_diffusivity():
    name = "pde-reaction-diffusion"
    problem = bn.load_problem(name)
    run, reaction = bn.solve(problem), problem.document.root.values["model"]["reaction"]
    assert not run.details.keys() & {"weight_floor", "flux_averaging"}
    assert "derived" not in failures(name, run, run)
    faults = [
        {"model.reaction": [*reaction[:index], f"D*laplacian({field})", *reaction[index + 1 :]]}
        for index, field in enumerate("abc")
    ]
    for fault in [*faults, {"parameters.D": 2 * problem.parameters["D"]}]:
        failed = failures(name, replace(run, problem=problem.replace(fault)), run)
        assert "derived state" in failed and "derived costate" in failed
    unregularised = problem.replace({"control.running_cost": None})
    assert "derived costate" in failures(name, replace(run, problem=unregularised), run)


@pytest.mark.deep
def test_a_dropped_reaction_fails_where_the_weights_have_a_floor():
    name = "pde-cell-fate"
    problem = bn.load_problem(name)
    run, wrong = bn.solve(problem), problem.replace({"model.reaction": ["0", "0"]})
    assert run.details["weight_floor"] == 1.25 / 32
    assert "derived" not in failures(name, run, run)
    assert "derived state" in failures(name, replace(run, problem=wrong), run)


@pytest.mark.deep
def test_the_cost_moves_within_its_stated_error_on_twice_the_grid():
    run, _ = studied()
    finer = bn.solve(run.problem.replace({"domain.shape": [64, 64]}))
    assert 0.5 < (run.cost - finer.cost) / run.details["space_error"] < 1  # ¾ at second order.


@pytest.mark.deep
def test_the_command_solves_draws_and_checks_all_five(tmp_path):
    assert main(["reproduce", "--pde", "--out", str(tmp_path)]) == 0
    report = json.loads((tmp_path / "report.json").read_text())
    assert {check["system"] for check in report["checks"]} == set(BUILT_IN_PDES)
    assert all((tmp_path / "figures" / f"{name}.png").exists() for name in BUILT_IN_PDES)
