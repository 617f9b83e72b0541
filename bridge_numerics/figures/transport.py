"""The geometry of optimal paths, as in the paper's Figure 3: its data and its panels.

The noise-free optimum is a line, and the paper's interpolant (8) a dashed line. APIC's mean at the
problem's noise is a marker, with a bar of two standard errors.
"""

import textwrap
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from bridge_numerics.figures.style import (
    BLUE,
    COLOURS,
    GREY,
    MARKERS,
    PAGE_WIDTH,
    PRINT,
    RED,
    canvas,
)
from bridge_numerics.figures.times import nearest_nodes

_SNAPSHOTS, _MARKS = 4, 7
_LEGEND_ROOM = 0.35  # Above the curves, as a fraction of their range.
SETTINGS = PRINT | {"legend.frameon": True, "legend.edgecolor": "none"}
_DEPTHS = LinearSegmentedColormap.from_list("depths", ["0.45", "white"])
_DOTS: dict[str, Any] = MARKERS | {"ms": 2.8, "mew": 0.7}
_BARS: dict[str, Any] = _DOTS | {"elinewidth": 0.7, "capsize": 1.3, "capthick": 0.7}
_CROSSES: dict[str, Any] = {"ls": "none", "marker": "+", "ms": 4, "mew": 0.7}


class Curve(NamedTuple):
    """One quantity at the times `t`, which run along the first axis of each array.

    `theory` belongs to the noise-free optimum. For a curvature it is the derived law, and
    `differences` is what the optimum's nodes show. `mean` is over APIC's weighted paths, and
    `deviation` is their standard deviation.
    """

    t: np.ndarray
    theory: np.ndarray
    interpolant: np.ndarray | None = None
    differences: np.ndarray | None = None
    mean: np.ndarray | None = None
    standard_error: np.ndarray | None = None
    deviation: np.ndarray | None = None


class Optimum(NamedTuple):
    """`sites` is (nodes, sites), `paths` (nodes, bodies, 2), and `pattern` (nodes, *cells)."""

    sites: Curve
    error: Curve
    curvature: Curve
    paths: Curve | None
    pattern: np.ndarray | None


class Potential(NamedTuple):
    """V_eff, with a row of `values` for each y."""

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray


class Geometry(NamedTuple):
    """A problem's optimum without its physics, if that has one, and with it.

    `labels` names the quantities. `places` are the sites of a field, whose box is `bounds`.
    `notes` says what could not be drawn, and why.
    """

    free: Optimum | None
    driven: Optimum
    labels: dict[str, str]
    site_names: list[str]
    places: np.ndarray | None
    bounds: np.ndarray | None
    potential: Potential | None
    noise: float
    notes: list[str]


def draw_geometry(geometry: Geometry, *paths: str | PathLike[str]) -> Figure:
    """The panels that have something to show for one model, also written to each of `paths`."""
    driven, strip = geometry.driven, 0.55 * (geometry.driven.pattern is not None)
    cases = ["with physics"] if geometry.free is None else ["no physics", "with physics"]
    titles = {
        "error": "Target error",
        "curvature": f"The {geometry.labels['curvature']} and its law",
    }
    compared = [name for name in titles if np.isfinite(getattr(driven, name).theory).any()]
    rows: list[list[str]] = [[*cases], []]
    if driven.paths is None:
        rows[1] += compared
    else:
        rows[0] += [name for name in compared if name == "error"]
        rows[1] += [*(f"paths, {case}" for case in cases), *(x for x in compared if x != "error")]
    heights = [2.1 + strip, 2.1 if driven.paths is None else 2.3 + strip][: 1 + bool(rows[1])]
    notes = "\n".join(textwrap.fill(note, 150) for note in geometry.notes)
    height = sum(heights) + 0.12 * len(notes.splitlines()) + 0.2
    with canvas(PAGE_WIDTH, height, *paths, settings=SETTINGS) as figure:
        parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat
        panels: dict[str, Any] = {}
        for part, row in zip(parts, rows, strict=False):
            panels |= zip(row, part.subfigures(1, len(row), squeeze=False).flat, strict=True)
        for letter, (name, panel) in zip("abcdef", panels.items(), strict=False):
            titled(panel, f"({letter}) {titles.get(name, name.capitalize())}")
        draw_histories([panels[case] for case in cases], geometry)
        if driven.paths is not None:
            draw_transport([panels[f"paths, {case}"] for case in cases], geometry)
        for name in compared:
            draw_comparison(panels[name], geometry, name, "with physics")
        add_legend(figure, geometry, f"APIC, $D$ = {geometry.noise:.2g}")
        if notes:
            figure.supxlabel(notes, x=0.01, ha="left", size=6, color=GREY, parse_math=False)
    return figure


def titled(panel: Any, title: str) -> Any:
    """The subfigure `panel`, under this title."""
    panel.suptitle(title, x=0.02, ha="left", size=7.5)
    return panel


