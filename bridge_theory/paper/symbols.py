"""The letters that the sections share, and the glyphs that their names alone do not give."""

import sympy as sp

from bridge_theory.calculus.operators import Vector, named
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.models.symbols import TIME, real
from bridge_theory.paper.forms import AXES, FREE_INDEX, column, letter

GLYPHS = {
    "phi_star": r"\phi^{*}",
    "Lambda_phi": r"\Lambda",
    "potential": "U",
    "test": "f",
    "liquid": r"\rho",
    "value": r"\mathcal{F}",
    FREE_INDEX.name: "i",
}
# Functions that are printed without their arguments.
BARE = {
    *("phi", "rho", "Lambda_phi", "Lambda_rho", "Lambda_0", "S", "potential", "test", "value"),
    *("mu", "nu", "u", "v", "P", "F", "Z", "V", "p", "Psi"),
    *(f"{name}_{k}" for name in ("phi", "Lambda_phi", "S", "f") for k in (1, 2, 3)),
}


def function(name: str) -> sp.FunctionClass:
    """An abstract real function."""
    return sp.Function(name, real=True)


def field(name: str) -> sp.Expr:
    """An abstract function of time and place."""
    return function(name)(TIME, *AXES)


def vector(glyph: str, name: str) -> sp.Expr:
    """A letter for a vector whose components are free symbols."""
    return letter(glyph, column(*(real(f"{name}_{x}") for x in AXES)))


def indexed(glyph: str, meaning: sp.Expr, *indices: sp.Symbol) -> sp.Expr:
    """A letter with indices, such as M_ijk."""
    names = "".join(GLYPHS.get(index.name, index.name) for index in indices)
    return letter(f"{glyph[:-1]},{names}}}" if "_{" in glyph else f"{glyph}_{{{names}}}", meaning)


PLANE = VectorCalculus(AXES)
X, Y = AXES
POSITION = letter(r"\mathbf{x}", column(*AXES))
PHI, COSTATE, SOURCE = field("phi"), field("Lambda_phi"), field("S")
FLUX = named(r"\mathbf{u}", Vector(field("u_x"), field("u_y")))
MOBILITY = function("m")(PHI)
POTENTIAL = function("potential")(*AXES)
SITE, START, END = real("phi"), real("phi_0"), real("phi_star")
I, J, K = sp.symbols("i j k", integer=True)  # noqa: E741
