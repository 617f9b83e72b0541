"""Assemble the generated documents."""

from os import PathLike
from pathlib import Path

from bridge_theory.deriving import derive
from bridge_theory.files import check_writable, write_text
from bridge_theory.latex.notation import Notation
from bridge_theory.latex.text import Text
from bridge_theory.paper import (
    action,
    bending,
    errata_assumed,
    errata_printed,
    interpolation,
    mean_path,
    morphogenesis,
    smoothing,
    stochastic,
    thin_film,
    transport,
)
from bridge_theory.paper.forms import SERIES_ORDER
from bridge_theory.paper.section import Erratum, FormPrinter, typeset
from bridge_theory.reading.document import BUILT_IN, BUILT_IN_FOLDER

_PAPER = """``Hamiltonian bridge: A physics-driven generative framework for targeted pattern
    control'' (Krishnan, Sinha and Mahadevan)"""

_TEX = FormPrinter()

SECTIONS = (
    *(action.hamilton, action.gradient_flow, action.dual),
    *(interpolation.given_reaction, interpolation.linear, interpolation.first_integral),
    *(interpolation.departure, transport.benamou_brenier, transport.monge_ampere),
    *(transport.propagator, bending.effective_potential, bending.perturbation),
    *(transport.geodesics, stochastic.fokker_planck, stochastic.particle_hjb),
    *(stochastic.cole_hopf, stochastic.adjoint, mean_path.acceleration),
    *(smoothing.field_map, smoothing.descent),
    *(thin_film.lubrication, morphogenesis.reaction_diffusion, morphogenesis.cell_continuum),
    *(morphogenesis.cell_discrete, action.field_hjb),
)


def theory() -> Text:
    """Every section, in the paper's order."""
    text = Text("The theory of the Hamiltonian bridge", Notation(), "T")
    text.say(
        rf"""This derives the theory of {_PAPER}. Each heading names the part of the paper that it
        covers, and equation numbers without a T are the paper's. The errata list where the results
        differ from the printed ones. Fields are smooth, and boundary terms are assumed to vanish,
        as on a periodic domain or with decay at infinity. $\Delta$ is the Laplacian and
        $\nabla^2$ the Hessian.
        Every displayed equation is printed from a symbolic object. Definitions, assumptions and
        theorems quoted from textbooks are marked. Each unmarked one was checked when this document
        was generated, with abstract functions: vectors and matrices by components in the plane,
        sums over three bodies or species, means over three outcomes, and matrix exponentials up to
        $t^{{{SERIES_ORDER}}}$. The sentences between the equations are not checked."""
    )
    for derived in SECTIONS:
        section = derived()
        text.heading(section.title)
        typeset(text, section.parts, section.tex)
    return text


def errata() -> Text:
    """Each difference from the paper, with a computed witness."""
    text = Text("Errata for the Hamiltonian bridge", Notation(), "E")
    text.say(
        f"""These are the places where a derivation differs from {_PAPER}. Equation and section
        numbers in headings and sentences are the paper's. Each derived form is taken from the
        accompanying theory document. When this one is generated, each form marked ``as printed''
        is shown to fail the check that the derived form passes, and each witness is computed."""
    )
    for title, entries in (
        ("Corrections", errata_printed.ENTRIES),
        ("Results that need an assumption", errata_assumed.ENTRIES),
    ):
        text.heading(title)
        for entry in entries:
            _add(text, entry())
    return text


def write_derivations(folder: str | PathLike[str]) -> list[Path]:
    """Write one .tex file for each built-in, theory.tex and errata.tex, and return their paths.

    Raises `DerivationError`, and writes nothing, if a step or a witness does not hold.
    """
    paths = [
        check_writable(Path(folder, f"{name}.tex")) for name in (*BUILT_IN, "theory", "errata")
    ]
    sources = [derive(BUILT_IN_FOLDER / f"{name}.toml").latex() for name in BUILT_IN]
    for path, source in zip(paths, [*sources, theory().latex(), errata().latex()], strict=True):
        write_text(path, source)
    return paths


def _add(text: Text, erratum: Erratum) -> None:
    text.heading(erratum.place, "subsection")
    for label, prose, equations in (
        ("Printed.", erratum.printed, erratum.printed_equations),
        ("Derived.", erratum.derived, erratum.derived_equations),
        ("They agree", erratum.condition, ()),
        ("Witness.", erratum.witness, ()),
    ):
        text.heading(label, "paragraph")
        typeset(text, [prose, *equations], _TEX)