def _panels(panels: Any, geometry: Geometry, moving: bool) -> list[tuple[Any, Any]]:
    """The main axes for each optimum, under a strip of its patterns if it has any."""
    found = []
    for panel, optimum in zip(panels, filter(None, geometry[:2]), strict=True):
        if optimum.pattern is None:
            found.append((panel.subplots(), optimum))
        else:
            cells = panel.add_gridspec(2, _SNAPSHOTS, height_ratios=(1, 4.3 if moving else 3.3))
            for column, k in enumerate(nearest_nodes(optimum.sites.t, _SNAPSHOTS)):
                _snapshot(panel.add_subplot(cells[0, column]), geometry, optimum, k, moving)
            found.append((panel.add_subplot(cells[1, :]), optimum))
    return found


def _snapshot(axes: Any, geometry: Geometry, optimum: Optimum, k: int, moving: bool) -> None:
    """The pattern at node k, with the sites, or with the paths so far."""
    assert optimum.pattern is not None and geometry.bounds is not None
    assert geometry.places is not None
    pattern, now, colours = optimum.pattern[k], optimum.sites.t[k], COLOURS[: len(geometry.places)]
    axes.set_title(f"$t$ = {now:.2g}", size=6.5, pad=2)
    axes.set(xticks=[], yticks=[])
    if pattern.ndim == 1:
        x = np.linspace(geometry.bounds[0, 0], geometry.bounds[0, 1], 2 * len(pattern) + 1)[1::2]
        axes.plot(x, pattern, color=GREY, lw=0.8)
        axes.set_ylim(*_limits(geometry) + np.ptp(_limits(geometry)) * np.array([-0.1, 0.1]))
        if not moving:
            axes.scatter(geometry.places, optimum.sites.theory[k], 7, colours, zorder=3)
        return
    _image(axes, geometry, pattern, geometry.bounds)
    if moving and optimum.paths is not None:
        paths = optimum.paths.theory[optimum.paths.t <= now]
        style = {"color": RED if optimum is geometry.driven else BLUE, "scalex": 0, "scaley": 0}
        axes.plot(*paths.transpose(2, 0, 1), lw=0.4, **style)
        axes.plot(*paths[-1].T, ".", ms=1, **style)
    else:
        axes.scatter(*geometry.places.T, 11, colours, edgecolors="w", linewidths=0.5)


def _limits(geometry: Geometry) -> np.ndarray:
    """The range of the patterns. A few tall peaks must not wash out the rest."""
    values = np.concatenate(
        [np.ravel(x.pattern) for x in geometry[:2] if x and x.pattern is not None]
    )
    flat = geometry.bounds is not None and len(geometry.bounds) == 1
    low, high = np.percentile(values, (0, 100 if flat else 99.5))
    return np.array([low, high if high > low else low + 1])


def _image(axes: Any, geometry: Geometry, values: np.ndarray, box: np.ndarray) -> Any:
    low, high = _limits(geometry)
    scale = {"vmin": low, "vmax": high + 0.8 * (high - low), "interpolation": "bilinear"}
    axes.set_box_aspect(np.clip(np.ptp(box[1]) / np.ptp(box[0]), 0.4, 1.2))
    return axes.imshow(
        values.T, "Greys", origin="lower", extent=box.ravel(), aspect="auto", **scale
    )


def draw_histories(panels: Any, geometry: Geometry) -> None:
    """The sites against time, in one of the `panels` for each optimum."""
    drawn = _panels(panels, geometry, False)
    for axes, optimum in drawn:
        t, *arrays = optimum.sites
        for k, name in enumerate(geometry.site_names):
            own: Any = [None if x is None else x[:, k] for x in arrays]
            _in_time(axes, Curve(t, *own), COLOURS[k], name)
        axes.set_ylabel(geometry.labels["sites"], parse_math=False)
    limits = [axes.get_ylim() for axes, _ in drawn]
    for axes, _ in drawn:
        axes.set_ylim(np.min(limits), np.max(limits))
    if geometry.places is None:
        for text in drawn[0][0].legend().get_texts():
            text.set_parse_math(False)


def draw_comparison(panel: Any, geometry: Geometry, quantity: str, physics: str) -> None:
    """The "error" or the "curvature" of both optima. `physics` labels the driven one."""
    axes = panel.subplots()
    for optimum, colour, label in zip(
        geometry[:2], (BLUE, RED), ("no physics", physics), strict=True
    ):
        if optimum is not None:
            _in_time(axes, getattr(optimum, quantity), colour, label)
    axes.set_ylabel(geometry.labels[quantity], parse_math=False)
    curve = getattr(geometry.driven, quantity)
    usual = np.nanmax(np.abs(curve.theory[nearest_nodes(curve.t, 41)[1:-1]]), initial=0)
    if quantity == "curvature" and np.nanmax(curve.theory) > 5 * usual > 0:
        axes.set_ylim(max(axes.get_ylim()[0], -0.1 * usual), 2 * usual)  # A thin end layer.
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + _LEGEND_ROOM * (high - low))
    axes.legend(loc="upper right", ncols=2, handlelength=1, columnspacing=0.8, handletextpad=0.4)


