"""The study of one of the five systems: steer it, check it against the theory, and draw it."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from bridge_numerics.checks import Check
from bridge_numerics.checks.decay import decay_of
from bridge_numerics.figures.runs import draw_run, write_movie
from bridge_numerics.figures.style import png_and_pdf, save_data
from bridge_numerics.paper import suite
from bridge_numerics.paper.findings import Findings
from bridge_numerics.paper.mean_law import obeys_mean_law
from bridge_numerics.paper.paper_systems import (
    BENDING_EPS,
    BENDING_HORIZON,
    FEWEST_OF_A_FATE,
    SYSTEMS,
)
from bridge_numerics.paper.summary_figures import ErrorCurve, draw_areas
from bridge_numerics.paper.trials import Experiment, Trial
from bridge_numerics.problem import Problem
from bridge_numerics.runs import RunData
from bridge_theory.models import FieldModel, Model

_FATE_EDGE, _AREA_CELLS = 0.5, 160
_MOST_HALVINGS = 2
# In Figure 3. At Cahn-Hilliard's own 0.01, the weights of whole paths collapse onto a few.
_FLUX_NOISE = 5e-4

Judged = tuple[Trial, list[Check]]


def study_system(
    name: str, problem: Problem, folder: Path, movie: bool, tick: Callable[[], None]
) -> Findings:
    """Study `problem` as the system `name`. `tick` is called after each stage."""
    entry, found = SYSTEMS[name], Findings(name)
    # Kernels are slow to compile and idle steps are cheap, so there is room to halve the step once.
    room = 2 if problem.smoothing else 1
    experiment = Experiment(problem, max(room * entry.steps, problem.steps))
    main = experiment.steer(problem)
    found.checks += suite.reaches_target(main.run, entry.error_ratio)
    if "bodies_at_site" in main.run.details:
        found.checks += suite.both_fates(main.run, FEWEST_OF_A_FATE)
        draw_areas(folder, main.run.t, fate_areas(main.run.state), _FATE_EDGE)
    tick()
    printed, share = experiment.as_printed(main, max(entry.steps, problem.steps))
    runs = {"guided": main.run, "paper's": printed}
    found.measured = {"guided": _summary(main.run), "paper": _summary(printed)}
    found.measured["paper"] |= {
        "share_of_terminal_weight": share,
        "reported_decay": entry.paper_law,
    }
    found.curves["error_curves"] = {
        method: ErrorCurve(run.t, run.error, summary["decay"])
        for (method, run), summary in zip(runs.items(), found.measured.values(), strict=True)
    }
    tick()
    free, free_checks = without_physics(experiment, entry.horizon, entry.steps)
    tick()
    fine, checks = with_physics(experiment, entry.horizon, entry.steps)
    found.checks += free_checks + checks
    found.checks += obeys_mean_law(experiment, entry.spread)
    found.resolution = _resolution(fine)
    tick()
    if name == "allen-cahn":
        optimum, frozen = suite.interpolants(fine)
        found.checks += suite.leaves_interpolant(fine, optimum, frozen)
        found.curves["reaction"] = experiment.geometry(free, fine, problem.noise, frozen)
    if name == "cahn-hilliard":
        _study_bending(found, experiment, 2 * entry.steps)
    costs = {f"{method} APIC, cost {run.cost:,.0f}": run for method, run in runs.items()}
    draw_run(
        main.run, png_and_pdf(folder, entry.figure), f"{entry.title}, steered by guided APIC", costs
    )
    shown: dict[str, Any] = {"t": main.run.t, "state": main.run.state}
    shown["target"] = main.run.details.get("target_field", problem.target)
    save_data(folder / f"{entry.figure}.npz", shown | found.curves["error_curves"])
    if movie:
        write_movie(main.run, folder / f"{name}.gif", entry.title)
    tick()
    return found


def _study_bending(found: Findings, experiment: Experiment, steps: int) -> None:
    """Add the paths of Figure 3's lower row, and the same laws checked along them."""
    problem = experiment.problem.replace({"parameters.eps": BENDING_EPS})
    stiffer = replace(experiment, problem=problem)
    free, _ = without_physics(stiffer, BENDING_HORIZON, steps)
    bent, checks = with_physics(stiffer, BENDING_HORIZON, steps)
    found.checks += [replace(check, name=f"Figure 3: {check.name}") for check in checks]
    found.checks += suite.bends_plainly(bent)
    found.resolution["figure3"] = {"eps": BENDING_EPS} | _resolution(bent)
    found.curves["flux"] = stiffer.geometry(free, bent, _FLUX_NOISE)


