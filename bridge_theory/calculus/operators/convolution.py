"""The convolution of a field with a kernel."""

from typing import TYPE_CHECKING

import sympy as sp

from bridge_theory.calculus.derivatives import substitute
from bridge_theory.calculus.interface import Typesetter, Wave
from bridge_theory.calculus.operators.integrals import Nonlocal
from bridge_theory.calculus.tidy import even_signs

if TYPE_CHECKING:
    from bridge_theory.calculus.variation import VectorCalculus


class Convolve(Nonlocal):
    """(K ∗ f)(x) = ∫ K(x − x′) f(x′) dx′ over the domain. The coordinates in K stand for x − x′.

    Along a periodic axis that is the displacement to the nearest image.
    """

    keyword = "convolve"
    is_enclosed = True

    @classmethod
    def normal_form(cls, space: "VectorCalculus", *args: sp.Expr) -> sp.Expr:
        kernel, scalar = args
        constant, rest = space.split(scalar)
        return sp.S.Zero if 0 in args else constant * cls(kernel, rest)

    def adjoints(self, space: "VectorCalculus", multiplier: sp.Expr) -> dict[int, sp.Expr]:
        mirror = reflected(self.kernel, space.coordinates)
        sign = -1 if mirror == -self.kernel else 1
        return {1: sign * space.convolve(sign * mirror, multiplier)}

    def fourier_symbol(self, wave: Wave) -> sp.Expr:
        return wave.transform(self.kernel)

    def latex(self, tex: Typesetter) -> str:
        return tex.enclosed(r" \ast ".join(map(tex.operand, self.args)), "()")


def reflected(kernel: sp.Expr, coordinates: tuple[sp.Symbol, ...]) -> sp.Expr:
    """K(−x), the kernel of the adjoint. An even or odd kernel gives K or −K."""
    mirror = substitute(kernel, {x: -x for x in coordinates})
    for same in (kernel, -kernel):
        if _comparable(mirror) == _comparable(same):
            return same
    return mirror


def _comparable(kernel: sp.Expr) -> sp.Expr:
    """One spelling for a kernel and its reflection, where they are equal."""
    kernel = kernel.replace(sp.Abs, sp.Abs).replace(
        lambda node: node.is_Relational, lambda node: node.canonical
    )
    return even_signs(kernel)
