"""Solve by the Newton loop alone, whichever route `solve` would take, and without its checks."""

from bridge_numerics.discretise.build import task_of
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.bridging import bridge_run, doubts, meshed_bridge
from bridge_numerics.runs.substeps import without_substeps
from bridge_numerics.runtime import with_runtime


@with_runtime
def with_warnings(problem, monitor=None):
    """The run, and what it would warn of."""
    task, bridge, shown = meshed_bridge(problem, task_of(problem), monitor or Monitor())
    run = bridge_run(problem, task, bridge)
    said = doubts(problem, task, bridge, run)
    return (run if shown is None else without_substeps(run, shown)), said


def by_newton(problem, monitor=None):
    return with_warnings(problem, monitor)[0]