def _in_time(axes: Any, curve: Curve, colour: str, label: str) -> None:
    t, marks = curve.t, nearest_nodes(curve.t, _MARKS)
    axes.plot(t, curve.theory, color=colour, label=label)
    if curve.interpolant is not None:
        axes.plot(t, curve.interpolant, color=colour, ls="--", lw=0.8)
    if curve.differences is not None:
        between = nearest_nodes(t, 2 * _MARKS - 1)[1::2]
        axes.plot(t[between], curve.differences[between], color=colour, **_CROSSES)
    if curve.mean is not None and curve.standard_error is not None:
        bars = 2 * curve.standard_error[marks]
        axes.errorbar(t[marks], curve.mean[marks], bars, color=colour, **_BARS)
        if curve.deviation is not None:
            edges = (curve.mean - curve.deviation, curve.mean + curve.deviation)
            axes.fill_between(t, *edges, color=colour, alpha=0.15, lw=0)
    axes.set_xlabel("$t$", labelpad=1)
    axes.locator_params(nbins=4)


def draw_transport(panels: Any, geometry: Geometry) -> None:
    """The paths, in one of the `panels` for each optimum."""
    drawn = _panels(panels, geometry, True)
    for axes, optimum in drawn:
        draw_paths(axes, geometry, optimum, optimum is geometry.driven)
    drawn[0][0].set(xlim=drawn[-1][0].get_xlim(), ylim=drawn[-1][0].get_ylim())


def draw_paths(axes: Any, geometry: Geometry, optimum: Optimum, physics: bool) -> None:
    """The paths over V_eff if they feel one, and otherwise over the last pattern."""
    curve, potential, box = optimum.paths, geometry.potential, geometry.bounds
    assert curve is not None
    if potential is not None and physics:
        values = np.ma.masked_invalid(potential.values)
        least, low, high = np.percentile(values.compressed(), (0, 15, 100))
        low = max(least, high - 4 * (high - low))  # A steep rim must not wash out the rest.
        levels = MaxNLocator(9).tick_values(low, high - 1e-3 * (high - low))
        scale = {"cmap": _DEPTHS, "extend": "min" if levels[0] > least else "neither"}
        filled = axes.contourf(
            potential.x, potential.y, values.clip(max=levels[-1]), levels, **scale
        )
        bar = axes.figure.colorbar(filled, ax=axes, pad=0.02, aspect=16, ticks=MaxNLocator(3))
        bar.ax.set_title(r"$V_\mathrm{eff}$", size=7, pad=3)
    elif optimum.pattern is not None and box is not None and len(box) > 1:
        _image(axes, geometry, optimum.pattern[-1], box)
    colour = RED if physics else BLUE
    if physics and geometry.free is not None and geometry.free.paths is not None:
        axes.plot(*geometry.free.paths.theory.transpose(2, 0, 1), color=BLUE, lw=0.45)
    axes.plot(*curve.theory.transpose(2, 0, 1), color=colour, lw=0.9)
    axes.plot(*curve.theory[0].T, "s", color=colour, ms=2.2)
    if curve.mean is not None and curve.standard_error is not None:
        marks = nearest_nodes(curve.t, 3 if curve.theory.shape[1] > 10 else _MARKS)[1:]
        (x, y), (dx, dy) = (a[marks].reshape(-1, 2).T for a in (curve.mean, curve.standard_error))
        axes.errorbar(x, y, 2 * dy, 2 * dx, color=colour, **_BARS | {"ms": 2.2, "capsize": 0})
    axes.set_xlabel(geometry.labels["x"], labelpad=1, parse_math=False, style="italic")
    axes.set_ylabel(geometry.labels["y"], labelpad=1, parse_math=False, style="italic")
    axes.locator_params(nbins=4)


def add_legend(figure: Figure, geometry: Geometry, sampled: str) -> None:
    """Explain the lines and the markers. `sampled` names the source of the means."""
    sites = geometry.driven.sites
    keys: dict[str, Any] = {"theory, without noise": Line2D([], [], color="k")}
    if sites.interpolant is not None:
        keys[geometry.labels["interpolant"]] = Line2D([], [], color="k", ls="--", lw=0.8)
    keys["differences of the optimum"] = Line2D([], [], color="k", **_CROSSES)
    if sites.mean is not None:
        keys[f"{sampled}: mean ± 2 s.e."] = Line2D([], [], color="k", **_DOTS)
        keys["± 1 s.d."] = Patch(color="k", alpha=0.15, lw=0)
    spacing = {"columnspacing": 1.2, "handlelength": 1.6, "handletextpad": 0.5}
    figure.legend(keys.values(), keys, loc="outside upper center", ncols=len(keys), **spacing)
