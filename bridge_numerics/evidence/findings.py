"""What the checks of one run found, and where."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bridge_numerics.check import Check

REPLAYED_PATH = "replayed path"
REPLAYED_COST = "replayed cost"
COSTATE_EQUATION = "derived costate equation"
CONTROL_LAW = "derived control law"
AUXILIARY_EQUATIONS = "derived auxiliary equations"
# These are made only on general problems. The first two are followed by a constraint's name.
CONSTRAINT = "constraint"
MULTIPLIER = "multiplier of"
ADMISSIBLE = "bounds and end states"
MINIMUM_PRINCIPLE = "minimum principle"
STATIC_INPUTS = "static inputs"
TRANSVERSALITY = "transversality"
HORIZON = "optimal horizon"

_MEANINGS = {
    REPLAYED_PATH: "under the returned control, the steps miss their nodes by {} of the range",
    REPLAYED_COST: "the returned control's cost differs from the claimed one by {} of its size",
    COSTATE_EQUATION: "the costate misses its derived equation by {} of its size",
    CONTROL_LAW: "the control is {} from its derived law",
    CONSTRAINT: "the constraint '{name}' is broken by {} of its scale",
    MULTIPLIER: "the multiplier of '{name}' is negative, or acts where there is slack, by {}",
    ADMISSIBLE: "a bound, a static input or a given end state is missed by {} of its range",
    MINIMUM_PRINCIPLE: "other inputs would lower the Hamiltonian by {} of the cost's size",
    STATIC_INPUTS: "the cost's slope in a static input is {} of the size of its terms",
    TRANSVERSALITY: "the costate misses its condition at an end by {} of its size",
    HORIZON: "the Hamiltonian misses the condition for the best horizon by {} of its size",
}

# One step may break a constraint by this fraction of what all the steps may miss the path by.
_BREACH = 0.2
# The gap in H is of second order in an input's error, which this lets be 7% at the most.
_WIDEST_GAP = 5e-3


@dataclass(frozen=True)
class Tolerances:
    """What each check allows. Each is a fraction: of a variable's range, or of the cost's size."""

    path: float
    cost: float
    costate: float
    control: float

    @property
    def constraint(self) -> float:
        """The worst violation of a constraint, as a fraction of its scale."""
        return _BREACH * self.path

    @property
    def gap(self) -> float:
        """What other inputs, or the use of a constraint's slack, may save."""
        return min(self.control, _WIDEST_GAP)


@dataclass(frozen=True)
class Evidence:
    """`by_step` has a row for each of the `checks`: the part of its value that each step causes.

    `cost_errors` has, for each step, the claimed cost less the true cost of the control.
    `cost_parts` splits the claimed cost by the midpoint rule. `states_at` is the replay's.
    """

    checks: tuple[Check, ...]
    times: np.ndarray
    by_step: np.ndarray
    cost_errors: np.ndarray
    cost_parts: dict[str, float]
    states_at: Callable[[np.ndarray], np.ndarray]

    @property
    def passed(self) -> bool:
        """Whether every check did."""
        return all(check.passed for check in self.checks)

    @property
    def cost_error(self) -> float:
        """The claimed cost less the true cost of the control."""
        return float(self.cost_errors.sum())

    @property
    def step_failures(self) -> np.ndarray:
        """Each step's part of the checks that fail, in units of their tolerances."""
        rows = zip(self.checks, self.by_step, strict=True)
        failed = [row / check.tolerance for check, row in rows if not check.passed]
        return np.nan_to_num(np.max([0 * self.times[1:], *failed], axis=0), nan=np.inf)

    def check(self, name: str) -> Check:
        """The check of this name."""
        return next(check for check in self.checks if check.name == name)

    def complaint(self) -> str:
        """The first check that fails and where it does, as a clause, or "" if none does."""
        for check, row in zip(self.checks, self.by_step, strict=True):
            if not np.isfinite(check.value):
                return f'the check "{check.name}" could not be integrated along this path'
            if not check.passed:
                step = int(np.argmax(row))
                kind = next(each for each in _MEANINGS if check.name.startswith(each))
                name = check.name.removeprefix(kind).strip()
                return (
                    f"{_MEANINGS[kind].format(f'{check.value:.2g}', name=name)}, where "
                    f"{check.tolerance:.2g} is allowed, and most between "
                    f"t = {self.times[step]:.6g} and {self.times[step + 1]:.6g}"
                )
        return ""
