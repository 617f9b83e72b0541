"""The paper's theory and errata, each step computed and checked as it is written."""

from bridge_theory.paper.documents import write_derivations
from bridge_theory.paper.forms import DerivationError

__all__ = ["DerivationError", "write_derivations"]
