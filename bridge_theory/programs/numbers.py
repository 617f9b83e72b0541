"""The numbers of a problem that a derivation does not keep."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Numbers:
    """What a program needs beyond the formulas. None stands for what the problem does not state.

    A state has the shape (coordinates,), (bodies, variables) or (fields, *shape). `steered` says
    which entries of the `target` count; the others hold the initial values. `data` and `guess`
    have even times from 0 to the horizon first, and static data has one. `data_times` has the times
    of any data that brings its own. `notes` are for the user.
    """

    parameters: Mapping[str, float] = field(default_factory=dict)
    shape: Sequence[int] | None = None
    steps: int | None = None
    initial: np.ndarray | None = None
    target: np.ndarray | None = None
    steered: np.ndarray | None = None
    guess: np.ndarray | None = None
    data: Mapping[str, np.ndarray] = field(default_factory=dict)
    data_times: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: Sequence[str] = ()
