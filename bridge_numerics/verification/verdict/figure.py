"""A picture of where each trajectory departs from its optimum."""

from pathlib import Path
from typing import Any

import numpy as np

from bridge_numerics.figures.style import PAGE_WIDTH, PRINT, canvas, check_format
from bridge_numerics.io.shapes import state_shape, unknown_names
from bridge_numerics.problem import Problem
from bridge_numerics.verification.verdict.judgement import Judgement, Paths
from bridge_theory.models import FieldModel

_MOST_CURVES, _MOST_MARKERS = 4, 21


def draw(
    problem: Problem, judgements: tuple[Judgement, ...], worst: Judgement, rtol: float, path: Any
) -> None:
    """The worst trajectory beside its optimum, its departure, and every one's distance in time."""
    check_format(path)
    height = 0.9 if worst.paths is None else 2.4  # With no path, there is only the reason to show.
    with canvas(PAGE_WIDTH, height, path, settings=PRINT) as figure:
        named = "; " + " or ".join(worst.diagnosis) if worst.diagnosis else ""
        figure.suptitle(f"{Path(worst.name).name}: {worst.verdict}{named}", parse_math=False)
        if worst.paths is None:
            figure.text(
                0.5, 0.4, worst.reason, ha="center", va="center", wrap=True, parse_math=False
            )
        else:
            values, place, size = figure.subplots(1, 3)
            is_field = isinstance(problem.model, FieldModel)
            gridded = is_field and (
                bool(worst.paths.points) or worst.paths.state.shape[1:] == state_shape(problem)
            )
            _curves(values, None if gridded else place, problem, worst.paths, gridded)
            if gridded:
                _map(place, problem, worst.paths)
            _distances(size, judgements, rtol)


def _curves(values: Any, gaps: Any, problem: Problem, paths: Paths, gridded: bool) -> None:
    """The values that depart most, or for a field the one that does."""
    state, nearest, optimum = (
        x.reshape(len(x), -1) for x in (paths.state, paths.nearest, paths.optimum)
    )
    departures = paths.gauge.relative(paths.state - paths.nearest).max(axis=0).ravel()
    worst = np.argsort(-departures)[: 1 if gridded else _MOST_CURVES]
    every = slice(None, None, 1 + (len(state) - 1) // _MOST_MARKERS)
    for rank, index in enumerate(sorted(worst)):
        label = _label(problem, paths, np.unravel_index(index, paths.state.shape[1:]), gridded)
        values.plot(paths.nodes, optimum[:, index], color=f"C{rank}", label=label)
        values.plot(paths.t[every], state[every, index], "o", ms=3.5, mfc="none", color=f"C{rank}")
        if gaps is not None:
            gaps.plot(paths.t, (state - nearest)[:, index], color=f"C{rank}")
    values.set(xlabel="$t$", ylabel="state", title="Optimum (lines), samples (circles)")
    values.legend(frameon=False)
    if gaps is not None:
        gaps.axhline(0, color="0.6", lw=0.8)
        gaps.set(xlabel="$t$", ylabel="path − optimum", title="Departure")


def _label(problem: Problem, paths: Paths, index: tuple[Any, ...], gridded: bool) -> str:
    names, coordinates = unknown_names(problem), problem.model.coordinates
    if gridded:
        assert problem.domain is not None
        points = paths.points or problem.domain.axes()
        cells = zip(coordinates, points, index[-len(coordinates) :], strict=True)
        place = ", ".join(f"{x} = {along[cell]:.3g}" for x, along, cell in cells)
        return f"{names[index[0] if len(names) > 1 else 0]} at {place}"
    if not isinstance(problem.model, FieldModel):
        return names[index[-1]] + (f" of body {index[0]}" if len(index) > 1 else "")
    if problem.on_grid:
        return f"cell {list(map(int, index))}"
    return f"{[*map(str, coordinates), *names][index[-1]]} of particle {index[0]}"


def _map(axes: Any, problem: Problem, paths: Paths) -> None:
    """The departure over space and time, or over space at the worst time."""
    assert problem.domain is not None
    centres, names = (
        paths.points or problem.domain.axes(),
        [x.name for x in problem.model.coordinates],
    )
    gap = (paths.state - paths.nearest).reshape(len(paths.t), -1, *map(len, centres))
    when, field, *cell = np.unravel_index(np.abs(gap).argmax(), gap.shape)
    if len(centres) == 1:
        across, up, values = centres[0], paths.t, gap[:, field].T
        axes.set(xlabel=names[0], ylabel="$t$", title="Departure")
    else:
        across, up, values = centres[0], centres[1], gap[when, field][(..., *cell[2:])]
        axes.set(xlabel=names[0], ylabel=names[1], aspect="equal")
        axes.set_title(f"Departure at $t$ = {paths.t[when]:.3g}")
    limit = np.abs(values).max() or 1.0
    mesh = axes.pcolormesh(
        across, up, values.T, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
    )
    axes.figure.colorbar(mesh, ax=axes, label="path − optimum")


def _distances(axes: Any, judgements: tuple[Judgement, ...], rtol: float) -> None:
    top = rtol
    for each in judgements:
        if (paths := each.paths) is not None:
            gaps = paths.gauge.by_time(paths.state - paths.nearest)
            label = Path(each.name).name.replace("$", r"\$").lstrip("_")
            axes.semilogy(
                paths.t,
                np.maximum(gaps, 1e-16),
                label=label,
                color=None if len(judgements) > 1 else "k",
            )
            top = max(top, gaps.max())
    lowest = min(rtol, *(each.distance for each in judgements if each.paths is not None))
    axes.axhline(rtol, color="C3", ls="--", lw=1, label="rtol")
    axes.set(xlabel="$t$", ylabel="fraction of each variable's unit", title="Largest departure")
    axes.set_ylim(max(lowest, 1e-14) / 30, 3 * top)
    axes.legend(frameon=False)
