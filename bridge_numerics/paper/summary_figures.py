"""The paper's error insets, and the area of each fate."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bridge_numerics.figures.style import BLUE, GREEN, RED, canvas, png_and_pdf, save_data


class ErrorCurve(NamedTuple):
    """An error curve, with the name of the law that describes it."""

    t: np.ndarray
    error: np.ndarray
    law: str


def draw_insets(folder: Path, curves: Mapping[str, Mapping[str, ErrorCurve]]) -> None:
    """For each system and method, the error on axes where an exponential or a power is straight."""
    save_data(folder / "error-insets.npz", curves)
    with canvas(2.7 * len(curves), 5.6, *png_and_pdf(folder, "error-insets")) as figure:
        grid = figure.subplots(2, len(curves), squeeze=False, sharey="col")
        for (upper, lower), (system, methods) in zip(grid.T, curves.items(), strict=True):
            for (method, curve), style in zip(methods.items(), ("-", "--"), strict=True):
                share, error = curve.t / curve.t[-1], curve.error / curve.error[0]
                upper.semilogy(share, error, style, label=f"{method}: {curve.law}")
                lower.loglog(share[1:], error[1:], style)
            upper.set_title(system, pad=31)
            upper.legend(loc="lower left", bbox_to_anchor=(-0.04, 1), borderaxespad=0)
            for axes in (upper, lower):
                axes.set_xlabel("$t/T$")
        for axes in grid[:, 0]:
            axes.set_ylabel("squared error / initial")


def draw_areas(folder: Path, t: np.ndarray, areas: np.ndarray, edge: float) -> None:
    """`areas` holds, at each time, those of φ < −`edge`, of the rest, and of φ > `edge`."""
    labels = (
        rf"fate $-1$: $\varphi < -{edge}$",
        rf"pluripotent: $|\varphi| \leq {edge}$",
        rf"fate $+1$: $\varphi > {edge}$",
    )
    save_data(folder / "fate-areas.npz", {"t": t, "areas": areas})
    with canvas(5, 3.5, *png_and_pdf(folder, "fate-areas")) as figure:
        axes = figure.subplots()
        for area, label, colour, style in zip(
            areas.T, labels, (BLUE, GREEN, RED), ("--", "-", "-."), strict=True
        ):
            axes.plot(t, area, style, color=colour, label=label)
        axes.set(xlabel="$t$", ylabel="area covered", title="Area of each cell fate")
        axes.legend()
