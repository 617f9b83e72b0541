"""Checks of the optimality system, against numerical variations of the stated problem."""

from functools import lru_cache, partial

from bridge_theory.checking.claims import Check, Finding, Subject
from bridge_theory.checking.optimality import boundary, hamilton, paths, value, variations
from bridge_theory.checking.optimality.examination import Examination

_CHECKS = {
    "dynamics": hamilton.check_rates,
    "state": hamilton.check_rates,
    "adjoint": hamilton.check_costate_rates,
    "costate": hamilton.check_costate_rates,
    "control": hamilton.check_control,
    "gradient": hamilton.check_gradient,
    "terminal": hamilton.check_final_costate,
    "transversality": hamilton.check_final_costate,
    "state_boundary": boundary.check_state_conditions,
    "adjoint_boundary": boundary.check_conditions,
    "boundary": boundary.check_optimal_conditions,
    "wall_costate": boundary.check_wall_costates,
    "hamiltonian": value.check_hamiltonian,
    "wall_hamiltonian": value.check_wall_hamiltonian,
    "hjb": value.check_hjb,
    "cole_hopf": value.check_cole_hopf,
    "acceleration": paths.check_acceleration,
    "effective_potential": paths.check_effective_potential,
    "interpolant": paths.check_interpolant,
    "sensitivity": variations.check_sensitivity,
    "initial_sensitivity": variations.check_end_sensitivity,
    "final_sensitivity": variations.check_end_sensitivity,
    "jacobi": variations.check_jacobi,
    "riccati": variations.check_riccati,
}


@lru_cache(maxsize=1)
def _examination(subject: Subject) -> Examination:
    """The checks of one derivation come in a row, and share their work."""
    return Examination(subject, _CHECKS)


def _check(name: str, subject: Subject) -> Finding:
    return _examination(subject).finding(name)


CHECKS: dict[str, Check] = {name: partial(_check, name) for name in _CHECKS}
