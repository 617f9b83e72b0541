"""Adopt a model's controls, and refuse those that make its problem other than control-affine."""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from bridge_theory.calculus.derivatives import Operator
from bridge_theory.errors import STATE_CONSTRAINT, ZERO_WEIGHT
from bridge_theory.models.adoption import NAMED, Adoption, listed
from bridge_theory.models.inputs import Input, is_affine
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, real

DEFAULT_CHANNELS = ("default",)  # Every built-in channel, or none if the model has inputs.


def adopt_controls(adopt: Adoption, available: tuple[str, ...]) -> tuple[str, ...]:
    """Convert the model's `controls`, after its inputs."""
    inputs = adopt.model.inputs
    default = () if inputs else available
    found = adopt.convert(
        "controls", lambda value: default if value is DEFAULT_CHANNELS else adopt.channels(value)
    )
    if not found and not inputs:
        raise adopt.error('is empty. List "flux", "reaction" or both, or declare an input.')
    return found


def adopt_inputs(adopt: Adoption, state: Sequence[sp.Expr]) -> None:
    """Declare and convert the model's `inputs`. A bare symbol stands for an input of weight 1."""

    def convert(value: Any) -> tuple[Input, ...]:
        given = [each if isinstance(each, Input) else Input(each) for each in listed(value)]
        if not all(isinstance(each.variable, NAMED) for each in given):
            raise adopt.error("must list inputs, such as Input(sympy.Symbol('a'), weight=2).")
        variables = [
            adopt.function(each.name, () if each.uniform else adopt.axes)
            if adopt.axes
            else adopt.declare(each.name, real(each.name))
            for each in given
        ]
        return tuple(
            Input(
                variable,
                _weight(adopt, each, variables, state),
                _bounds(adopt, each, variables, state),
                bool(each.uniform),
            )
            for each, variable in zip(given, variables, strict=True)
        )

    adopt.convert("inputs", convert)


def check_inputs(
    adopt: Adoption, rates: Mapping[str, Sequence[sp.Expr]], weights: Sequence[sp.Expr] = ()
) -> None:
    """Each input must act, linearly, through the `rates` that the model's attributes give."""
    model = adopt.model
    variables = [each.variable for each in model.inputs]
    costs: dict[str, Sequence[sp.Expr]] = {
        key: [getattr(model, key) or 0] for key in ("running_cost", "terminal_cost")
    }
    for each in model.inputs:
        for key, exprs in (costs | {"reaction_weight": weights}).items():
            if sp.Tuple(*exprs).has(each.variable):
                raise adopt.error(
                    f"holds the input '{each.name}'. A cost of an input other than "
                    f"weight*{each.name}**2/2 is out of scope. Set its weight, which may depend on "
                    f"the state. To penalise its distance from a value c, write c + {each.name} in "
                    "the dynamics.",
                    key,
                )
    for key, exprs in rates.items():
        if not is_affine(exprs, variables):
            held = [each for each in model.inputs if sp.Tuple(*exprs).has(each.variable)]
            name = next((x for x in held if not is_affine(exprs, [x.variable])), held[0]).name
            raise adopt.error(
                f"the input '{name}' enters the dynamics nonlinearly, which is out of scope. Take "
                f"the whole nonlinear term as the input, with bounds for its range, or make {name} "
                "part of the state and take its rate of change as the input.",
                key,
            )
    for each in model.inputs:
        if not any(sp.Tuple(*exprs).has(each.variable) for exprs in rates.values()):
            raise adopt.error(
                f"the dynamics do not depend on '{each.name}'. Use it in them, or remove it.",
                f"inputs.{each.name}",
            )


def _weight(
    adopt: Adoption, given: Input, variables: Sequence[sp.Expr], state: Sequence[sp.Expr]
) -> sp.Expr:
    adopt.key = f"inputs.{given.name}.weight"
    weight = adopt.scalar(given.weight)
    if weight.is_nonpositive:
        raise adopt.error(ZERO_WEIGHT)
    if weight.has(*variables):
        raise adopt.error(
            "holds an input. A cost that is not quadratic is out of scope. Remove it."
        )
    if weight.has(Operator):
        raise adopt.error("holds an operator. Write a formula in t, the place and the state.")
    several = bool(adopt.axes) or "N" in adopt.aliases
    if given.uniform and several and weight.has(*state, *adopt.axes):
        raise adopt.error(
            "a uniform input has one cost, so its weight cannot vary with the place or the state. "
            "Write it in t and the parameters."
        )
    return weight


def _bounds(
    adopt: Adoption, given: Input, variables: Sequence[sp.Expr], state: Sequence[sp.Expr]
) -> tuple[sp.Expr, sp.Expr]:
    adopt.key = f"inputs.{given.name}.bounds"
    if len(ends := listed(given.bounds)) != 2:
        raise adopt.error("must be (low, high). Either may be infinite, or None.")
    low, high = (
        infinity if end is None or end == infinity else adopt.scalar(end)
        for end, infinity in zip(ends, (-sp.oo, sp.oo), strict=True)
    )
    if sp.Tuple(low, high).has(*state):
        raise adopt.error(f"depend on the state, and {STATE_CONSTRAINT} Or put that in the gain.")
    if sp.Tuple(low, high).has(TIME, GAMMA_U, GAMMA_V, *adopt.axes, *variables):
        raise adopt.error(
            "must be numbers, or formulas in the parameters. For a limit that varies, put it in "
            "the gain: write limit*a in the dynamics, with a between -1 and 1."
        )
    if (low - high).is_extended_nonnegative:
        raise adopt.error("leave no room. Put the lower bound first, below the upper one.")
    return low, high
