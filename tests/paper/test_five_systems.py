"""The five systems against the theory, over states, targets, γ, T and the models' coefficients.

Each is cut down to a few particles, and keeps its shapes, so that it compiles once.
"""

from dataclasses import replace

import equinox as eqx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from bridge_numerics.apic import scheme, weights
from bridge_numerics.apic.closed_loop import apic_run
from bridge_numerics.checks.geometry import bending, differences, misfit
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.local import polish
from bridge_numerics.paper import mean_law, suite
from bridge_numerics.paper.figure3 import draw_figure3
from bridge_numerics.paper.paper_systems import STAGES, SYSTEMS
from bridge_numerics.paper.system_study import study_system, with_physics, without_physics
from bridge_numerics.paper.trials import Experiment
from tests.checks.faults import dropped_term, halved_drift
from tests.paper.drawn import HORIZONS, posed, small, variations

STEPS = 64
# One term of each model: the gradient energy, a reaction, or the repulsion of unlike cells.
TERMS = dict.fromkeys(SYSTEMS, "eps") | {"reaction-diffusion": "M_123", "cell-fate": "eta"}


def failures(checks):
    return {check.name: check.value for check in checks if not check.passed}


@pytest.fixture(scope="module", params=SYSTEMS)
def solved(request):
    name = request.param
    experiment = Experiment(small(name), STEPS)
    return name, experiment, experiment.at_weak_noise(HORIZONS[name], STEPS)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("examples", [4, pytest.param(None, marks=pytest.mark.deep, id="deep")])
def test_apic_obeys_the_theory(name, examples):
    @settings(max_examples=examples or settings().max_examples)
    @given(variations(name))
    def obeys(overrides):
        experiment = Experiment(posed(name, overrides), STEPS)
        fine, checks = with_physics(experiment, experiment.problem.horizon, STEPS)
        checks += without_physics(experiment, experiment.problem.horizon, STEPS)[1]
        if name == "allen-cahn":
            checks += suite.leaves_interpolant(fine, *suite.interpolants(fine))
        assert not failures(checks)

    obeys()


def test_a_fault_in_the_derivation_alone_fails(solved):
    right = solved[2]
    assert not failures(suite.solves_derived_equations(right))
    with halved_drift():
        assert "bridge: derived state equation" in failures(suite.solves_derived_equations(right))
        assert (
            misfit(replace(right).acceleration, differences(right.run.t, right.path)[1]) > suite.LAW
        )
    with dropped_term():
        assert failures(suite.solves_derived_equations(right)).keys() == {
            "bridge: derived costate equation"
        }


def test_a_fault_in_the_discretisation_alone_fails(solved):
    name, experiment, right = solved
    system = right.task.system
    without = np.array(system.parameters)
    without[list(experiment.problem.parameters).index(TERMS[name])] = 0
    for wrong in (
        eqx.tree_at(lambda s: s.physics, system, np.float64(0.5)),
        eqx.tree_at(lambda s: s.parameters, system, without),
    ):
        task = replace(right.task, system=wrong)
        bridge = polish(task, right.bridge.path)
        assert not bridge.failure
        assert failures(suite.solves_derived_equations(replace(right, task=task, bridge=bridge)))