def _resolution(trial: Trial) -> dict[str, Any]:
    problem, start = trial.run.problem, float(trial.run.t[trial.layer])
    return {"horizon": problem.horizon, "steps": problem.steps, "laws_judged_from": start}


def without_physics(experiment: Experiment, horizon: float, steps: int) -> Judged:
    """APIC with the physics off, against straight lines or the mobility's geodesics."""
    curved = _has_geodesics(experiment.problem.model)

    def judge(experiment: Experiment, steps: int, coarse: Trial | None = None) -> Judged:
        free = experiment.at_weak_noise(horizon, steps, physics=False, near=coarse)
        return free, suite.follows_geodesics(free) if curved else suite.goes_straight(free)

    return (
        _resolved(judge, experiment, steps) if curved else judge(experiment, suite.STRAIGHT_STEPS)
    )


def with_physics(experiment: Experiment, horizon: float, steps: int) -> Judged:
    """APIC with the physics on, against every law that applies to the model."""
    model = experiment.problem.model

    def judge(experiment: Experiment, steps: int, coarse: Trial | None = None) -> Judged:
        fine = experiment.at_weak_noise(horizon, steps, near=coarse)
        coarse = coarse or experiment.at_weak_noise(horizon, steps // 2, near=fine)
        checks = suite.obeys_law(fine, coarse)
        checks += suite.is_optimal(fine) + suite.moves_in_potential(fine)
        checks += suite.solves_derived_equations(fine)
        if isinstance(model, FieldModel) and model.controls == ("flux",):
            checks += suite.conserves_mass(fine.run)
        if not (getattr(model, "reaction", None) or getattr(model, "velocity", None)):
            checks += suite.loses_energy(fine)
        return fine, checks

    return _resolved(judge, experiment, steps)


def _resolved(judge: Callable[..., Judged], experiment: Experiment, steps: int) -> Judged:
    """The laws hold as Δt → 0, and a drawn problem may need shorter steps than the usual one.

    Halving the step quarters the scheme's error, and leaves a wrong equation as wrong as before.
    """
    trial, checks = judge(experiment, steps)
    for finer in (2 * steps << halvings for halvings in range(_MOST_HALVINGS)):
        if all(check.passed for check in checks):
            break
        trial, checks = judge(replace(experiment, steps=max(experiment.steps, finer)), finer, trial)
    return trial, checks


def fate_areas(state: np.ndarray) -> np.ndarray:
    """The areas of φ < −½, of the rest and of φ > ½, from rows (x, y, φ) at each time.

    A point belongs to the nearest cell within reach. The reach is the least that leaves no gap
    in the initial square lattice.
    """
    reach = np.median(KDTree(state[0, :, :2]).query(state[0, :, :2], 2)[0][:, 1]) / np.sqrt(2)
    low, high = state[..., :2].min() - reach, state[..., :2].max() + reach
    axis, spacing = np.linspace(low, high, _AREA_CELLS, retstep=True)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)

    def areas(cells: np.ndarray) -> np.ndarray:
        distance, nearest = KDTree(cells[:, :2]).query(points, distance_upper_bound=reach)
        fates = np.digitize(cells[nearest[np.isfinite(distance)], 2], [-_FATE_EDGE, _FATE_EDGE])
        return spacing**2 * np.bincount(fates, minlength=3)

    return np.array([areas(cells) for cells in state])


def _has_geodesics(model: Model) -> bool:
    return isinstance(model, FieldModel) and any(m.has(*model.fields) for m in model.mobility)


def _summary(run: RunData) -> dict[str, Any]:
    decay = decay_of(run.t, run.error)
    return {
        "cost": run.cost,
        "error_ratio": run.error_ratio,
        "steps": run.problem.steps,
        "paths": run.problem.sampling.paths,
        "median_effective_samples": float(np.median(run.details["effective_samples"])),
        "decay": "steps" if decay.plateaus else decay.law,
        "share_of_the_fall": decay.shares,
        "plateaus": decay.plateaus,
    }
