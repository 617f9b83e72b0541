"""The main job: every derivation, study and figure, and the report of their checks."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from bridge_numerics.checks import Check
from bridge_numerics.errors import SolveError, SolveWarning
from bridge_numerics.monitor import Monitor
from bridge_numerics.paper.findings import Findings
from bridge_numerics.paper.paper_systems import STAGES, SYSTEMS
from bridge_numerics.paper.workers import Job, run_jobs
from bridge_theory.reading.document import BUILT_IN_PDES

# The longest start first, so that the workers finish together.
_STARTS = ("droplets", "cahn-hilliard", "cell-fate", "allen-cahn", "reaction-diffusion")
_LANDSCAPES = ("hill", "prescribed", "well")
_PANELS = {"reaction": "allen-cahn", "flux": "cahn-hilliard", "hill": "hill"}


def reproduce(folder: Path, seed: int, movies: bool, prepare: Callable[[], None]) -> dict[str, Any]:
    """Write derivations/ and figures/ under `folder`, and return the report."""
    figures = folder / "figures"
    jobs = {name: Job(partial(study, name, seed, figures, movies), STAGES) for name in _STARTS}
    jobs["derivations"] = Job(partial(_derive, folder / "derivations"), 1)
    jobs |= {name: Job(partial(study, name, seed, figures, movies), 1) for name in _LANDSCAPES}
    jobs["errors"] = Job(partial(draw_errors, figures), 1, tuple(SYSTEMS))
    jobs["figure 3"] = Job(partial(draw_geometries, figures), 1, tuple(_PANELS.values()))
    results = run_jobs(jobs, prepare, Monitor(progress=True))
    return report_of({name: results[name] for name in (*SYSTEMS, *_LANDSCAPES)}, seed)


def reproduce_pdes(folder: Path, seed: int, prepare: Callable[[], None]) -> dict[str, Any]:
    """The same for the five systems as PDEs."""
    jobs = {name: Job(partial(_study_pde, name, folder), 2) for name in BUILT_IN_PDES[::-1]}
    results = run_jobs(jobs, prepare, Monitor(progress=True))
    return report_of({name: results[name] for name in BUILT_IN_PDES}, seed)


def study(name: str, seed: int, folder: Path, movie: bool, tick: Callable[[], None]) -> Findings:
    """One study. If a solve fails, that is its one failed check."""
    import jax

    from bridge_numerics.paper import landscape_studies
    from bridge_numerics.paper.system_study import study_system
    from bridge_numerics.problem import load_problem
    from bridge_numerics.runtime import with_runtime

    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SolveWarning)
            if name in SYSTEMS:
                found = with_runtime(study_system)(
                    name, load_problem(name, seed=seed), folder, movie, tick
                )
            else:
                found = with_runtime(getattr(landscape_studies, f"study_{name}"))(seed)
                tick()
        found.warnings = [str(w.message) for w in caught if w.category is SolveWarning]
        return found
    except SolveError as error:
        return Findings(name, [Check(f"solved: {error}", math.nan, 0, math.nan)])
    finally:
        jax.clear_caches()


def draw_geometries(folder: Path, tick: Callable[[], None], *studies: Findings) -> None:
    """Draw Figure 3, if the studies that feed it finished."""
    from bridge_numerics.figures.style import png_and_pdf, save_data
    from bridge_numerics.paper.figure3 import draw_figure3

    curves = {key: value for found in studies for key, value in found.curves.items()}
    if all(key in curves for key in _PANELS):
        reaction, flux, hill = (curves[key] for key in _PANELS)
        draw_figure3(reaction, flux, hill, *png_and_pdf(folder, "figure3"))
        save_data(folder / "figure3.npz", {key: curves[key] for key in _PANELS})
    tick()


def draw_errors(folder: Path, tick: Callable[[], None], *studies: Findings) -> None:
    """Draw the error curves of those systems whose studies finished."""
    from bridge_numerics.paper.summary_figures import draw_insets

    if errors := {SYSTEMS[f.system].title: f.curves["error_curves"] for f in studies if f.curves}:
        draw_insets(folder, errors)
    tick()


def report_of(findings: Mapping[str, Findings], seed: int) -> dict[str, Any]:
    """What report.json holds."""
    from bridge_numerics.runs.data import library_versions

    checks = [
        {"system": f.system, "noise": check.noise} | check.as_dict()
        for f in findings.values()
        for check in f.checks
    ]
    return {
        "passed": all(check["passed"] for check in checks),
        "seed": seed,
        "versions": library_versions(),
        "checks": checks,
        "apic": {name: found.measured for name, found in findings.items() if found.measured},
        "physics_on": {name: f.resolution for name, f in findings.items() if f.resolution},
        "warnings": {name: found.warnings for name, found in findings.items() if found.warnings},
    }


def _study_pde(name: str, folder: Path, tick: Callable[[], None]) -> Findings:
    from bridge_numerics.paper.pde_study import study_pde
    from bridge_theory import derive
    from bridge_theory.files import write_text

    write_text(folder / "derivations" / f"{name}.tex", derive(name).latex())
    return study_pde(name, folder / "figures", tick)


def _derive(folder: Path, tick: Callable[[], None]) -> None:
    from bridge_theory.paper import write_derivations

    write_derivations(folder)
    tick()
