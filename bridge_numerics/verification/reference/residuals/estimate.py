"""What the residuals of a path show of the minimum that lies nearest to it."""

from typing import NamedTuple

from bridge_numerics.verification.subject.space import Minimum


class Estimate(NamedTuple):
    """`best` is a strict local minimum. If it is `alone`, no other is within rtol of the path.

    The minimum is that of continuous time, on the problem's grid if it has one. `lesser` lies on
    the same nodes, and its difference from `best` bounds the error of `best`, and of a cubic spline
    through it. `continuum` is `best` less an estimate of the grid's error, if one was made.
    `cheaper` is the cost of a cheaper path, if one was met.
    """

    best: Minimum
    lesser: Minimum
    continuum: Minimum | None = None
    cheaper: float | None = None
    alone: bool = True


class Undecided(Exception):
    """The residuals can show no more. The message says why, as a clause for the user."""
