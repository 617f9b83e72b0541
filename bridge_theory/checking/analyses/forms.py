"""A result is checked as the document has it. The JSON's plain form must have the same value."""

import contextlib

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.checking.analyses.formulas import precisely
from bridge_theory.checking.analyses.trials import relative
from bridge_theory.checking.analyses.values import Parameters, candidates, names_in
from bridge_theory.checking.claims import Claim, Finding, Outcome
from bridge_theory.checking.reference import UndecidedError
from bridge_theory.errors import InputError

# An integral is taken to 1e-11 of its modulus, and may cancel against other terms.
_TOLERANCE = 1e-6


def with_plain_form(found: Finding, claim: Claim, parameters: Parameters) -> Finding:
    """`found`, or a failure if a formula in numbers changes its value when it is written out."""
    if found.outcome is not Outcome.PASSED or sp.Tuple(*claim.compact).has(AppliedUndef):
        return found
    with contextlib.suppress(InputError, UndecidedError):
        changed = [(x, y) for x, y in zip(claim.compact, claim.explicit, strict=True) if x != y]
        for forms in changed:
            centres = dict.fromkeys(names_in(forms), 1.0) | parameters.stated
            values = {name: candidates(name, centre)[1] for name, centre in centres.items()}
            compact, plain = precisely(forms, values)
            if (defect := relative(compact - plain, abs(compact) + abs(plain))) > _TOLERANCE:
                reason = "its plain form has another value than the printed one"
                return Finding(found.name, found.method, defect, _TOLERANCE, reason)
    return found
