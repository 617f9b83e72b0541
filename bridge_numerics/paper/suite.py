"""The theory's checks on APIC's own trajectories. docs/tolerances.md has the reasons."""

from functools import partial
from typing import Any

import numpy as np

from bridge_numerics.apic.scheme import Scheme, step_plant
from bridge_numerics.checks import Check
from bridge_numerics.checks.characteristics import characteristic
from bridge_numerics.checks.geometry import (
    accelerated,
    bending,
    differences,
    misfit,
    paper_interpolant,
    ratio,
    separation,
    straight,
    turning,
)
from bridge_numerics.checks.stationarity import greatest_saving
from bridge_numerics.paper.trials import Trial
from bridge_numerics.runs import RunData

PATH, LAW, _COST = 1e-3, 0.02, 0.01
_ORDER, _ORDER_SLACK = 2, 0.3
_ROUND_OFF, _SLOPE_STEP = 1e-10, 1e-5
# Newton's method may stop with 1e-10 of the cost left to gain, which is 1e-5 of a path.
_CONVERGED = 1e-4
# Paths that bend by half of this cannot be told from straight ones in a printed panel.
PLAIN_BENDING = 0.07
STRAIGHT_STEPS = 12  # A straight line is exact at any step.


def reaches_target(run: RunData, tolerance: float) -> list[Check]:
    """The error ratio, which counts only if the run converged."""
    value = run.error_ratio if run.converged else np.nan
    return [Check("error ratio", value, tolerance, run.problem.noise)]


def both_fates(run: RunData, fewest: int) -> list[Check]:
    """That no site ends with under `fewest` bodies."""
    short = fewest - int(run.details["bodies_at_site"].min())
    return [
        Check(f"cells short of {fewest} in the rarer fate", max(short, 0), 0, run.problem.noise)
    ]


def goes_straight(free: Trial) -> list[Check]:
    """With no physics and a constant mobility: the linear interpolant, at constant speed."""
    gap = separation(free.path, straight(free.run.t, free.path))
    return [free.check("physics off: straight at constant speed", gap, PATH)]


def bends_plainly(trial: Trial) -> list[Check]:
    """With the physics of Figure 3(e): smoothed particles that visibly leave their chords."""
    places = trial.run.details["particles"][..., : len(trial.run.problem.model.coordinates)]
    name = f"Figure 3: {PLAIN_BENDING:.0%} over the bending of the paths"
    return [trial.check(name, ratio(PLAIN_BENDING, bending(places)), 1)]


def follows_geodesics(free: Trial) -> list[Check]:
    """With no physics: the geodesic equation of the mobility, integrated twice along the path."""
    t, path = free.run.t[1:-1], free.path[1:-1]
    gap = separation(path, accelerated(t, path, free.acceleration))
    bend = separation(path, straight(t, path))
    return [
        free.check("physics off: geodesic of the mobility", gap, PATH),
        free.check("physics off: gap to the geodesic over its bend", ratio(gap, bend), 0.1),
    ]


def follows_interpolant(trial: Trial) -> list[Check]:
    """With a reaction that does not depend on the state: the paper's (8)."""
    t, path = trial.run.t, trial.path
    rate = trial.derived.drift(t[:, None], path)
    gap = separation(path, paper_interpolant(t, path, rate))
    return [trial.check("prescribed reaction: interpolant (8)", gap, PATH)]


