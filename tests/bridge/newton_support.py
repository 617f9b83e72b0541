"""Solve by the Newton loop, whichever route `solve` would take."""

import warnings

from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise.bridging import solve_bridge
from bridge_numerics.runtime import with_runtime


def by_newton(problem, monitor=None):
    return with_runtime(solve_bridge)(problem, monitor or Monitor())


def with_warnings(problem):
    """The run, and what it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = by_newton(problem)
    return run, [str(each.message) for each in caught]
