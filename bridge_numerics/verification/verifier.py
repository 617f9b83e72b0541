"""`verify`: one verb for any problem and any solver's output."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from bridge_numerics.monitor import Monitor
from bridge_numerics.precision import in_float64
from bridge_numerics.problem import Problem, load_problem
from bridge_numerics.verification.archives import stored_seed
from bridge_numerics.verification.continuum import has_formulas
from bridge_numerics.verification.judgement import Judgement
from bridge_numerics.verification.judging import judge
from bridge_numerics.verification.order import observed_order
from bridge_numerics.verification.report import Verification
from bridge_numerics.verification.search import MinimaCache, find, subject_of
from bridge_numerics.verification.sources import gather
from bridge_numerics.verification.trajectory import conform
from bridge_theory.errors import InputError

SMALLEST_RTOL = 1e-8


@in_float64
def verify(
    problem: Problem | str | PathLike[str] | Mapping[str, Any],
    *trajectories: Any,
    rtol: float = 1e-2,
    progress: bool = False,
) -> Verification:
    """Judge trajectories of `problem` that were made by any solver.

    Each is a file, a pair (t, state), or a mapping or object with `t`, `state` and optionally
    `control` and `costate`. One passes if no value is further from a local optimum, in
    continuous time, than `rtol` times that optimum's span. Several also give the order of
    convergence.
    """
    rtol = checked_rtol(rtol)
    if not trajectories:
        raise InputError("verify: has nothing to judge. Give one or more trajectories.")
    if not isinstance(problem, Problem):
        problem = load_problem(problem, seed=stored_seed(trajectories[0]))
    several, loaded = len(trajectories) > 1, []
    for number, source in enumerate(trajectories, 1):
        name, arrays = gather(problem, source, f"trajectory {number}" if several else "trajectory")
        own = _on_its_grid(problem, arrays) if several else problem
        loaded.append((own, conform(own, name, arrays)))
    cells = [float(own.domain.spacing.max()) for own, _ in loaded if own.on_grid and own.domain]
    cache, regridded = MinimaCache(), len(set(cells)) > 1
    study = regridded or len({len(trajectory.t) for _, trajectory in loaded}) > 1
    judgements: list[Judgement] = []
    measured: list[Judgement] = []
    with Monitor(progress).bar("verifying", len(loaded)) as bar, np.errstate(all="ignore"):
        for own, trajectory in loaded:
            subject = subject_of(own, trajectory)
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


def _on_its_grid(problem: Problem, arrays: Mapping[str, np.ndarray]) -> Problem:
    """In a study of convergence, a run with time first may have a grid of its own."""
    if not problem.on_grid:
        return problem
    state, known = arrays["state"], problem.initial
    grid = state.shape[-len(problem.model.coordinates) :]
    same = state.size == arrays["t"].size * math.prod(known.shape)
    if same or state.ndim != known.ndim + 1 or len(state) != arrays["t"].size:
        return problem
    return problem.replace({"domain.shape": list(grid)}) if has_formulas(problem) else problem
