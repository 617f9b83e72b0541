"""Adopt a model's controls and inputs."""

from collections.abc import Sequence
from typing import Any

import sympy as sp

from bridge_theory.calculus.derivatives import Operator
from bridge_theory.errors import STATE_CONSTRAINT
from bridge_theory.models.adoption import Adoption
from bridge_theory.models.auxiliary_structure import underlying
from bridge_theory.models.declarations import NAMED, listed
from bridge_theory.models.inputs import Input
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, real

NEGATIVE_WEIGHT = "is negative. Make it zero or more, and write any reward in running_cost."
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
                _weight(adopt, each, "weight", variables, state),
                _bounds(adopt, each, variables, state),
                bool(each.uniform),
                _weight(adopt, each, "sparsity", variables, state),
                _weight(adopt, each, "gradient_weight", variables, state),
                bool(each.static),
            )
            for each, variable in zip(given, variables, strict=True)
        )

    adopt.convert("inputs", convert)


def check_inputs(adopt: Adoption, reaction_weights: Sequence[sp.Expr] = ()) -> None:
    """Each input must have an effect, and may stand only where it has a meaning."""
    model = adopt.model
    if not model.inputs:
        return
    rates = [rate for exprs in model.input_rates().values() for rate in exprs]
    terminal = underlying(model, model.terminal_cost or sp.S.Zero)
    weights = underlying(
        model, *(x for a in model.inputs for x in (a.weight, a.sparsity, a.gradient_weight))
    )
    uses = sp.Tuple(*rates, model.running_cost, terminal, *(x.expr for x in model.constraints))
    ends = {x.key: underlying(model, x.expr) for x in model.constraints if x.kind == "final"}
    for each in model.inputs:
        for key, end in (("terminal_cost", terminal), *ends.items()):
            if end.has(each.variable) and not each.static:
                how = "holds" if end[0].has(each.variable) else "has an auxiliary field that holds"
                raise adopt.error(
                    f"{how} the input '{each.name}', whose value at one instant has no effect. "
                    "Move that term to running_cost, or make the input static.",
                    key,
                )
        if weights.has(each.variable):
            raise adopt.error(
                "an input's own cost holds an auxiliary field that depends on "
                f"'{each.name}'. Write that cost in running_cost, under [control].",
                f"inputs.{each.name}",
            )
        if underlying(model, *reaction_weights).has(each.variable):
            raise adopt.error(
                f"holds the input '{each.name}'. Declare the reaction's control as an input too, "
                "and write their joint cost in running_cost.",
                "reaction_weight",
            )
        if not uses.has(each.variable):
            raise adopt.error(
                f"the dynamics do not depend on '{each.name}'. Use it in them, or remove it.",
                f"inputs.{each.name}",
            )


def _weight(
    adopt: Adoption, given: Input, key: str, variables: Sequence[sp.Expr], state: Sequence[sp.Expr]
) -> sp.Expr:
    """The factor `key` of one of the input's own costs."""
    adopt.key = f"inputs.{given.name}.{key}"
    weight = adopt.scalar(getattr(given, key))
    if weight.is_zero:
        return sp.S.Zero
    if weight.is_nonpositive:
        raise adopt.error(NEGATIVE_WEIGHT)
    if key == "gradient_weight" and (given.uniform or not adopt.axes):
        raise adopt.error("only an input that varies over a domain has a gradient. Remove the key.")
    if weight.has(*variables):
        raise adopt.error("holds an input. Write that cost in running_cost, under [control].")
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
        raise adopt.error(f"depend on the state. {STATE_CONSTRAINT}")
    if sp.Tuple(low, high).has(TIME, GAMMA_U, GAMMA_V, *adopt.axes, *variables):
        raise adopt.error(f"must be numbers, or formulas in the parameters. {STATE_CONSTRAINT}")
    if (low - high).is_extended_nonnegative:
        raise adopt.error("leave no room. Put the lower bound first, below the upper one.")
    return low, high
