"""The checks of closed forms, series, limits, waves and invariants.

Each compares a result with a small numerical solution of the problem as it was typed, at the stated
values and at drawn ones that meet the result's conditions.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from bridge_theory.checking import reference
from bridge_theory.checking.analyses import (
    invariants,
    limits,
    optimum,
    poles,
    series,
    steering,
    waves,
)
from bridge_theory.checking.analyses.forms import with_plain_form
from bridge_theory.checking.analyses.pontryagin import Pontryagin
from bridge_theory.checking.claims import Check, Claim, Finding, Subject
from bridge_theory.errors import InputError

_CHECKS: dict[str, Callable[[Pontryagin, Claim], Finding]] = {
    "least_cost": optimum.check_least_cost,
    "path": optimum.check_path,
    "costate_path": optimum.check_path,
    "quadrature": optimum.check_quadrature,
    "short_horizon": series.check_short_horizon,
    "long_horizon": limits.check_long_horizon,
    "cost_bound": invariants.check_cost_bound,
    "uniform_state": waves.check_uniform_state,
    "growth_rate": waves.check_growth_rate,
    "frequency": waves.check_frequency,
    "growth_matrix": waves.check_matrix,
    "control_matrix": waves.check_matrix,
    "steering_cost": steering.check_steering_cost,
    "unsteerable": steering.check_unsteerable,
    "riccati_final": poles.check_riccati_final,
}


@lru_cache(maxsize=1)
def _principle(subject: Subject) -> Pontryagin:
    """The checks of one derivation come in a row, and share their work."""
    return Pontryagin(reference.read(subject.model, subject.stated))


def _check(name: str, subject: Subject) -> Finding:
    claim = subject.claims[name]
    try:
        with np.errstate(all="ignore"):
            principle = _principle(subject)
            if name == "conserved":
                found = invariants.check_conserved(principle, claim, subject)
            else:
                found = _CHECKS[name](principle, claim)
            return with_plain_form(found, claim, principle.parameters)
    except (reference.UndecidedError, InputError) as error:
        return Finding.not_checked(name, str(error))
    except (ArithmeticError, RecursionError, TypeError, ValueError) as error:
        return Finding.not_checked(name, f"it could not be evaluated ({type(error).__name__})")


CHECKS: dict[str, Check] = {name: partial(_check, name) for name in (*_CHECKS, "conserved")}
