"""Which fields keep their mass, whatever the control does."""

import numpy as np

from bridge_numerics.discretise.grid.equation import Terms
from bridge_numerics.problem import Problem


def conserved_fields(problem: Problem, terms: Terms) -> np.ndarray:
    """One flag for each field. A reaction that is a divergence, like diffusion, keeps the mass."""
    pairs = zip(terms.carried, terms.balance, strict=True)
    return np.array([r.conservative and not (terms.reaction_control or c) for c, r in pairs])
