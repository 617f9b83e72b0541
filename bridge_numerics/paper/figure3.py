"""The paper's Figure 3, from the panels that `hbridge geometry` draws for any problem."""

from os import PathLike

from bridge_numerics.checks.geometry import bending
from bridge_numerics.figures import transport
from bridge_numerics.figures.style import GREY, PAGE_WIDTH, canvas
from bridge_numerics.figures.transport import Geometry
from bridge_numerics.paper.paper_systems import BENDING_EPS

_TITLES = (
    "(a) Reaction control, no physics",
    "(b) Control of Allen–Cahn",
    "(c) Mean target error",
    "(d) Flux control, no physics",
    f"(e) Control of Cahn–Hilliard, ε = {BENDING_EPS:g}",
    "(f) Curvature of the paths",
    r"(g) Over a hill: $\ddot{\mathbf{x}} = -\nabla V_\mathrm{eff}$",
)


def draw_figure3(
    reaction: Geometry, flux: Geometry, hill: Geometry, *paths: str | PathLike[str]
) -> None:
    """The paper's figure, from Allen-Cahn, Cahn-Hilliard, and bodies that cross a hill."""
    assert flux.driven.paths is not None
    t, places = flux.driven.paths.t, flux.driven.paths.theory
    with canvas(PAGE_WIDTH, 6.0, *paths, settings=transport.SETTINGS) as figure:
        (a, b, c), (d, e, last) = figure.subfigures(2, 3, height_ratios=(2.6, 3.1))
        f, g = last.subfigures(2, 1, height_ratios=(1, 1.1))
        for panel, title in zip((a, b, c, d, e, f, g), _TITLES, strict=True):
            transport.titled(panel, title)
        transport.draw_histories((a, b), reaction)
        transport.draw_comparison(c, reaction, "error", "Allen–Cahn")
        transport.draw_transport((d, e), flux)
        transport.draw_comparison(f, flux, "curvature", "Cahn–Hilliard")
        transport.draw_paths(g.subplots(), hill, hill.driven, True)
        transport.add_legend(figure, reaction, "APIC")
        figure.supxlabel(
            rf"(e) has the energy $(1 - \varphi^2)^2 + \varepsilon |\nabla \varphi|^2/2$ and "
            f"$T$ = {t[-1]:g}. Its paths leave their chords by {bending(places):.0%} of their "
            f"length; thin blue lines repeat (d).\nAPIC runs at $D$ = {reaction.noise:g} in (a) to "
            f"(c), {flux.noise:g} in (d) to (f), and {hill.noise:g} in (g).",
            size=6.5,
            color=GREY,
        )
