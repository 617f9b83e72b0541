"""The theory's checks on APIC's own trajectories. docs/checks.md derives each tolerance."""

import numpy as np

from bridge_numerics.apic.scheme import step_plant
from bridge_numerics.checks import Check
from bridge_numerics.checks.characteristics import characteristic, motion
from bridge_numerics.checks.geometry import (
    accelerated,
    differences,
    misfit,
    paper_interpolant,
    ratio,
    separation,
    straight,
    turning,
)
from bridge_numerics.checks.stationarity import greatest_saving
from bridge_numerics.discretise.system import Task
from bridge_numerics.paper.trials import Trial
from bridge_numerics.runs import Run

PATH, LAW, _COST = 1e-3, 0.02, 0.01
_ORDER, _ORDER_SLACK = 2, 0.3
_ROUND_OFF = 1e-10
STRAIGHT_STEPS = 12  # A straight line is exact at any step.


def reaches_target(run: Run, tolerance: float) -> list[Check]:
    """The error ratio, which counts only if the run converged."""
    return [Check("error ratio", run.error_ratio if run.converged else np.nan, tolerance)]


def both_fates(run: Run, fewest: int) -> list[Check]:
    """That no site ends with under `fewest` bodies."""
    short = fewest - int(run.details["bodies_at_site"].min())
    return [Check(f"cells short of {fewest} in the rarer fate", max(short, 0), 0)]


def goes_straight(free: Trial) -> list[Check]:
    """With no physics and a constant mobility: the linear interpolant, at constant speed."""
    gap = separation(free.path, straight(free.run.t, free.path))
    return [Check("physics off: straight at constant speed", gap, PATH)]


def follows_geodesics(free: Trial) -> list[Check]:
    """With no physics: the geodesic equation of the mobility, integrated twice along the path."""
    t, path = free.run.t[1:-1], free.path[1:-1]
    gap = separation(path, accelerated(t, path, free.predicted.acceleration))
    bend = separation(path, straight(t, path))
    return [
        Check("physics off: geodesic of the mobility", gap, PATH),
        Check("physics off: gap to the geodesic over its bend", ratio(gap, bend), 0.1),
    ]


def follows_interpolant(trial: Trial) -> list[Check]:
    """With a reaction that does not depend on the state: the paper's (8)."""
    t, path = trial.run.t, trial.path
    rate = motion(trial.task.system, t[:, None], path, np.zeros_like(path)).drift
    gap = separation(path, paper_interpolant(t, path, rate))
    return [Check("prescribed reaction: interpolant (8)", gap, PATH)]


def interpolants(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """The true optimum and the paper's (8) between the ends of a single copy's path."""

    def solved(frozen: bool) -> np.ndarray:
        def law(t: np.ndarray, x: np.ndarray, velocity: np.ndarray) -> np.ndarray:
            return motion(trial.task.system, t, x, velocity, frozen).acceleration

        return characteristic(law, trial.run.t, trial.path[:, 0])[:, None]

    return solved(False), solved(True)


def leaves_interpolant(path: np.ndarray, optimum: np.ndarray, printed: np.ndarray) -> list[Check]:
    """With a reaction that depends on the state: the optimum, as far from (8) as predicted."""
    return [
        Check("own reaction: true optimum", separation(path, optimum), PATH),
        Check("own reaction: departure from (8)", misfit(path - printed, optimum - printed), LAW),
    ]


def obeys_law(fine: Trial, coarse: Trial) -> list[Check]:
    """The characteristic law, and its residual's order. `coarse` has half the steps of `fine`."""
    velocity, measured = differences(fine.run.t, fine.path)
    predicted = fine.predicted.acceleration
    turns = [turning(fine.by_body(velocity), fine.by_body(a)) for a in (measured, predicted)]
    residuals = (
        misfit(differences(coarse.run.t, coarse.path)[1], coarse.predicted.acceleration),
        misfit(measured[1::2], predicted[1::2]),
    )
    order = np.log2(ratio(*residuals))
    return [
        Check("acceleration", misfit(measured, predicted), LAW),
        Check("curvature", misfit(*turns), LAW),
        Check(f"order of the residual, less {_ORDER}", abs(order - _ORDER), _ORDER_SLACK),
    ]


def is_optimal(trial: Trial) -> list[Check]:
    """Constant H, the bridge's cost, and no saving from a disturbance."""
    theory, bridge = trial.predicted, trial.bridge
    energy, scale = theory.hamiltonian.sum(axis=1), theory.hamiltonian_scale.sum(axis=1)
    excess = ratio(abs(trial.run.cost - bridge.cost), abs(bridge.cost))
    return [
        Check("constant H", ratio(np.ptp(energy), scale.mean()), LAW),
        Check("cost beside the bridge's", excess if trial.run.converged else np.nan, _COST),
        Check(
            "saving from a disturbance", greatest_saving(trial.task, trial.padded(trial.path)), 0
        ),
    ]


def conserves_mass(state: np.ndarray) -> list[Check]:
    """Under flux control alone: the integral of a field, with time first."""
    flat = state.reshape(len(state), -1)
    return [Check("mass", ratio(np.ptp(flat.sum(axis=1)), np.abs(flat[0]).sum()), _ROUND_OFF)]


def loses_energy(task: Task) -> list[Check]:
    """With no control: the greatest rise of the energy in a step, over its whole range."""
    states, times = [task.initial], task.times[task.first :]
    for t in times[:-1]:
        states.append(
            np.asarray(step_plant(task.system, t, task.dt, states[-1], 0 * task.initial)[0])
        )
    path = np.stack(states)
    energy = motion(task.system, times[:, None], path, 0 * path).energy.sum(axis=1)
    rise = ratio(np.diff(energy).max(), np.ptp(energy))
    return [Check("energy rise without control", rise, _ROUND_OFF)]
