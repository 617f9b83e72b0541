"""The terms that integration by parts leaves on the walls, and the conditions that remove them.

The dynamics are written as φ_t + ∇·J = s. Moving the divergence onto Λ leaves −Λ J·n, which is zero
on a closed wall. Varying what remains leaves multiples of δφ and of its normal derivatives: the
traces. The state's conditions fix some traces, and each free one must have a zero coefficient.
"""

from bridge_theory.derivation.walls.side import Side
from bridge_theory.derivation.walls.traces import Terms
from bridge_theory.derivation.walls.weak_form import WeakForm

__all__ = ["Side", "Terms", "WeakForm"]
