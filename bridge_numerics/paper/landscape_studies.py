"""Three small studies: a prescribed reaction, bodies over a hill, and a noisy double well."""

import numpy as np

from bridge_numerics.apic.control import apic_control
from bridge_numerics.checks import Check
from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.checks.geometry import misfit
from bridge_numerics.checks.kolmogorov import kolmogorov_value
from bridge_numerics.paper import suite
from bridge_numerics.paper.findings import Findings
from bridge_numerics.paper.trials import Experiment
from bridge_numerics.problem import Problem, load_problem

PRESCRIBED = {"model.reaction_energy": None, "model.reaction": ["6*sin(2*pi*t)*cos(x) + 2*t*y"]}
_HEIGHTS = (-1.7, -1.15, -0.7, -0.2, 0.2, 0.7, 1.15, 1.7)
HILL = {
    "model": {"kind": "particles", "coordinates": ["x", "y"], "energy": "3.5*exp(-x**2 - y**2)"},
    "control": {"horizon": 1.0, "noise": 0.01, "terminal_weight": 1e4},
    "particles": {"count": len(_HEIGHTS)},
    "states": {"initial": [[-2, y] for y in _HEIGHTS], "target": [[2, y] for y in _HEIGHTS]},
    "apic": {"paths": 32},
}
WELL = {
    "model": {"kind": "landscape", "coordinates": ["phi"], "potential": "(1 - phi**2)**2"},
    "control": {"horizon": 0.3, "steps": 60, "noise": 0.3, "terminal_weight": 10.0},
    "states": {"initial": [0.0], "target": [1.0]},
}
_STEPS = 96
_WELL_STATES, _WELL_PATHS, _WELL_BOUNDS = (-0.9, -0.5, -0.1, 0.3), 4096, (-3.0, 3.0)
# Heun's bias is about (|b′| Δt)², with |b′| up to 8 between the wells.
_WELL_RATE, _STANDARD_ERRORS, _LOOSEST = 8.0, 4, 0.03


def study_prescribed(seed: int) -> Findings:
    """Allen-Cahn's particles, with its reaction replaced by a function of time and place."""
    experiment = Experiment(
        load_problem("allen-cahn", seed=seed, overrides=PRESCRIBED), _STEPS // 2
    )
    return Findings(
        "allen-cahn", suite.follows_interpolant(experiment.at_weak_noise(1.0, experiment.steps))
    )


def study_hill(seed: int) -> Findings:
    """Bodies that do not interact, where V_eff is a function of the plane and can be drawn."""
    experiment = Experiment(load_problem(HILL, seed=seed), _STEPS)
    free = experiment.at_weak_noise(1.0, suite.STRAIGHT_STEPS, physics=False)
    driven = experiment.at_weak_noise(1.0, _STEPS)
    checks = suite.goes_straight(free) + suite.descends_potential(driven)
    return Findings(
        "hill", checks, curves={"hill": experiment.geometry(free, driven, experiment.problem.noise)}
    )


def study_well(seed: int) -> Findings:
    """One site of Allen-Cahn at a noise that moves the optimum, where the guide alone is wrong."""
    problem = load_problem(WELL)
    estimates = [apic_control(problem, _WELL_PATHS, seed, state=[x]) for x in _WELL_STATES]
    control, error = (
        np.concatenate([getattr(e, name) for e in estimates])
        for name in ("control", "standard_error")
    )
    exact = exact_control(problem, np.array(_WELL_STATES))
    bias = (_WELL_RATE * problem.horizon / problem.steps) ** 2
    tolerance = _STANDARD_ERRORS * float(np.linalg.norm(error) / np.linalg.norm(exact)) + bias
    name, limit = "control beside Kolmogorov's equation", min(_LOOSEST, tolerance)
    return Findings("noisy well", [Check(name, misfit(control, exact), limit, problem.noise)])


def exact_control(problem: Problem, states: np.ndarray) -> np.ndarray:
    """u(0, x) of a landscape on a line, with a soft target."""
    target, weight = problem.target, problem.terminal_weight
    assert target is not None and weight is not None
    value = kolmogorov_value(
        lambda x: DerivedEquations(problem).drift(0.0, x[:, None])[:, 0],
        lambda x: weight / 2 * (x - target) ** 2,
        problem.noise,
        problem.gamma_u,
        problem.horizon,
        _WELL_BOUNDS,
    )
    return -value(states, 1) / problem.gamma_u
