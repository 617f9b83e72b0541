"""What a check is given, and what it reports."""

import enum
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from bridge_theory.models import Model, StatedProblem


@dataclass(frozen=True)
class Claim:
    """One result that a derivation is about to give, with an entry for each of `unknowns`.

    `compact` keeps operators and labels, as the LaTeX does. `write_out` turns an entry into the
    plain SymPy of the JSON output, and raises `InputError` if that is too long. `shown` holds the
    same entries as the document displays them, where that differs. The result is claimed only
    where all its `conditions` hold.
    """

    name: str
    unknowns: Sequence[str]
    compact: Sequence[sp.Expr]
    write_out: Callable[[sp.Expr], sp.Expr]
    conditions: Sequence[sp.Basic] = ()
    shown: Sequence[sp.Expr] = ()

    @cached_property
    def explicit(self) -> list[sp.Expr]:
        """The entries in plain SymPy. A vector is a `Tuple`."""
        return [self.write_out(entry) for entry in self.compact]


@dataclass(frozen=True, eq=False)
class Subject:
    """A problem as the user stated it, and all that is claimed of it, by name.

    `controls` holds the symbol or function for each free control, and a `Tuple` of them for a
    flux. With `given_physics`, the costate equation is claimed only for v and R held fixed.
    The `typed_model` differs from `model` if it has auxiliary fields where that has formulas.
    """

    model: Model
    stated: StatedProblem | None
    claims: Mapping[str, Claim]
    given_physics: bool = False
    controls: Sequence[sp.Expr] = ()
    typed_model: Model | None = None


class Outcome(enum.Enum):
    """How a check ended."""

    PASSED = "passed"
    FAILED = "failed"
    NOT_CHECKED = "not checked"


@dataclass(frozen=True)
class Finding:
    """The relative defect of the result `name`, measured by `method`, and the most that it may be.

    `method` is a few plain words, for the document's table. `reason` says what was wrong, or why
    nothing could be measured, in which case `value` is None.
    """

    name: str
    method: str
    value: float | None
    tolerance: float = 0.0
    reason: str = ""

    @classmethod
    def not_checked(cls, name: str, reason: str) -> "Finding":
        """The finding for a result that no check could decide."""
        return cls(name, "", None, reason=reason)

    @property
    def outcome(self) -> Outcome:
        """Whether the defect is within tolerance. NaN never is."""
        if self.value is None:
            return Outcome.NOT_CHECKED
        within = math.isfinite(self.value) and self.value <= self.tolerance
        return Outcome.PASSED if within else Outcome.FAILED


Check = Callable[[Subject], Finding]