def interpolants(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """The true optimum and the paper's (8) between the ends of a single copy's path."""

    laws = (partial(trial.derived.acceleration, frozen=frozen) for frozen in (False, True))
    optimum, printed = (characteristic(law, trial.run.t, trial.path[:, 0]) for law in laws)
    return optimum[:, None], printed[:, None]


def leaves_interpolant(trial: Trial, optimum: np.ndarray, printed: np.ndarray) -> list[Check]:
    """With a reaction that depends on the state: the optimum, as far from (8) as predicted."""
    departure = misfit(trial.path - printed, optimum - printed)
    return [
        trial.check("own reaction: true optimum", separation(trial.path, optimum), PATH),
        trial.check("own reaction: departure from (8)", departure, LAW),
    ]


def obeys_law(fine: Trial, coarse: Trial) -> list[Check]:
    """The characteristic law, and its residual's order. `coarse` has half the steps of `fine`."""
    velocity, measured = (x[fine.layer :] for x in differences(fine.run.t, fine.path))
    predicted, later = fine.acceleration[fine.layer :], slice(fine.layer // 2, None)
    turns = [turning(fine.by_body(velocity), fine.by_body(a)) for a in (measured, predicted)]
    residuals = (
        misfit(differences(coarse.run.t, coarse.path)[1][later], coarse.acceleration[later]),
        misfit(measured[1::2], predicted[1::2]),
    )
    order = np.log2(ratio(*residuals))
    return [
        fine.check("acceleration", misfit(measured, predicted), LAW),
        fine.check("curvature", misfit(*turns), LAW),
        fine.check(f"order of the residual, less {_ORDER}", abs(order - _ORDER), _ORDER_SLACK),
    ]


def solves_derived_equations(trial: Trial) -> list[Check]:
    """The bridge, with its own costate. It obeys the midpoint rule exactly, at any step."""
    path, costate = (a[:, trial.task.first :] for a in (trial.bridge.path, trial.bridge.costate))
    shifts, span = trial.derived.residuals(trial.run.t, path, costate), np.ptp(path, axis=1).max()
    return [
        Check(f"bridge: derived {name} equation", ratio(shift, span), _CONVERGED)
        for name, shift in zip(("state", "costate"), shifts, strict=True)
    ]


def is_optimal(trial: Trial) -> list[Check]:
    """Constant H, the bridge's cost, and no saving from a disturbance."""
    derived, bridge = trial.derived, trial.bridge
    t, x, velocity = (each[trial.layer :] for each in trial.inner)
    p, drift = derived.costate_for(t, x, velocity), derived.drift(t, x)
    energy = derived.hamiltonian(t, x, p)
    passive, effort = np.sum(p * drift, axis=2), np.sum(p * (velocity - drift), axis=2) / 2
    size = np.abs([passive, effort, energy - passive - effort]).sum(axis=(0, 2)).mean()
    excess = ratio(abs(trial.run.cost - bridge.cost), abs(bridge.cost))
    saving = greatest_saving(trial.task, trial.padded(trial.path))
    return [
        trial.check("constant H", ratio(np.ptp(energy.sum(axis=1)), size), LAW),
        trial.check("cost beside the bridge's", excess if trial.run.converged else np.nan, _COST),
        trial.check("saving from a disturbance", saving, 0),
    ]


def moves_in_potential(trial: Trial) -> list[Check]:
    """Where V_eff exists: the first integral of ẍ = −∇V_eff, over the size of its two terms."""
    t, x, velocity = (each[trial.layer :] for each in trial.inner)
    if (potential := trial.derived.effective_potential(t, x)) is None:
        return []
    terms = np.array([np.sum(velocity**2, axis=(1, 2)) / 2, potential.sum(axis=1)])
    change = ratio(np.ptp(terms.sum(axis=0)), np.abs(terms).sum(axis=0).mean())
    return [trial.check("constant |v|^2/2 + V_eff", change, LAW)]


def descends_potential(trial: Trial) -> list[Check]:
    """For bodies that do not interact: ẍ = −∇V_eff, with the derived V_eff differenced."""
    t, path = trial.run.t, trial.path
    shifts = _SLOPE_STEP * np.ptp(path) * np.eye(path.shape[2])

    def force(t: Any, x: np.ndarray, velocity: Any = None) -> np.ndarray:
        sides = (x[..., None, :] + sign * shifts for sign in (-1, 1))
        behind, ahead = (np.asarray(trial.derived.effective_potential(0.0, y)) for y in sides)
        return (behind - ahead) / (2 * shifts[0, 0])

    theory = np.stack([characteristic(force, t, body) for body in path.swapaxes(0, 1)], axis=1)
    return [
        trial.check("path beside x'' = -grad V_eff", separation(path, theory), PATH),
        trial.check("acceleration", misfit(differences(t, path)[1], force(t, path[1:-1])), LAW),
    ]


def conserves_mass(run: RunData) -> list[Check]:
    """Under flux control alone: the integral of a field."""
    flat = run.state.reshape(len(run.t), -1)
    change = ratio(np.ptp(flat.sum(axis=1)), np.abs(flat[0]).sum())
    return [Check("mass", change, _ROUND_OFF, run.problem.noise)]


def loses_energy(trial: Trial) -> list[Check]:
    """With no control and no noise: the greatest rise of the energy in a step, over its range."""
    task = trial.task
    states, times = [task.initial], task.times[task.first :]
    for t in times[:-1]:
        states.append(
            np.asarray(step_plant(Scheme(task.system), t, task.dt, states[-1], 0 * task.initial)[0])
        )
    energy = trial.derived.energy(times[:, None], np.stack(states)).sum(axis=1)
    rise = ratio(np.diff(energy).max(), np.ptp(energy))
    return [Check("energy rise without control", rise, _ROUND_OFF)]
