"""The numerical layer: steer a model to its target, and check the result against theory.

Names are imported on first use, so that the command line starts without JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bridge_numerics.apic.control import ControlEstimate as ControlEstimate
    from bridge_numerics.apic.control import apic_control as apic_control
    from bridge_numerics.errors import SolveError as SolveError
    from bridge_numerics.errors import SolveWarning as SolveWarning
    from bridge_numerics.errors import UnusedKeyWarning as UnusedKeyWarning
    from bridge_numerics.feedback.law import Controller as Controller
    from bridge_numerics.path_geometry.solving import plot_geometry as plot_geometry
    from bridge_numerics.problem import Problem as Problem
    from bridge_numerics.problem import load_problem as load_problem
    from bridge_numerics.run import Run as Run
    from bridge_numerics.run import load_run as load_run
    from bridge_numerics.simulation import simulate as simulate
    from bridge_numerics.solving import solve as solve
    from bridge_numerics.sweeping.result import Sweep as Sweep
    from bridge_numerics.sweeping.sweeper import sweep as sweep
    from bridge_numerics.verification.verdict.report import Verification as Verification
    from bridge_numerics.verification.verifier import verify as verify
    from bridge_theory.errors import InputError as InputError

# A public name must differ from every submodule's, or importing that submodule would replace it.
_HOMES = {
    "ControlEstimate": "bridge_numerics.apic.control",
    "Controller": "bridge_numerics.feedback.law",
    "InputError": "bridge_theory.errors",
    "Problem": "bridge_numerics.problem",
    "Run": "bridge_numerics.run",
    "SolveError": "bridge_numerics.errors",
    "SolveWarning": "bridge_numerics.errors",
    "Sweep": "bridge_numerics.sweeping.result",
    "UnusedKeyWarning": "bridge_numerics.errors",
    "Verification": "bridge_numerics.verification.verdict.report",
    "apic_control": "bridge_numerics.apic.control",
    "load_problem": "bridge_numerics.problem",
    "load_run": "bridge_numerics.run",
    "plot_geometry": "bridge_numerics.path_geometry.solving",
    "simulate": "bridge_numerics.simulation",
    "solve": "bridge_numerics.solving",
    "sweep": "bridge_numerics.sweeping.sweeper",
    "verify": "bridge_numerics.verification.verifier",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
