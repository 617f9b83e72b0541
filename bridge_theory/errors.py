"""The error raised for anything that a user can put right."""

import difflib
from collections.abc import Iterable

COMPLEX = (
    'Declare a complex field, as in fields = { psi = "complex" }, or state the real and '
    "imaginary parts as two unknowns."
)
STATE_CONSTRAINT = 'State a constraint under [constraints.NAME], as in path = "x <= 1".'


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the remedy."""


class ModelError(InputError):
    """Bad input in one part of a model, which a problem file's reader places at its line."""

    def __init__(self, model: str, key: str, cause: str) -> None:
        super().__init__(model, key, cause)
        self.key, self.cause = key, cause

    def __str__(self) -> str:
        return f"{self.args[0]}.{self.key}: {self.cause}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest of the `known` names, or else listing them."""
    names = sorted(set(known))
    folded = {each.lower(): each for each in names}
    close = difflib.get_close_matches(name.lower(), folded, n=1, cutoff=0.6)
    if close:
        return f"Did you mean '{folded[close[0]]}'?"
    if not names:
        return "None is allowed here."
    return f"Choose from: {', '.join(names[:24])}{', ...' if len(names) > 24 else ''}."
