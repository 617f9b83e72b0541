"""What the lowering of every kind of model has in common."""

from abc import ABC, abstractmethod
from typing import Any

import sympy as sp

from bridge_theory.derivation.form import Form
from bridge_theory.derivation.vocabulary import Vocabulary
from bridge_theory.models import StatedProblem


class Physics(ABC):
    """The parts of a `model`, such as its drift, under the labels that a document gives them."""

    def __init__(self, model: Any, stated: StatedProblem | None = None) -> None:
        self.model, self.stated, self.words = model, stated, Vocabulary(model, stated)
        self.notation, self.own, self.tex = self.words.notation, self.words.own, self.words.tex
        self.noise_levels: dict[sp.Symbol, float] = {}  # The stated value of each D.

    @abstractmethod
    def form(self) -> Form:
        """The control problem that the parts make up."""

    def noise(self, symbol: sp.Symbol, channel: str = "flux") -> sp.Expr:
        """The diffusion constant of a channel, or 0 if it has none. A model alone has them all."""
        self.noise_levels[symbol] = 0.0 if self.stated is None else self.stated.noise_on(channel)
        return symbol if self.stated is None or self.noise_levels[symbol] > 0 else sp.S.Zero
