"""Auxiliary fields in a program: each function that needs them solves for them first.

Their equations, and those of their multipliers, become two functions that vanish at the solution.
Both are affine, so the program's `solve_linear` finds their matrices by probing.
"""

import sympy as sp

from bridge_theory.calculus.balance import order_along
from bridge_theory.derivation.walls import WeakForm
from bridge_theory.errors import InputError
from bridge_theory.models.symbols import name_of
from bridge_theory.programs.routines import word

AUXILIARY, MULTIPLIERS = word("auxiliary"), word("multipliers")
# For each array: the derivation's equation, the function that vanishes, and the one that solves it.
EQUATIONS = {
    AUXILIARY: ("auxiliary", "auxiliary_defect", "auxiliary_fields"),
    MULTIPLIERS: ("auxiliary_adjoint", "multiplier_defect", "auxiliary_multipliers"),
}


class AuxiliaryLayout:
    """The `unknowns` in each of the two arrays, and the `places` of all by name.

    `solutions` has the call that gives an array, once its function has been written.
    """

    def __init__(self, weak: WeakForm) -> None:
        _require_solvable(weak)
        self.unknowns = {
            AUXILIARY: weak.model.auxiliary_fields,
            MULTIPLIERS: weak.physics.measure.multipliers,
        }
        self.places = {
            name_of(unknown): (array, index)
            for array, unknowns in self.unknowns.items()
            for index, unknown in enumerate(unknowns)
        }
        self.solutions: dict[sp.Symbol, sp.Expr] = {}


def _require_solvable(weak: WeakForm) -> None:
    equations = sp.Tuple(*(each.equation for each in weak.physics.auxiliary))
    for each in weak.physics.auxiliary:
        name = name_of(each.field)
        if each.final_multiplier is not None:
            raise InputError(
                f"--code: the terminal cost depends on the auxiliary field {name}, which needs an "
                "adjoint solve of its own. Take the equations from --json."
            )
        for side in weak.sides:
            if order_along(equations, each.field, side.face.x) < 2:
                raise InputError(
                    f"--code: no equation differentiates the auxiliary field {name} twice along "
                    f"{side.face.x}, and the program's central differences cannot solve for it "
                    "between walls. Make that axis periodic, or take the equations from --json."
                )
