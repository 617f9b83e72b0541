"""What a method hands back."""

from typing import NamedTuple

from bridge_numerics.runs import RunData


class Answer(NamedTuple):
    """A `run`, and the `doubts` of which a user is to be warned if it is the one returned."""

    run: RunData
    doubts: tuple[str, ...] = ()
