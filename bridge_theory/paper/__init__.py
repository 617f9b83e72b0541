"""The paper's theory and errata, each step computed and checked as it is written."""

from bridge_theory.paper.chain import DerivationError
from bridge_theory.paper.documents import write_derivations

__all__ = ["DerivationError", "write_derivations"]
