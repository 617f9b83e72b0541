"""APIC's weighted paths against the law of the mean acceleration, at a noise that moves the mean.

    E[x(0) − 2x(T/2) + x(T)]/(T/2)² = (E[a(0.3T)] + E[a(0.7T)])/2

is Gauss's rule for the law d²E[x]/dt² = E[a], whose error on the noise-free path is taken away.
A good guide meets the law with any weights, so the guide is bent, and only the right weights undo
the bend. docs/checks.md derives the settings.
"""

from typing import Any

import numpy as np

from bridge_numerics.apic.guide import guide_about, terminal_stiffness
from bridge_numerics.apic.sampler import Sampler
from bridge_numerics.apic.scheme import temperature
from bridge_numerics.apic.weights import path_weights
from bridge_numerics.checks import Check
from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.checks.mean_acceleration import acceleration, response
from bridge_numerics.discretise.build import task_of
from bridge_numerics.optimise.action import action_of
from bridge_numerics.optimise.local import Bridge
from bridge_numerics.paper.trials import Experiment, bridge_of
from bridge_numerics.problem import Problem
from bridge_numerics.verification.noise.statistics import pseudovalues

_STEPS, _NODES = 10, (3, 7)
# The horizon over the fastest time of the physics, and over that of the terminal cost's feedback.
_PHYSICS, _CONTROL = 1.0, 0.1
_BEND = 0.15  # The standard deviation that the bend gives the logarithm of the weights.
_STANDARD_ERRORS, _STEP_BIAS = 4, (_PHYSICS / _STEPS) ** 2
_MOST_BODIES_APART, _PROBES, _TRIED_STATES, _POWER_ITERATIONS = 8, 32, 4, 12


