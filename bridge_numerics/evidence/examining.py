"""Make the checks of a run. docs/solver-settings.md gives the reason for each tolerance."""

from collections.abc import Iterator

import numpy as np

from bridge_numerics.check import Check
from bridge_numerics.evidence import findings
from bridge_numerics.evidence.conditions import Conditions
from bridge_numerics.evidence.dynamics import Dynamics, Residual
from bridge_numerics.evidence.findings import Evidence, Tolerances
from bridge_numerics.evidence.refinement import linear_at
from bridge_numerics.evidence.replay import Floors, Replay, Sample, sample_size


def examine(
    dynamics: Dynamics,
    floors: Floors,
    tolerances: Tolerances,
    claimed: np.ndarray | None = None,
    suspicion: np.ndarray | None = None,
) -> Evidence:
    """Replay the run of `dynamics`, and evaluate its derived equations.

    `claimed` is the cost that the solver gives each step, if it is not the midpoint rule's. With
    each step's `suspicion`, a large run is judged by a sample, and whole only if that fails.
    """
    count = len(dynamics.times) - 1
    size = sample_size(dynamics.work)
    with np.errstate(all="ignore"):
        if suspicion is not None and size < count:
            found = _examined(dynamics, floors, tolerances, claimed, Sample.of(suspicion, size))
            if found.passed:
                return found
        return _examined(dynamics, floors, tolerances, claimed, Sample.whole(count))


def miss_between(times: np.ndarray, dynamics: Dynamics, floors: Floors, accuracy: float) -> float:
    """The replay's misses if the control is known only at `times`, and is linear between them."""
    nodes = dynamics.times
    control = linear_at(times, linear_at(nodes, dynamics.control, times), nodes)
    joined = dynamics.along(nodes, dynamics.state, control, dynamics.costate)
    with np.errstate(all="ignore"):
        return Replay(joined, floors, Sample.whole(len(nodes) - 1), accuracy).path.value


def _examined(
    dynamics: Dynamics,
    floors: Floors,
    tolerances: Tolerances,
    claimed: np.ndarray | None,
    sample: Sample,
) -> Evidence:
    replay, cost = (
        Replay(dynamics, floors, sample, min(tolerances.path, tolerances.cost)),
        dynamics.run.cost,
    )
    midpoint, path = replay.midpoint_costs, replay.path
    errors = (0 if claimed is None else claimed - midpoint) - replay.on_all_steps(replay.step_costs)
    replayed = midpoint.sum() + replay.step_costs.sum() + replay.terminal
    # The cost of the displacement is laid to the steps in proportion to their misses.
    displacement = abs(replay.displacement_cost())
    blame = np.abs(errors[sample.steps]) + displacement * path.by_step / (path.by_step.sum() or 1)
    difference = (abs(replayed - cost) + displacement) / replay.cost_size
    found = [
        (findings.REPLAYED_PATH, path, tolerances.path),
        (findings.REPLAYED_COST, Residual(difference, blame / replay.cost_size), tolerances.cost),
    ]
    if dynamics.problem.features:
        found += Conditions(replay).residuals(tolerances)
    else:
        found += _standard(replay, tolerances)
    # A residual lists every step in order, or else those of the sample.
    rows = [each.by_step for _, each, _ in found]
    return Evidence(
        tuple(Check(name, float(x.value), float(most + x.allowance)) for name, x, most in found),
        dynamics.times,
        np.array([row if len(row) == len(midpoint) else replay.on_all_steps(row) for row in rows]),
        errors,
        _cost_parts(replay, cost),
        replay.states_at,
    )


def _standard(replay: Replay, tolerances: Tolerances) -> Iterator[tuple[str, Residual, float]]:
    """The name, the residual and the tolerance of each further check of a standard problem."""
    allowed = {
        findings.COSTATE_EQUATION: tolerances.costate,
        findings.CONTROL_LAW: tolerances.control,
    }
    for name, residual in replay.dynamics.optimality(replay).items():
        yield name, residual, allowed[name]


def _cost_parts(replay: Replay, cost: float) -> dict[str, float]:
    """The claimed `cost` in parts. What the midpoint rule leaves over goes to the control's.

    In a general problem that part may be zero, so there the two integrals divide it by their sizes.
    """
    effort, running = (float(replay.durations @ each) for each in replay.midway[1:])
    if replay.dynamics.problem.features:
        if not (size := abs(effort) + abs(running)):
            return {"control": 0.0, "running": 0.0, "terminal": cost}
        left = (cost - effort - running - replay.terminal) / size
        effort, running = effort + left * abs(effort), running + left * abs(running)
    else:
        effort = cost - running - replay.terminal
    return {"control": effort, "running": running, "terminal": replay.terminal}
