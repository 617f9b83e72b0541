"""The state, costate and controls of a user's file, by the derivation's symbols."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.verification.diagnosis.residuals.places import Bodies, Mesh

Arrays = dict[sp.Expr, np.ndarray]


@dataclass(frozen=True, eq=False)
class Record:
    """Arrays (times, *places) by the derivation's symbols. What the file lacks is left out.

    `steps` are the user's own, at each of the times `t`. `spacings` are those of the user's own
    mesh along each axis, and `volumes` its cells'. `slope` is ∇Ψ at the last state, with NaN where
    the target is exact, and errs by `slope_error`.
    """

    t: np.ndarray
    steps: np.ndarray
    places: Mesh | Bodies
    spacings: list[np.ndarray]
    volumes: Any
    data: Arrays
    slope: Arrays
    slope_error: float
    state: Arrays
    costate: Arrays = field(default_factory=dict)
    control: Arrays = field(default_factory=dict)
    rounding: Arrays = field(default_factory=dict)

    def jittered(self) -> "Record":
        """The same with errors of the size of its rounding, to measure what those can do."""
        draw = np.random.default_rng(0).uniform
        return self._mapped(lambda key, x: x + self.rounding[key] * draw(-1, 1, x.shape))

    def scrambled(self) -> "Record":
        """Values of the same sizes that obey no equation, to tell equations apart off the path."""
        draw = np.random.default_rng(0)
        return self._mapped(
            lambda _, x: np.roll(x, draw.integers(len(x)), 0) * draw.uniform(0.5, 1, x.shape)
        )

    def _mapped(self, change: Callable[[sp.Expr, np.ndarray], np.ndarray]) -> "Record":
        state, costate, control = (
            {key: change(key, x) for key, x in arrays.items()}
            for arrays in (self.state, self.costate, self.control)
        )
        return replace(self, state=state, costate=costate, control=control)
