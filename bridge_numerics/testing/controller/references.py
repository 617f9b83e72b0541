"""The optimal control at a time and a state of any problem, with a bound on its error."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bridge_numerics.apic.control import apic_control
from bridge_numerics.apic.scheme import temperature
from bridge_numerics.discretise.build import observe, task_of
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.optimise.solver import find_bridge
from bridge_numerics.problem import Problem
from bridge_numerics.testing.controller import kolmogorov, riccati
from bridge_numerics.testing.dynamics import Dynamics

# Two calls of APIC, with these paths and steps. Their difference shows the bias of the step.
_EFFORTS = ((4096, 64), (32768, 128))
_STANDARD_ERRORS = 4.0
_STEPS_OF_A_BRIDGE = (100, 400)


class Optimum(NamedTuple):
    """Rows of the control, shaped as in a run, and bounds on their errors. NaN is unknown."""

    control: np.ndarray
    error: np.ndarray


Method = Callable[[np.ndarray, np.ndarray], Optimum]


def methods(dynamics: Dynamics) -> Iterator[tuple[str, Method]]:
    """Those that suit the problem, by name, the best first. Each takes times and flat states."""
    problem = dynamics.problem

    def shown(law: Callable[..., list[np.ndarray]], t: np.ndarray, x: np.ndarray) -> Optimum:
        coarse, fine = (_as_in_a_run(dynamics, values) for values in law(dynamics, t, x))
        return Optimum(fine, np.abs(fine - coarse))

    if riccati.applies(dynamics):
        yield "Riccati's equation", partial(shown, riccati.controls)
    if not (problem.noise or problem.reaction_noise):
        for steps in _STEPS_OF_A_BRIDGE:
            yield "the noise-free optimum", partial(_each, dynamics, partial(_bridge, steps))
        return
    temperature(problem)  # It refuses a noisy problem that has no path integral.
    if kolmogorov.applies(dynamics):
        yield "Kolmogorov's equation", partial(shown, kolmogorov.controls)
    for effort in _EFFORTS:
        yield "a path integral", partial(_each, dynamics, partial(_sampled, *effort))


def _as_in_a_run(dynamics: Dynamics, vectors: np.ndarray) -> np.ndarray:
    task = dynamics.task
    return task.layout.controls(vectors.reshape(len(vectors), len(task.initial), -1))["control"]


def _each(dynamics: Dynamics, one: Callable[..., Optimum], t: np.ndarray, x: np.ndarray) -> Optimum:
    unknown, found = np.nan * _as_in_a_run(dynamics, dynamics.weights[None])[0], []
    for time, state in zip(t, x, strict=True):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                warnings.simplefilter("error", SolveWarning)
                found.append(one(dynamics.problem, float(time), state))
        except (SolveError, SolveWarning):
            found.append(Optimum(unknown, unknown))
    return Optimum(*map(np.array, zip(*found, strict=True)))


def _bridge(steps: int, problem: Problem, t: float, x: np.ndarray) -> Optimum:
    """The first control of the cheapest path from (t, x), on two meshes."""
    task, found = task_of(problem), []
    initial = x.reshape(task.initial.shape)
    ends = tuple(
        np.where(problem.constrained.reshape(end.shape), end, initial) for end in task.ends
    )
    for count in (steps // 2, steps):
        rest = replace(task, start=t, initial=initial, ends=ends, steps=count)
        if not (bridge := find_bridge(rest, explore=not problem.on_grid)).converged:
            raise SolveError(bridge.failure)
        controls = observe(rest, bridge.path, bridge.costate)[0]
        found.append(task.layout.controls(controls[None, :, 0])["control"][0])
    return Optimum(found[1], np.abs(found[1] - found[0]))


def _sampled(paths: int, steps: int, problem: Problem, t: float, x: np.ndarray) -> Optimum:
    coarse, fine = (
        apic_control(
            problem.replace({"control.steps": count}),
            paths,
            t=t,
            state=x.reshape(problem.initial.shape),
            guided=True,
        )
        for count in (steps // 2, steps)
    )
    bias = np.abs(fine.control - coarse.control) / 2
    return Optimum(fine.control, _STANDARD_ERRORS * fine.standard_error + bias)
