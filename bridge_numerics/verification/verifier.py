"""`verify`: one verb for any problem and any solver's output."""

from collections.abc import Mapping, Sequence
from numbers import Real
from os import PathLike
from typing import Any

from bridge_numerics.io import Reading, stored_seed
from bridge_numerics.monitor import Monitor, checked_time_limit, until_the_limit
from bridge_numerics.problem import Problem, load_problem
from bridge_numerics.verification.procedure import Procedure
from bridge_numerics.verification.verdict.report import Verification
from bridge_theory.errors import InputError

SMALLEST_RTOL = 1e-8


def verify(
    problem: Problem | str | PathLike[str] | Mapping[str, Any],
    *trajectories: Any,
    rtol: float = 1e-2,
    forward: bool = False,
    time_limit: float | None = None,
    rename: Mapping[str, str] | None = None,
    ignore: Sequence[str] = (),
    grid: str | None = None,
    progress: bool = False,
) -> Verification:
    """Judge trajectories of `problem` that were made by any solver.

    Each is a file, a pair (t, state), or a mapping or object with `t`, `state` and optionally
    `control` and `costate`. One passes if each variable is within `rtol` of a local optimum, as a
    fraction of its own range or of what the control changes in it, whichever is less. Several also
    give the order of convergence. An ensemble of a noisy problem, with its paths first, is judged
    by the laws of the optimally controlled process.

    With `forward`, only the dynamics are judged. After `time_limit` seconds the verdict is
    inconclusive, unless it has been shown by then.

    `rename` maps names in the files to the problem's, and `ignore` lists arrays to leave out.
    `grid` says where a field lies if a file has no coordinates, such as "fft" or "nodes".
    """
    rtol, monitor = checked_rtol(rtol), Monitor(progress, time_limit=checked_time_limit(time_limit))
    if not trajectories:
        raise InputError("verify: has nothing to judge. Give one or more trajectories.")
    if not isinstance(problem, Problem):
        problem = load_problem(problem, seed=stored_seed(trajectories[0]))
    reading = Reading(rename or {}, [ignore] if isinstance(ignore, str) else ignore, grid)
    procedure = Procedure(problem, trajectories, reading, rtol, monitor, forward)
    until_the_limit(procedure.run, monitor)
    return procedure.so_far()


def checked_rtol(rtol: Any) -> float:
    """`rtol` as a float, if it can be a tolerance."""
    if isinstance(rtol, bool) or not isinstance(rtol, Real) or not SMALLEST_RTOL <= float(rtol) < 1:
        raise InputError(
            f"rtol: {rtol!r} is out of range. Give a fraction from {SMALLEST_RTOL:g} to under 1."
        )
    return float(rtol)
