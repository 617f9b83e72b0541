"""How the derivation for a point on a landscape is laid out."""

from functools import cached_property

import sympy as sp

from bridge_theory.calculus.derivatives import derivative
from bridge_theory.calculus.operators import Named, named
from bridge_theory.derivation.abbreviation import gathered
from bridge_theory.derivation.form import GradientFlow
from bridge_theory.derivation.lowering import LandscapePhysics
from bridge_theory.derivation.narration.display import Display
from bridge_theory.derivation.narration.presentation import Presentation
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.latex.notation import starred
from bridge_theory.latex.prose import inline
from bridge_theory.latex.text import Text


class PointPresentation(Presentation):
    """Equations stay in components, and sums of squares become norms."""

    product = "the dot product"
    mass = "the point"

    def __init__(self, system: OptimalitySystem) -> None:
        super().__init__(system)
        assert isinstance(system.physics, LandscapePhysics)
        self.physics, self.model = system.physics, system.physics.model

    def display(self, text: Text) -> Display:
        """Names shorten the potential, the drift and the costate equation."""
        main = [self.system.form.energy, *self.physics.formulas]
        return Display(self.system, text, main + [each.right for each in self.system.costate])

    def introduce(self, out: Display) -> None:
        """The coordinates, the potential and any long drift."""
        text, x = out.text, self.system.unknowns
        text.say(f"A point has the coordinate{'s' if len(x) > 1 else ''} {inline(text, x)}.")
        if self.model.potential is not None:
            text.say("It descends the potential")
            out.show([(self.own("U"), self.model.potential)], "potential")
        if labels := [b for b in self.physics.drift if isinstance(b, Named)]:
            text.say("Its drift is")
            out.show([(b, b.value) for b in labels], "drift")

    def letters(self) -> tuple[str, str, str]:
        """One coordinate stands for itself."""
        if len(self.system.unknowns) > 1:
            return super().letters()
        controls = self.system.notation.letter("controls", "c", "a", "w")
        return self.tex(self.system.unknowns[0]), self.tex(self.system.costates[0]), controls

    def scalar(self, expr: sp.Expr) -> sp.Expr:
        """Write norms and Laplacians."""
        for label, parts in self._sums:
            expr = gathered(expr, parts, named(label, sp.Add(*parts)))
        return expr

    def potential_sides(self, flow: GradientFlow) -> list[sp.Expr]:
        """In terms of ∇U first, if a potential is given."""
        sides, potential = super().potential_sides(flow), self.own("U")
        if self.model.potential is None or len(self.system.unknowns) == 1:
            return sides
        square = sp.Add(*(b**2 for b in flow.drift))
        square = named(rf"\lVert \nabla {potential}\rVert^{{2}}", square)
        flow = flow._replace(rate=named(rf"\partial_{{t}} {potential}", flow.rate))
        return [self.system.potential_of(square, flow), *sides]

    @cached_property
    def _sums(self) -> list[tuple[str, list[sp.Expr]]]:
        system, x = self.system, self.system.unknowns
        if len(x) == 1:
            return []
        (q, p, _), u = self.letters(), self.own(r"\mathbf{u}")
        pushes = [each.variable for each in system.form.controls if each.channel == "flux"]
        vectors = {u: pushes, p: system.costates}
        vectors[f"{q} - {starred(q)}"] = [system.miss(index) for index in range(len(x))]
        found, value = [], system.value
        for function in (value.function, value.desirability) if system.noisy else (value.function,):
            name = self.tex(function)
            vectors[rf"\nabla {name}"] = [derivative(function, each) for each in x]
            found.append((rf"\Delta {name}", [derivative(function, each, each) for each in x]))
        return found + [
            (rf"\lVert {label}\rVert^{{2}}", [part**2 for part in parts])
            for label, parts in vectors.items()
            if parts and 0 not in parts
        ]
