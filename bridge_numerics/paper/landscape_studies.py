"""Three small studies: a prescribed reaction, bodies over a hill, and a noisy double well."""

import numpy as np

from bridge_numerics.apic.control import apic_control
from bridge_numerics.checks import Check
from bridge_numerics.checks.characteristics import characteristic
from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.checks.geometry import differences, misfit, separation, straight
from bridge_numerics.checks.kolmogorov import kolmogorov_value
from bridge_numerics.figures.transport import Curves, Pair, Potential
from bridge_numerics.lambdify import lambdify
from bridge_numerics.paper import suite
from bridge_numerics.paper.findings import Findings
from bridge_numerics.paper.trials import Experiment, Trial
from bridge_numerics.problem import Problem, load_problem
from bridge_theory import derive

PRESCRIBED = {"model.reaction_energy": None, "model.reaction": ["6*sin(2*pi*t)*cos(x) + 2*t*y"]}
HILL = {
    "model": {"kind": "landscape", "coordinates": ["x", "y"], "potential": "A*exp(-x**2 - y**2)"},
    "parameters": {"A": 3.5},
    "control": {"horizon": 1.0, "noise": 1.0, "terminal_weight": 1e4},
    "states": {"initial": [0, 0], "target": [0, 0]},
    "apic": {"paths": 4},
}
WELL = {
    "model": {"kind": "landscape", "coordinates": ["phi"], "potential": "(1 - phi**2)**2"},
    "control": {"horizon": 0.3, "steps": 60, "noise": 0.3, "terminal_weight": 10.0},
    "states": {"initial": [0.0], "target": [1.0]},
}
_STEPS, _HALF_WAY, _HALF_BOX = 96, 2.0, 2.3
_HEIGHTS = (-1.7, -1.15, -0.7, -0.2, 0.2, 0.7, 1.15, 1.7)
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
    problem = load_problem(HILL, seed=seed)
    z, values = problem.model.coordinates, problem.parameter_values
    effective = derive(problem.model).equations["effective_potential"].sympy
    height, force = (
        lambdify(exprs, z, problem.parameter_symbols, backend="numpy")
        for exprs in ([effective], [-effective.diff(x) for x in z])
    )
    experiments = [
        Experiment(
            problem.replace({"states.initial": [-_HALF_WAY, y], "states.target": [_HALF_WAY, y]}),
            _STEPS,
        )
        for y in _HEIGHTS
    ]

    def steered(steps: int, physics: bool) -> tuple[Trial, np.ndarray]:
        trials = [
            experiment.at_weak_noise(problem.horizon, steps, physics) for experiment in experiments
        ]
        return trials[0], np.stack([trial.run.state for trial in trials], axis=1)

    (first, free), (trial, driven) = steered(suite.STRAIGHT_STEPS, False), steered(_STEPS, True)
    few, t = first.run.t, trial.run.t
    theory = np.stack(
        [
            characteristic(lambda _, x, v: force(x.T, values).T, t, path)
            for path in driven.swapaxes(0, 1)
        ],
        axis=1,
    )
    axis = np.linspace(-_HALF_BOX, _HALF_BOX, 201)
    gap = separation(free, straight(few, free))
    residual = misfit(differences(t, driven)[1], force(driven[1:-1].T, values).T)
    checks = [
        trial.check("physics off: straight at constant speed", gap, suite.PATH),
        trial.check("path beside x'' = -grad V_eff", separation(driven, theory), suite.PATH),
        trial.check("acceleration", residual, suite.LAW),
    ]
    curves = {
        "paths": Pair(Curves(few, straight(few, free), free), Curves(t, theory, driven)),
        "potential": Potential(axis, axis, height(np.meshgrid(axis, axis), values)[0]),
    }
    return Findings("hill", checks, curves=curves)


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
