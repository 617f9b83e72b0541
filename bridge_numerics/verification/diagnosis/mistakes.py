"""The names of mistakes, and the causes that are tried in order to find them.

A cause frees one or two factors in the derived equations. On a term of the model, a factor changes
both of Hamilton's equations consistently. On a term of one equation, it is a mistake there alone.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

IGNORED, FROZEN, SIGN = "physics ignored", "costate frozen", "adjoint sign"
TRANSPOSE, GAMMA, TWO = "Jacobian not transposed", "wrong gamma", "factor of two"
REVERSED, PARAMETER, TERMINAL = "time reversed", "wrong parameter", "wrong terminal weight"
WEIGHT, BOUND, KERNEL = "wrong input weight", "wrong bound", "kernel not flipped"
UNCONVERGED, SCALE, EXACT = "unconverged", "wrong scale", "soft target made exact"
SADDLE, COARSE, START = "saddle", "steps too long", "wrong initial state"
MASS, MEAN, LAG = "mass matrix", "mean for a sum", "lagged index"
WALL, ADJOINT_WALL = "wrong wall condition", "adjoint wall condition"
UNREVERSED, GEOMETRY = "state not reversed", "wrong geometry"
COMPONENTS, CONVENTION = "components rearranged", "costate convention"
IN_MODEL = "wrong term in the model"
IN_COSTATE = "wrong term in the costate equation"
IN_STATE = "wrong term in the state equation"
CLIPPED = "bounds ignored: the control is optimal for no bounds, and was clipped only afterwards"
# The causes whose factor multiplies a gain, and so divides the stated weight.
INVERSE = (GAMMA, WEIGHT)

# Factors that are no symbols: on −Jᵀp, on its transposition, and on ∇Ψ.
ADJOINT, TRANSPOSED, END = "the adjoint", "the transposition", "the end"
Factors = Mapping[str, Any]

_VERBS = {
    0: "is missing from",
    -1: "has the wrong sign in",
    2: "is doubled in",
    0.5: "is halved in",
}
# A fitted factor this near to one of those is tried at that value.
_NEAR_ROUND = 0.1
# A factor this near to 1 would be printed as 1.
_NO_CHANGE = 5e-3


class Mistake(NamedTuple):
    """A kind of mistake, and what in the data shows it."""

    name: str
    evidence: str


class Slip(NamedTuple):
    """A change that no constant factor makes. `kind` says how the `terms` of `equation` change."""

    kind: str
    equation: str = ""
    terms: tuple[str, ...] = ()
    operands: tuple[str, ...] = ()
    steps: int = 0


class Cause(NamedTuple):
    """Each of `groups` lists factors that share one free value, unless that is `fixed`.

    `what` names them for the user. For parameters, `stated` holds the problem's values. A cause is
    `summed` if it multiplies a sum over bodies or an integral over the domain.
    """

    name: str
    what: str
    groups: tuple[tuple[str, ...], ...]
    stated: tuple[float, ...] = ()
    fixed: float | None = None
    evidence: str = ""
    summed: bool = False
    slip: Slip | None = None

    @property
    def start(self) -> tuple[float, ...]:
        """The values from which a fit starts."""
        return (1.0 if self.fixed is None else self.fixed,) * len(self.groups)

    @property
    def has_one_free_value(self) -> bool:
        """Whether a single number is fitted."""
        return self.fixed is None and len(self.groups) == 1

    def factors(self, values: Iterable[float]) -> Factors:
        """Every factor that differs from 1. That on a weight γ multiplies the gain 1/γ."""
        return {name: x for group, x in zip(self.groups, values, strict=True) for name in group}

    def admits(self, values: Iterable[float]) -> bool:
        """Whether a person might have typed `values`. Nobody types a negative weight.

        A factor that is all but 1 is no mistake.
        """
        values = list(values)
        if self.fixed is None and all(abs(x - 1) < _NO_CHANGE for x in values):
            return False
        is_weight = self.name in (*INVERSE, TERMINAL)
        return not is_weight or all(x > 0 or (x == 0 and self.name == TERMINAL) for x in values)

    def value(self, factor: float, stated: float) -> float:
        """The value of a parameter under a `factor`."""
        return stated / factor if self.name in INVERSE else scaled(factor, stated)

    def round_values(self, factor: float) -> list[float]:
        """Factors near `factor` that a person might have typed, the likeliest last."""
        stated, found = self.stated[0] if self.stated else 1.0, []
        if stated and factor and (own := self.value(factor, stated)):
            ratio = float(f"{own:.2g}") / own
            found.append(factor / ratio if self.name in INVERSE else factor * ratio)
        usual = (float(x) for x in _VERBS if abs(x - factor) < _NEAR_ROUND)
        return [x for x in (*found, *usual) if self.admits([x])]

    def mistake(self, values: Sequence[float], of_a_path: bool = True) -> Mistake:
        """The cause in words, with its fitted `values`, as found in a path or in a function."""
        optimal = "the path is the optimum for" if of_a_path else "it is the costate equation for"
        obeys = f"{'the path obeys' if of_a_path else 'it is'} the costate equation with"
        if self.evidence:
            return Mistake(self.name, self.evidence.format(optimal=optimal, obeys=obeys))
        if self.stated:
            return Mistake(self.name, f"{optimal} {self.assignments(values)}")
        (value,) = values
        verb = _VERBS.get(round(value, 9), f"is multiplied by {value:.3g} in")
        return Mistake(self.name, f"{self.what} {verb} {self.place}")

    def assignments(self, values: Sequence[float]) -> str:
        """The parameters' fitted values, beside the stated ones."""
        rows = zip(self.what.split(", "), values, self.stated, strict=True)
        return " and ".join(
            f"`{name}` = {self.value(x, own) + 0:.3g}, not {own:g}" for name, x, own in rows
        )

    @property
    def subject(self) -> str:
        """What the factor multiplies."""
        if self.name in INVERSE:
            return f"the gain 1/`{self.what}`"
        return f"`{self.what}`" if self.stated else self.what

    @property
    def place(self) -> str:
        """Where that stands."""
        if self.stated:
            return "the control law" if self.name in INVERSE else "the model"
        if self.name in (WALL, ADJOINT_WALL):
            return f"the {'' if self.name == WALL else 'adjoint '}boundary condition"
        return self.name.removeprefix("wrong term in ")


NO_CAUSE = Cause("", "", (), fixed=1.0)


def scaled(factor: Any, stated: Any) -> Any:
    """A parameter under a factor. One that is stated as 0 is shifted instead."""
    return factor * stated if stated != 0 else factor - 1
