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
    return run, bn.simulate(problem, run, rtol=1e-5)


def failures(name, run, replay):
    return " ".join(check.name for check in checks_of(name, run, replay) if not check.passed)


def test_allen_cahn_passes_every_check():
    assert not failures("pde-allen-cahn", *studied())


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
    assert "negative density" in failures("pde-droplets", run, replay)


def test_speckle_is_the_share_of_the_shortest_waves():
    x = (np.arange(16) + 0.5) * np.pi / 16
    assert speckle((4 * np.cos(x) + 3 * np.cos(13 * x))[None, None]) == pytest.approx(0.6)


def test_a_fate_that_does_not_form_has_no_mass_and_no_centre():
    x = np.arange(4.0)
    shares, centres = fates(np.array([1, 1, 1, 3.0]), np.array([0, 0.4, 1, 1]), [x])
    assert shares == pytest.approx([0, 4 / 6])
    assert np.isnan(centres[0]) and centres[1] == pytest.approx(2.75)


def test_a_density_that_carries_a_field_is_emptied_but_not_below_zero():
    """The terminal cost is linear in the density, so the midpoint rule alone would overdraw it."""
    model = {
        "fields": ["rho", "phi"],
        "controls": {"rho": ["flux"], "phi": ["flux", "reaction"]},
        "mobility": ["rho", "rho"],
        "shared_flux": True,
        "advected": ["phi"],
        "reaction_weight": "rho",
        "transport_energy": "0.05*rho*log(rho)",
        "reaction": ["0", "0.05*laplacian(phi)"],
    }
    cost = "rho*(8*(x - 0.5)**2 + (phi - 1)**2/10) + 0.1*rho**2"
    problem = posed(model, [24], "no-flux", [["1", "0"]], horizon=1, steps=16, terminal_cost=cost)
    run = bn.solve(problem)
    assert run.converged and 0 <= run.state[:, 0].min() < 0.01
    assert bn.simulate(problem, run).cost == pytest.approx(run.cost, rel=0.02)


@pytest.mark.deep
@pytest.mark.parametrize(("name", "field"), [("pde-reaction-diffusion", 0), ("pde-cell-fate", 1)])
def test_a_dropped_reaction_fails_where_the_grid_is_regularised(name, field):
    """The third species' reaction is too weak for the state equation's check: see docs/pdes.md."""
    problem = bn.load_problem(name)
    run, reaction = bn.solve(problem), problem.document.root.values["model"]["reaction"]
    wrong = problem.replace({"model.reaction": [*reaction[:field], "0", *reaction[field + 1 :]]})
    assert "derived" not in failures(name, run, run)
    assert "derived state" in failures(name, replace(run, problem=wrong), run)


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
