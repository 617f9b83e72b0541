"""The paper's Figure 3. Theory is drawn as lines, and APIC as markers."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.lines import Line2D

from bridge_numerics.figures.style import BLUE, COLOURS, GREY, MARKERS, RED, canvas, png_and_pdf

_MARKS = 12


class Curves(NamedTuple):
    """One quantity at times `t`: from theory, from APIC, and from (8) if that differs."""

    t: np.ndarray
    theory: np.ndarray
    apic: np.ndarray
    printed: np.ndarray | None = None


class Pair(NamedTuple):
    """Curves without the physics and with it."""

    free: Curves
    driven: Curves


class Potential(NamedTuple):
    """V_eff on a grid."""

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray


def draw_figure3(
    folder: Path, sites: Pair, errors: Pair, paths: Pair, potential: Potential, curvature: Pair
) -> None:
    """`sites` holds (nodes, sites) and `paths` (nodes, bodies, 2); the others one value a node."""
    with canvas(11.5, 7.2, *png_and_pdf(folder, "figure3")) as figure:
        (a, b, c), (d, e, f) = figure.subplots(2, 3)
        for axes, curves in zip((a, b), sites, strict=True):
            for site in range(curves.apic.shape[1]):
                own = (None if x is None else x[:, site] for x in curves[1:])
                _in_time(axes, Curves(curves.t, *own), COLOURS[site])  # type: ignore[arg-type]
            axes.set_ylabel(rf"$\varphi$ at {curves.apic.shape[1]} sites")
        b.sharey(a)
        _compare(c, errors, "Allen–Cahn", r"mean of $(\varphi - \varphi^*)^2$")
        _in_plane(d, paths.free, potential)
        _in_plane(e, paths.driven, potential)
        filled = e.contourf(*potential, levels=9, cmap="Greys_r", vmin=1.7 * potential.values.min())
        e.contour(filled, colors=GREY, linewidths=0.3, linestyles="-", zorder=1)
        figure.colorbar(filled, cax=e.inset_axes((1.03, 0, 0.04, 1))).ax.set_title(
            r"$V_\mathrm{eff}$"
        )
        _compare(f, curvature, "Cahn–Hilliard", r"curvature $\kappa$, mean over arc length")
        titles = (
            "Reaction control, no physics",
            "Reaction control of Allen–Cahn",
            "Mean target error",
            "Flux control, no physics",
            r"Flux control over a hill: $\ddot{\mathbf{x}} = -\nabla V_\mathrm{eff}$",
            "Curvature of particle paths",
        )
        for axes, letter, title in zip((a, b, c, d, e, f), "abcdef", titles, strict=True):
            axes.set_title(f"({letter}) {title}", loc="left")
        keys = {
            "theory: Hamilton's equations": Line2D([], [], color="k"),
            "the paper's (8): costate frozen": Line2D([], [], color="k", ls="--", lw=1),
            "APIC": Line2D([], [], color="k", **MARKERS),
        }
        figure.legend(keys.values(), keys, loc="outside upper center", ncols=3, fontsize=9.5)


def _marked(count: int) -> slice:
    return slice(None, None, max(round(count / _MARKS), 1))


def _in_time(axes: Any, curves: Curves, colour: str, label: str = "") -> None:
    axes.plot(curves.t, curves.theory, color=colour, label=label)
    if curves.printed is not None:
        axes.plot(curves.t, curves.printed, color=colour, ls="--", lw=1)
    every = _marked(len(curves.t))
    axes.plot(curves.t[every], curves.apic[every], color=colour, **MARKERS)
    axes.set_xlabel("$t$")
    axes.locator_params("x", nbins=5)


def _compare(axes: Any, pair: Pair, physics: str, quantity: str) -> None:
    _in_time(axes, pair.free, BLUE, "no physics")
    _in_time(axes, pair.driven, RED, physics)
    axes.set_ylabel(quantity)
    axes.legend()


def _in_plane(axes: Any, curves: Curves, potential: Potential) -> None:
    axes.plot(*curves.theory.transpose(2, 0, 1), color=BLUE)
    axes.plot(*curves.apic[_marked(len(curves.t))].transpose(2, 0, 1), color=BLUE, **MARKERS)
    axes.plot(*curves.apic[0].T, "s", color=BLUE, ms=4.5)
    axes.plot(*curves.apic[-1].T, ">", color=BLUE, ms=6)
    axes.set(
        xlabel="$x$", ylabel="$y$", xlim=potential.x[[0, -1]], ylim=potential.y[[0, -1]], aspect=1
    )
