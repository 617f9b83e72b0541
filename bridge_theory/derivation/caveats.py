"""What each equation of an optimality system takes for granted, and why one may be missing."""

from typing import TYPE_CHECKING

import sympy as sp

if TYPE_CHECKING:
    from bridge_theory.derivation.system import OptimalitySystem

_AT_THE_OPTIMUM = (
    *("control", "hamiltonian", "wall_hamiltonian", "state", "costate", "boundary", "hjb"),
    *("auxiliary_state", "auxiliary_costate"),
)


def assumption(system: "OptimalitySystem", name: str) -> str:
    """What the equation `name` needs beyond the model itself, in words."""
    needs = [system.varied_walls.assumption(name), system.solves.assumption(name)]
    if name in ("costate", "adjoint"):
        needs.append(system.measure.assumption(system.form.rates))
        if system.given_physics:
            needs.append("v and R are given fields")
    elif name == "transversality":
        if system.exact:
            needs.append("each nu is the multiplier that makes the path meet its exact target")
        if system.final_wall_terms:
            needs.append(
                "the terminal cost also leaves a term on the walls, which the document shows"
            )
    elif name == "terminal" and system.exact:
        needs.append("the target leaves that entry free; transversality has the others")
    elif name == "terminal":
        needs.append("terminal_cost is the whole penalty at the end")
    elif name == "control" and system.laws.are_implicit:
        needs.append("the laws hold the inputs themselves, and must be solved together")
    elif name == "hamiltonian" and system.wall_hamiltonian:
        needs.append("H also has the terms of wall_hamiltonian")
    elif name == "wall_costate":
        needs.append(
            "at t = T it is the terminal cost's term on that wall, which is zero unless "
            "that cost holds derivatives; an exact target leaves it free"
        )
    if system.is_general:
        needs += _general_assumptions(system, name)
    needs += [f"{x.lhs} = {x.rhs}" for x in system.conditions(name) if isinstance(x, sp.Eq)]
    return "; ".join(filter(None, needs))


def conditions(system: "OptimalitySystem", name: str) -> list[sp.Basic]:
    """The relations between the weights that a result needs, or those that the laws need."""
    if name in _AT_THE_OPTIMUM:
        return system.laws.conditions
    if name == "effective_potential" and not isinstance(system.flow, str):
        return list(system.flow.conditions)
    return system.value.conditions if name == "cole_hopf" else []


def omission(system: "OptimalitySystem", name: str) -> str:
    """Why there is no effective potential, no wall condition or no linear equation."""
    if name == "effective_potential" and isinstance(system.flow, str):
        return system.flow
    if name == "boundary" and system.varied_walls.failure:
        return system.varied_walls.failure
    if name == "control" and system.laws.free:
        return "no closed form was shown to minimise the Hamiltonian"
    if reason := system.solves.omission(name):
        return reason
    has_noise = system.noisy or system.leaves_out_noise
    return system.value.obstacle if name == "cole_hopf" and has_noise else ""


def _general_assumptions(system: "OptimalitySystem", name: str) -> list[str]:
    needs, controls = [], system.form.controls
    free = ", ".join(each.name for each in system.laws.free if not each.static)
    if name in _AT_THE_OPTIMUM and name != "control" and free:
        needs.append(f"the inputs that have no law ({free}) are at their optimal values")
    is_local = any(x.kind == "path" and not x.is_single for x in system.form.constraints)
    if name in ("boundary", "adjoint_boundary") and is_local:
        needs.append("no multiplier of a path constraint is concentrated on a wall")
    if name == "gradient":
        if any(each.static for each in controls):
            needs.append("for a static input it is the integrand of static_condition")
        if any(each.sparsity != 0 for each in controls):
            needs.append("no sparse input is zero")
        if system.form.constraints:
            needs.append("the cost has the constraints adjoined, at fixed multipliers")
    if name == "hjb":
        needs += system.value.held_fixed
        if system.leaves_out_noise:
            needs.append("there is no noise")
    return needs
