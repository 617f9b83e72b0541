"""Make the checks of a run. docs/accuracy.md gives the reason for each tolerance."""

from dataclasses import dataclass

import numpy as np

from bridge_numerics.check import Check
from bridge_numerics.evidence import findings
from bridge_numerics.evidence.dynamics import Dynamics, Residual
from bridge_numerics.evidence.findings import Evidence
from bridge_numerics.evidence.refinement import linear_at
from bridge_numerics.evidence.replay import Floors, Replay, Sample, sample_size


@dataclass(frozen=True)
class Tolerances:
    """What each check allows. Each is a fraction: of a variable's range, or of the cost's size."""

    path: float
    cost: float
    costate: float
    control: float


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

    def on_all_steps(values: np.ndarray) -> np.ndarray:
        spread = np.zeros(len(midpoint))
        spread[sample.steps] = values
        return spread

    errors = (0 if claimed is None else claimed - midpoint) - on_all_steps(replay.step_costs)
    replayed = midpoint.sum() + replay.step_costs.sum() + replay.terminal
    # The cost of the displacement is laid to the steps in proportion to their misses.
    displacement = abs(replay.displacement_cost())
    blame = np.abs(errors[sample.steps]) + displacement * path.by_step / (path.by_step.sum() or 1)
    difference = (abs(replayed - cost) + displacement) / replay.cost_size
    residuals = {
        findings.REPLAYED_PATH: path,
        findings.REPLAYED_COST: Residual(difference, blame / replay.cost_size),
        **dynamics.optimality(replay),
    }
    allowed = {
        findings.REPLAYED_PATH: tolerances.path,
        findings.REPLAYED_COST: tolerances.cost,
        findings.COSTATE_EQUATION: tolerances.costate,
        findings.CONTROL_LAW: tolerances.control,
    }
    running = float(replay.durations @ replay.midway.running)
    return Evidence(
        tuple(
            Check(name, float(each.value), float(allowed[name] + each.allowance))
            for name, each in residuals.items()
        ),
        dynamics.times,
        np.array([on_all_steps(each.by_step) for each in residuals.values()]),
        errors,
        {
            "control": cost - running - replay.terminal,
            "running": running,
            "terminal": replay.terminal,
        },
        replay.states_at,
    )
