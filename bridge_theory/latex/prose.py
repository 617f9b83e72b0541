"""Lists and numbers for a sentence."""

from collections.abc import Iterable

import sympy as sp

from bridge_theory.latex.text import Text

MOST_LISTED = 6  # Items. A reader takes in no longer list.


def listing(items: Iterable[str]) -> str:
    """a, b and c. A long list keeps only its ends."""
    items = list(items)
    if len(items) > MOST_LISTED:
        return rf"{items[0]}, $\dots$, {items[-1]}"
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def inline(text: Text, exprs: Iterable[sp.Expr]) -> str:
    """A list of symbols."""
    return listing(f"${text.tex(expr)}$" for expr in text.notation.gathered(exprs))


def number(value: float, digits: int = 6) -> str:
    """A number in LaTeX, to so many digits."""
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    power = f"10^{{{int(exponent or 0)}}}"
    return mantissa if not exponent else power if mantissa == "1" else rf"{mantissa} \times {power}"
