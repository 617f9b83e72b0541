"""Each check passes a right solver, and fails one with a planted fault."""

from dataclasses import replace

import equinox as eqx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge_numerics.apic import control, paths, sampler, scheme
from bridge_numerics.checks import Check
from bridge_numerics.checks.decay import decay_of
from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.checks.geometry import curvatures, straight
from bridge_numerics.compiling import compiled
from bridge_numerics.lambdify import lambdify
from bridge_numerics.paper import landscape_studies, suite
from bridge_numerics.paper.system_study import fate_areas
from bridge_numerics.paper.trials import Experiment
from bridge_theory import derive
from tests.support import landscape

STEPS = 48
HILL = landscape(
    [-2, 0.7],
    [2, 1],
    {},
    {"paths": 4},
    potential="3.5*exp(-x**2 - y**2)",
    noise=1,
    terminal_weight=1e4,
)


def failed(checks):
    return {check.name for check in checks if not check.passed}


def judged(experiment):
    fine = experiment.at_weak_noise(1.0, STEPS)
    return fine, suite.obeys_law(
        fine, experiment.at_weak_noise(1.0, STEPS // 2, near=fine)
    ) + suite.is_optimal(fine)


@pytest.fixture(scope="module")
def right():
    trial, checks = judged(Experiment(HILL, STEPS))
    assert not failed(checks)
    return trial


def moved(trial, state, **changes):
    return replace(trial, run=replace(trial.run, state=state, **changes))


def test_a_flipped_adjoint_fails(monkeypatch):
    adjoint = paths._adjoint

    def flipped(proposal, path):
        return adjoint(eqx.tree_at(lambda x: x.scheme.system.physics, proposal, -1.0), path)

    monkeypatch.setattr(paths, "_adjoint", flipped)
    monkeypatch.setattr(sampler, "_sample_chunk", compiled(lambda *given: paths.sample(*given)))
    assert {"acceleration", "curvature"} <= failed(judged(Experiment(HILL, STEPS))[1])


def test_a_halved_temperature_fails_at_real_noise(monkeypatch):
    assert not failed(landscape_studies.study_well(0).checks)
    monkeypatch.setattr(control, "temperature", lambda problem: scheme.temperature(problem) / 2)
    assert failed(landscape_studies.study_well(0).checks)


def test_a_path_that_is_not_optimal_fails(right):
    t, state = right.run.t, right.run.state
    lagging = state + 0.1 * np.sin(np.pi * t)[:, None]
    wrong = moved(right, lagging, cost=1.02 * right.run.cost)
    assert failed(suite.is_optimal(wrong)) == {c.name for c in suite.is_optimal(right)}
    assert failed(suite.moves_in_potential(wrong)) and not failed(suite.moves_in_potential(right))


def test_a_first_order_residual_fails_the_order_alone(right):
    coarse = Experiment(HILL, STEPS).at_weak_noise(1.0, STEPS // 2, near=right)
    fine, coarse = (
        moved(x, x.run.state + 0.08 * x.task.dt * np.sin(np.pi * x.run.t)[:, None])
        for x in (right, coarse)
    )
    assert failed(suite.obeys_law(fine, coarse)) == {"order of the residual, less 2"}


def test_a_straight_line_is_neither_geodesic_nor_optimum(right):
    line = moved(right, straight(right.run.t, right.run.state))
    assert not failed(suite.follows_geodesics(right))
    assert len(failed(suite.follows_geodesics(line))) == 2
    optimum, printed = suite.interpolants(right)
    assert not failed(suite.leaves_interpolant(right, optimum, printed))
    assert len(failed(suite.leaves_interpolant(moved(right, printed[:, 0]), optimum, printed))) == 2
    assert failed(suite.follows_interpolant(right))
    assert len(failed(suite.descends_potential(line))) == 2
    assert not failed(suite.descends_potential(right)[1:])


@settings(max_examples=5)
@given(st.floats(-4, 4), st.floats(1, 6), st.floats(0.5, 2), st.floats(1, 3))
def test_a_prescribed_reaction_follows_the_interpolant(a, w, gamma, target):
    keys = {"gamma_u": gamma, "terminal_weight": 100.0, "noise": 1.0, "drift": ["a*sin(w*t)"]}
    problem = landscape([0.0], [target], {"a": a, "w": w}, {"paths": 4}, **keys)
    assert not failed(
        suite.follows_interpolant(Experiment(problem, STEPS).at_weak_noise(1.0, STEPS))
    )


def test_the_general_law_is_the_derived_one_for_a_drift_that_is_no_gradient():
    problem = landscape(
        [0, 0], [1, 1], {}, {"paths": 4}, drift=["x*y - y^3", "sin(x) + t*y"], terminal_weight=9
    )
    x, v = np.random.default_rng(0).normal(size=(2, 5, 2))
    law = derive(problem.model).equations["acceleration"].sympy
    symbols = {s.name: s for s in set().union(*(entry.free_symbols for entry in law))}
    speeds = [symbols[name] for name in sorted(symbols) if name not in ("t", "x", "y")]
    derived = lambdify(law, symbols["t"], problem.model.coordinates, speeds, backend="numpy")
    assert DerivedEquations(problem).acceleration(0.3, x, v) == pytest.approx(
        derived(0.3, x.T, v.T).T
    )


def test_conservation_and_targets_can_fail(right):
    field = np.ones((STEPS + 1, 4, 4))
    assert not failed(suite.conserves_mass(replace(right.run, state=field)))
    leaking = field * np.linspace(1, 1 + 1e-8, STEPS + 1)[:, None, None]
    assert failed(suite.conserves_mass(replace(right.run, state=leaking)))
    uphill = eqx.tree_at(lambda s: s.physics, right.task.system, np.float64(-1))
    assert not failed(suite.loses_energy(right))
    assert failed(suite.loses_energy(replace(right, task=replace(right.task, system=uphill))))
    assert not failed(suite.reaches_target(right.run, 0.01))
    assert failed(suite.reaches_target(right.run, 1e-12))
    assert failed(suite.reaches_target(replace(right.run, converged=False), 0.01))
    for counts, expected in (([17, 8], False), ([18, 7], True)):
        run = replace(right.run, details={"bodies_at_site": np.array(counts)})
        assert bool(failed(suite.both_fates(run, 8))) is expected
    assert not Check("anything", np.nan, np.inf).passed


def test_curvature_of_a_circle():
    assert curvatures(np.array([0.0, 3.0]), np.array([-4.5, 7.0])) == pytest.approx(0.5)


T = np.linspace(0, 1, 41)


@pytest.mark.parametrize(
    ("error", "law", "plateaus"),
    [
        (np.exp(-8 * T), "exponential", 0),
        ((T + 1e-4) ** -2.0, "power law", 0),
        ((1.01 - T) ** 2, "quadratic", 0),
        (np.exp(-12 * T - 2 / np.pi * np.sin(6 * np.pi * T)), "no simple law", 2),
        (np.exp(T), "no simple law", 0),
    ],
)
def test_decay_laws_are_told_apart(error, law, plateaus):
    decay = decay_of(T, error)
    assert decay.law == law and (decay.plateaus >= plateaus if plateaus else decay.plateaus == 0)


def test_fate_areas_of_separate_cells_are_discs():
    start = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0.0]])
    apart = np.array([[0, 0, -1], [3, 0, 1], [0, 3, 1], [3, 3, 0.0]])
    assert fate_areas(np.stack([start, apart]))[1] == pytest.approx(
        np.pi / 2 * np.array([1, 1, 2]), rel=0.02
    )