@pytest.mark.filterwarnings("ignore:.*the weights have collapsed")
def test_dropping_the_physics_from_the_controller_fails(solved):
    name, experiment, right = solved
    horizon = HORIZONS[name]
    blind = experiment.at_weak_noise(horizon, STEPS, physics=False)
    run = apic_run(blind.run.problem, blind.sampler, blind.bridge, Monitor(), plant=right.task)
    wrong = replace(right, run=run)
    failed = failures(
        suite.obeys_law(wrong, experiment.at_weak_noise(horizon, STEPS // 2, near=right))
    )
    assert {"acceleration", "curvature"} <= failed.keys()
    assert failures(suite.goes_straight(right)) and failures(suite.loses_energy(blind))


def test_bending_is_that_of_a_semicircle_and_ignores_the_speed():
    angle = np.linspace(0, np.pi, 1001)
    arc, line = np.column_stack([np.cos(angle), np.sin(angle)]), np.outer(angle**2, [0.6, 0.8])
    assert bending(arc[:, None]) == pytest.approx(1 / np.pi, rel=1e-6)
    assert bending(np.stack([arc, line], axis=1)) == pytest.approx(1 / (np.pi + np.pi**2), rel=1e-6)


def test_paths_without_physics_fail_the_check_of_bending():
    experiment = Experiment(small("cahn-hilliard"), STEPS)
    assert failures(suite.bends_plainly(experiment.at_weak_noise(0.4, STEPS, physics=False)))


@pytest.mark.deep
def test_a_whole_study_reports_and_draws(tmp_path, monkeypatch):
    for name in ("allen-cahn", "cahn-hilliard"):
        monkeypatch.setitem(SYSTEMS, name, SYSTEMS[name]._replace(steps=STEPS))
    ticks = []
    found = study_system("allen-cahn", small("allen-cahn"), tmp_path, True, lambda: ticks.append(1))
    assert not failures(found.checks) and len(ticks) == STAGES
    assert found.measured["guided"]["cost"] < found.measured["paper"]["cost"]
    assert found.measured["guided"]["decay"] == "quadratic"
    assert {path.name for path in tmp_path.iterdir()} == {
        "figure2a.png",
        "figure2a.pdf",
        "figure2a.npz",
        "allen-cahn.gif",
    }
    sites = found.curves["reaction"].driven.sites
    assert (sites.standard_error[1:] > 0).all()
    experiment = Experiment(small("allen-cahn"), STEPS)
    trials = (experiment.at_weak_noise(2.5, STEPS, physics) for physics in (False, True))
    assert experiment.geometry(*trials, 1e-8).driven.sites.mean == pytest.approx(
        sites.theory, abs=2e-3
    )
    assert sites.theory != pytest.approx(sites.interpolant, abs=2e-2)
    bends = study_system("cahn-hilliard", small("cahn-hilliard"), tmp_path, False, lambda: None)
    assert {"acceleration", "Figure 3: acceleration"} <= {check.name for check in bends.checks}
    assert (bends.resolution["horizon"], bends.resolution["figure3"]["horizon"]) == (0.15, 0.12)
    free, driven = (optimum.curvature for optimum in bends.curves["flux"][:2])
    assert driven.differences == pytest.approx(driven.theory, rel=0.02)
    assert np.abs(free.differences).max() < 0.02 * driven.differences.max()
    draw_figure3(found.curves["reaction"], *[bends.curves["flux"]] * 2, tmp_path / "figure3.png")
    assert Image.open(tmp_path / "figure3.png").width == 1800


def worst(name, problem, paths=256):
    checks = mean_law.obeys_mean_law(Experiment(problem, STEPS), SYSTEMS[name].spread, paths)
    assert all("mean" in check.name and check.noise > 1e-3 for check in checks)
    return np.max([check.value / check.tolerance for check in checks])


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("examples", [2, pytest.param(None, marks=pytest.mark.deep, id="deep")])
def test_the_weighted_paths_obey_the_mean_law(name, examples):
    @settings(max_examples=examples or settings().max_examples)
    @given(variations(name), st.integers(0, 2**32))
    def obeys(overrides, seed):
        assert worst(name, posed(name, overrides).replace({}, seed=seed)) <= 1

    obeys()


@pytest.mark.parametrize("name", SYSTEMS)
def test_uniform_weights_and_a_halved_temperature_fail_the_mean_law(name, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(mean_law, "path_weights", lambda s, theta: weights.path_weights(0 * s, theta))
        assert worst(name, small(name)) > 1
    # Four bodies feel less of the noise's term than 25 do, so they need more paths.
    monkeypatch.setattr(mean_law, "temperature", lambda problem: scheme.temperature(problem) / 2)
    assert worst(name, small(name), 4096 if name == "cahn-hilliard" else 1024) > 1