def obeys_mean_law(experiment: Experiment, spread: float, paths: int = 256) -> list[Check]:
    """The law along the force and along the noise's term, where noise moves a body by `spread`."""
    problem = _noisy(experiment.problem, experiment.steps, spread)
    task, generator = task_of(problem).padded(experiment.steps), np.random.default_rng(problem.seed)
    equations, bridge = DerivedEquations(problem, task.system), bridge_of(task)
    theta, times = 2 * problem.gamma_u * problem.noise, task.times[task.first :]
    copies = min(len(task.initial), _MOST_BODIES_APART)

    def law(theta: float, k: int, x: np.ndarray, p: np.ndarray, *, onward: bool = False) -> Any:
        """At node k of paths (nodes, paths, copies, d)."""
        flat, costate = (a.reshape(*a.shape[:2], -1) for a in (x, p))
        ahead = ((flat[k + 1] - flat[k]) / task.dt, costate[k + 1]) if onward else None
        point = (times[k], flat[k], costate[k])
        found = acceleration(equations, theta, problem.horizon, point, ahead, generator)
        return found.reshape(x.shape[1:])

    # The directions come from the noise-free path, so they do not depend on the sample.
    line = [a[:copies, task.first :].swapaxes(0, 1)[:, None] for a in (bridge.path, bridge.costate)]
    forces = np.array([law(0.0, k, *line)[0] for k in range(1, _STEPS)])
    force, hat = forces[_STEPS // 2 - 1], _STEPS / 2 - np.abs(np.arange(1, _STEPS) - _STEPS / 2)
    gauss_error = np.average(forces, 0, hat) - forces[np.subtract(_NODES, 1)].mean(axis=0)
    by_noise = law(theta, _STEPS // 2, *(a.repeat(_PROBES, 1) for a in line)).mean(axis=0) - force
    a = response(equations, 0.0, task.initial[:copies].ravel()).reshape(force.shape)
    units = np.array(
        [v / np.sqrt(np.sum(v**2 / a, axis=1, keepdims=True)) for v in (force, by_noise)]
    )

    sampler = Sampler(task, temperature(problem), experiment.fewest_paths, problem.seed)
    guide = guide_about(task, sampler.scheme, bridge.path, bridge.costate)
    if guide is None:
        return [Check("mean acceleration: a guide is found", np.nan, 0, problem.noise)]
    # The bend pushes along the noise's term for half of the horizon, and then back.
    signs = np.sign(np.arange(task.steps) - task.first - (_STEPS - 1) / 2)[:, None] / _STEPS**0.5
    bend = signs * np.resize(units[1] / np.sqrt(a), task.initial.shape)[:, None]
    push = _BEND * np.sqrt(sampler.theta / task.dt / task.system.weights) * bend
    sampler = sampler.following(guide._replace(forcing=guide.forcing + push))
    actions, normals, x, p = sampler.antithetic_paths(paths, copies)
    chi_square = np.einsum("knci,cki->nc", normals[:, ::2], bend[:copies, task.first :]) ** 2
    weights = path_weights(actions, sampler.theta)
    measured = (x[0] - 2 * x[_STEPS // 2] + x[-1]) / (problem.horizon / 2) ** 2
    predicted = np.mean([law(theta, k, x, p, onward=True) for k in _NODES], axis=0) + gauss_error
    checks = []
    for name, unit in zip(("force", "noise's term"), units, strict=True):
        gaps = np.sum((measured - predicted) * unit / a, axis=2)
        gap, error = _weighted_mean(weights, gaps, chi_square - 1)
        size = np.sum(np.abs(np.sum(force * unit / a, axis=1)))
        value = float(abs(gap) / (error + _STEP_BIAS * size / _STANDARD_ERRORS))
        title = f"mean acceleration along the {name}, in standard errors"
        checks.append(Check(title, value, _STANDARD_ERRORS, problem.noise))
    return checks


def _noisy(problem: Problem, steps: int, spread: float) -> Problem:
    """`problem` over a horizon that `_STEPS` resolve, with a gentle control and a strong noise."""
    task = task_of(problem.replace({"control.steps": _STEPS})).padded(steps)
    equations = DerivedEquations(problem, task.system)
    x = task.initial[:_MOST_BODIES_APART].ravel()
    rate, later = _fastest_rate(equations, x, spread), x
    for _ in range(_STEPS):  # The physics may quicken on the way, as when bodies fall together.
        later = later + _PHYSICS / rate / _STEPS * equations.drift(0.0, later)
    horizon = _PHYSICS / max(rate, _fastest_rate(equations, later, spread))
    a, ends = response(equations, 0.0, x).mean(), task.initial[:, None]
    stiffness = (
        a
        * task.system.weights.mean()
        * terminal_stiffness(Bridge(action_of(task), ends, ends, ends))
    )
    factor, theta = horizon * stiffness / _CONTROL, spread**2 / (a * horizon)
    settings = {"horizon": horizon, "steps": _STEPS}
    for gamma, noise in (("gamma_u", "noise"), ("gamma_v", "reaction_noise")):
        settings |= {
            gamma: factor * getattr(problem, gamma),
            noise: theta / 2 / getattr(problem, gamma),
        }
    return problem.replace({f"control.{key}": value for key, value in settings.items()})


def _fastest_rate(equations: DerivedEquations, x: np.ndarray, spread: float) -> float:
    """The spectral radius of the drift's Jacobian, by power iteration, as a mean near `x`."""
    shifts, direction = np.random.default_rng(0).standard_normal((2, _TRIED_STATES, x.size))
    states = x + spread * shifts
    drift = equations.drift(0.0, states)
    for _ in range(_POWER_ITERATIONS):
        nudge = 1e-6 * spread * direction / np.linalg.norm(direction, axis=1, keepdims=True)
        direction = (equations.drift(0.0, states + nudge) - drift) / (1e-6 * spread)
    return float(np.linalg.norm(direction, axis=1).mean())


def _weighted_mean(
    weights: np.ndarray, values: np.ndarray, variate: np.ndarray
) -> tuple[float, float]:
    """The mean over paths, summed over copies, and its standard error, by a jackknife over pairs.

    The control `variate` of each pair has mean zero. Regression on it removes the bend's variance.
    """
    weights, terms = (a.reshape(-1, 2, a.shape[1]).sum(axis=1) for a in (weights, weights * values))
    estimates, centred = pseudovalues(weights, terms), variate - variate.mean(axis=0)
    slope = np.sum(centred * estimates, axis=0) / np.sum(centred**2, axis=0)
    adjusted = np.sum(estimates - slope * variate, axis=1)
    return adjusted.mean(), adjusted.std(ddof=2) / np.sqrt(len(weights))
