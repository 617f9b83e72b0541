"""Checks of the optimality system, against numerical variations of the stated problem."""

from functools import lru_cache, partial

from bridge_theory.checking.claims import Check, Finding, Subject
from bridge_theory.checking.optimality import (
    auxiliary,
    boundary,
    constraints,
    hamilton,
    horizon,
    inputs,
    minimum,
    paths,
    value,
    variations,
)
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
    "stationarity": inputs.check_stationarity,
    "static_condition": inputs.check_static_condition,
    "input_boundary": inputs.check_input_conditions,
    "switching_function": inputs.check_switching_function,
    "bang_bang": minimum.check_laws,
    "singular_order": inputs.check_singular_order,
    "singular_arc": inputs.check_singular_arc,
    "singular_control": inputs.check_singular_control,
    "legendre_clebsch": inputs.check_legendre_clebsch,
    "complementarity": constraints.check_complementarity,
    "constraint_order": constraints.check_constraint_order,
    "boundary_arc": constraints.check_boundary_arc,
    "costate_jump": constraints.check_costate_jump,
    "hamiltonian_jump": constraints.check_hamiltonian_jump,
    "initial_costate": horizon.check_initial_costate,
    "horizon_condition": horizon.check_horizon_condition,
    "geometric_action": horizon.check_geometric_action,
    "acceleration": paths.check_acceleration,
    "effective_potential": paths.check_effective_potential,
    "interpolant": paths.check_interpolant,
    "sensitivity": variations.check_sensitivity,
    "initial_sensitivity": variations.check_end_sensitivity,
    "final_sensitivity": variations.check_end_sensitivity,
    "jacobi": variations.check_jacobi,
    "riccati": variations.check_riccati,
    **auxiliary.CHECKS,
}


@lru_cache(maxsize=1)
def _examination(subject: Subject) -> Examination:
    """The checks of one derivation come in a row, and share their work."""
    return Examination(subject, _CHECKS)


def _check(name: str, subject: Subject) -> Finding:
    return _examination(subject).finding(name)


CHECKS: dict[str, Check] = {name: partial(_check, name) for name in _CHECKS}
