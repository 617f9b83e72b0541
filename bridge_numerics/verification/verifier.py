"""`verify`: one verb for any problem and any solver's output."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from bridge_numerics.io import Reading, Trajectory, read_trajectories, read_trajectory, stored_seed
from bridge_numerics.io.grids import resampled
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem import Problem, load_problem
from bridge_numerics.problem.faithful import require_faithful
from bridge_numerics.runtime import with_runtime
from bridge_numerics.verification.arrays import largest, span_of
from bridge_numerics.verification.reference.solving.continuum import has_formulas
from bridge_numerics.verification.reference.solving.search import MinimaCache, find
from bridge_numerics.verification.subject.subject import subject_of
from bridge_numerics.verification.verdict.judgement import Judgement
from bridge_numerics.verification.verdict.judging import judge
from bridge_numerics.verification.verdict.order import observed_order
from bridge_numerics.verification.verdict.report import Verification
from bridge_theory.errors import InputError

SMALLEST_RTOL = 1e-8


@with_runtime
def verify(
    problem: Problem | str | PathLike[str] | Mapping[str, Any],
    *trajectories: Any,
    rtol: float = 1e-2,
    rename: Mapping[str, str] | None = None,
    ignore: Sequence[str] = (),
    grid: str | None = None,
    progress: bool = False,
) -> Verification:
    """Judge trajectories of `problem` that were made by any solver.

    Each is a file, a pair (t, state), or a mapping or object with `t`, `state` and optionally
    `control` and `costate`. One passes if no value is further from a local optimum, in
    continuous time, than `rtol` times that optimum's span. Several also give the order of
    convergence.

    `rename` maps names in the files to the problem's, and `ignore` lists arrays to leave out.
    `grid` says where a field lies if a file has no coordinates, such as "fft" or "nodes".
    """
    rtol = checked_rtol(rtol)
    if not trajectories:
        raise InputError("verify: has nothing to judge. Give one or more trajectories.")
    if not isinstance(problem, Problem):
        problem = load_problem(problem, seed=stored_seed(trajectories[0]))
    require_faithful(problem)
    reading = Reading(rename or {}, [ignore] if isinstance(ignore, str) else ignore, grid)
    loaded = read_trajectories(problem, trajectories, reading)
    several = len(loaded) > 1
    cells = [_cell_size(each) for each in loaded if problem.on_grid]
    if problem.on_grid and len(loaded) == len(trajectories):
        for index, (source, each) in enumerate(zip(trajectories, loaded, strict=True)):
            if (own := _on_its_resolution(each, several, rtol)) is not problem:
                loaded[index] = read_trajectory(own, source, reading, each.name)
    cache, regridded = MinimaCache(), len(set(cells)) > 1
    study = regridded or len({len(trajectory.t) for trajectory in loaded}) > 1
    judgements: list[Judgement] = []
    measured: list[Judgement] = []
    with Monitor(progress).bar("verifying", len(loaded)) as bar, np.errstate(all="ignore"):
        for trajectory in loaded:
            subject = subject_of(trajectory)
            finding = find(subject, rtol, cache, study, regridded)
            judgements.append(judge(subject, finding, rtol))
            measured.append(judgements[-1])
            if regridded and finding.continuum is not None:
                measured[-1] = judge(subject, replace(finding, reference=finding.continuum), rtol)
            bar.update()
    order = observed_order(measured, cells or None) if several else None
    return Verification(problem, rtol, tuple(judgements), order)


def checked_rtol(rtol: Any) -> float:
    """`rtol` as a float, if it can be a tolerance."""
    if isinstance(rtol, bool) or not isinstance(rtol, Real) or not SMALLEST_RTOL <= float(rtol) < 1:
        raise InputError(
            f"rtol: {rtol!r} is out of range. "
            f"Give a share of the span, from {SMALLEST_RTOL:g} to under 1."
        )
    return float(rtol)


def _cell_size(trajectory: Trajectory) -> float:
    domain = trajectory.problem.domain
    assert domain is not None
    return max(round(float(np.diff(x).mean()), 12) for x in trajectory.points or domain.axes())


def _on_its_resolution(trajectory: Trajectory, study: bool, rtol: float) -> Problem:
    """A run gets a grid of its own in a study, or if it shows detail that the problem's cannot."""
    problem, points = trajectory.problem, trajectory.points
    domain, shape = problem.domain, [len(x) for x in points]
    if not points or domain is None or tuple(shape) == domain.shape or not has_formulas(problem):
        return problem
    centred = trajectory.on_centres(trajectory.state)
    lost = largest(resampled(centred, domain.axes(), points, domain)[0] - trajectory.state)
    finer = np.prod(shape) > 1.2 * np.prod(domain.shape) and lost > rtol / 5 * span_of(centred)
    return problem.replace({"domain.shape": shape}) if study or finer else problem
