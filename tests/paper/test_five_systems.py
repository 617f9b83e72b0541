"""The five systems against the theory, over states, targets, γ, T and model parameters.

Each is shrunk to a few particles, and keeps its shapes, so that it compiles once.
"""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import bridge_numerics as bn
from bridge_numerics.apic.closed_loop import apic_run
from bridge_numerics.monitor import Monitor
from bridge_numerics.paper import suite
from bridge_numerics.paper.paper_systems import STAGES, SYSTEMS
from bridge_numerics.paper.system_study import study_system, with_physics, without_physics
from bridge_numerics.paper.trials import Rig

FIELD = {
    "domain.bounds": [[0, 1.5], [0, 1.5]],
    "domain.shape": [12, 12],
    "particles.count": 4,
    "apic.paths": 4,
}
# Particles end within reach of a lattice. Piled up, they are too stiff for a fixed number of steps.
LATTICE, REACH = np.array([[0.4, 0.4], [0.4, 1.1], [1.1, 0.4], [1.1, 1.1]]), 0.17
AMPLITUDES = {"cahn-hilliard": 0.85, "droplets": 0.6}
SMALL = {
    "allen-cahn": FIELD | {"states.initial.states": [{"random": "uniform", "range": [-0.8, 0]}]},
    "cahn-hilliard": FIELD | {"particles.width": 0.35},
    "droplets": FIELD,
    "reaction-diffusion": {"particles.count": 6, "apic.paths": 4},
    "cell-fate": {"particles.count": 4, "states.initial.layout": "random", "apic.paths": 4},
}
PARAMETERS = {
    "allen-cahn": {"eps": st.floats(1e-3, 0.1)},
    "cahn-hilliard": {"eps": st.floats(1e-3, 0.05)},
    "droplets": {"eps": st.floats(1e-3, 0.05), "eta": st.floats(5, 10)},
    "reaction-diffusion": {},  # The seed draws the reaction matrix.
    "cell-fate": {"ell_1": st.floats(1, 2), "eta": st.floats(0.5, 1.5)},
}
STEPS = 64
# Four Cahn-Hilliard particles feel weaker forces than 25, so their physics takes longer to show.
HORIZONS = {name: entry.horizon for name, entry in SYSTEMS.items()} | {"cahn-hilliard": 0.4}


def small(name, seed=0, **overrides):
    if name in AMPLITUDES:
        ends = LATTICE + np.random.default_rng(seed).uniform(-REACH, REACH, (2, 4, 2))
        for key, places in zip(("states.initial", "states.target"), ends, strict=True):
            overrides[key] = {"bodies": np.c_[places, [AMPLITUDES[name]] * 4].tolist()}
    return bn.load_problem(name, seed=seed, overrides=SMALL[name] | overrides)


def failures(checks):
    return {check.name: check.value for check in checks if not check.passed}


@pytest.mark.parametrize("name", SYSTEMS)
@settings(max_examples=6, phases=[Phase.generate])
@given(st.data(), st.integers(0, 2**32), st.floats(0.5, 2), st.floats(0.5, 2), st.floats(0.5, 1))
def test_apic_obeys_the_theory(name, data, seed, gamma_u, gamma_v, share):
    values = data.draw(st.fixed_dictionaries(PARAMETERS[name]))
    overrides = {f"parameters.{key}": value for key, value in values.items()}
    overrides |= {"control.gamma_u": gamma_u, "control.gamma_v": gamma_v}
    rig = Rig(small(name, seed, **overrides), STEPS)
    horizon = share * HORIZONS[name]
    fine, checks = with_physics(rig, horizon, STEPS)
    checks += without_physics(rig, horizon, STEPS)[1]
    if name == "allen-cahn":
        checks += suite.leaves_interpolant(fine, *suite.interpolants(fine))
    assert not failures(checks)


@pytest.mark.parametrize("name", SYSTEMS)
def test_dropping_the_physics_from_the_controller_fails(name):
    rig, horizon = Rig(small(name), STEPS), HORIZONS[name]
    right, blind = rig.quietly(horizon, STEPS), rig.quietly(horizon, STEPS, physics=False)
    run = apic_run(blind.run.problem, blind.sampler, blind.bridge, Monitor(), plant=right.task)
    wrong = replace(right, run=run)
    failed = failures(suite.obeys_law(wrong, rig.quietly(horizon, STEPS // 2, near=right)))
    assert {"acceleration", "curvature"} <= failed.keys()
    assert failures(suite.goes_straight(right)) and failures(suite.loses_energy(blind))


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
        "allen-cahn.gif",
    }
    sites = found.curves["sites"].driven
    assert sites.apic == pytest.approx(sites.theory, abs=2e-3)
    assert sites.apic != pytest.approx(sites.printed, abs=2e-2)
    bends = study_system("cahn-hilliard", small("cahn-hilliard"), tmp_path, False, lambda: None)
    free, driven = bends.curves["curvature"]
    assert driven.apic == pytest.approx(driven.theory, rel=0.02)
    assert free.apic.max() < 0.02 * driven.apic.max()
