"""A run as a strip of snapshots with its target and its error curve, or as a movie."""

import itertools
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from bridge_numerics.figures import constraints
from bridge_numerics.figures.scene import Scene
from bridge_numerics.figures.scenes import input_series, scenes_of
from bridge_numerics.figures.style import COLOURS, GREY, canvas, nearest_nodes, shown
from bridge_numerics.runs import RunData
from bridge_theory.files import atomic
from bridge_theory.models import Constraint, Input, LandscapeModel

_SNAPSHOTS, _MOST_FRAMES, _MOST_NAMED = 4, 41, 6
_CONSTRAINTS_IN_A_ROW, _MOVIES_IN_A_ROW = 2, 4
_MOVIE_MS, _LAST_FRAME_MS = 3000, 1200


def run_figure(run: RunData, *paths: str | PathLike[str]) -> Figure:
    """`run` under its problem's name, its method and its cost."""
    return draw_run(
        run, paths, title_of(run) + f": cost {run.cost:.6g}" * bool(np.isfinite(run.cost))
    )


def title_of(run: RunData) -> str:
    """The problem's name and the method."""
    return f"{Path(run.problem.document.root.source).stem}, {run.method}"


def draw_run(
    run: RunData,
    paths: Sequence[str | PathLike[str]],
    title: str,
    curves: Mapping[str, RunData] | None = None,
) -> Figure:
    """Draw `run`. `curves` names the runs whose errors are shown, if not `run`'s alone."""
    scenes, is_point = scenes_of(run), isinstance(run.problem.model, LandscapeModel)
    series = [] if is_point else input_series(run)
    rows = max(len(scenes), 1 + bool(series))
    height, limits = (
        2.4 * len(scenes) + 1.2 * (rows > len(scenes)),
        constraints.path_constraints(run),
    )
    below_height = 2.1 * -(-len(limits) // _CONSTRAINTS_IN_A_ROW)
    with canvas(13, 0.45 + height + below_height, *paths) as figure:
        figure.suptitle(_with_status(title, run), x=0.005, ha="left", parse_math=False)
        main = figure
        if limits:
            main, lower = figure.subfigures(2, 1, height_ratios=(height, below_height))
            _constraints(lower, run, limits)
        left, right = main.subfigures(1, 2, squeeze=False, width_ratios=(3.6, 1))[0]
        if is_point:
            _histories(left, run, scenes[0])
        else:
            draw_scenes(left, run, scenes)
        errors, *below = right.subplots(1 + bool(series), squeeze=False)[:, 0]
        _errors(errors, curves or {"": run})
        for axes in below:
            _inputs(axes, run, series)
    return figure


def draw_scenes(figure: Any, run: RunData, scenes: Sequence[Scene]) -> None:
    """A row of snapshots for each scene, and a last column for the targets if there are any."""
    columns = _SNAPSHOTS + any(scene.target is not None for scene in scenes)
    grid = figure.subplots(len(scenes), columns, squeeze=False)
    for scene, row in zip(scenes, grid, strict=True):
        _strip(figure, row, run, scene)
    for axes in grid[1:, :_SNAPSHOTS].flat:
        axes.set_title("")
    for axes in grid[:-1, :_SNAPSHOTS].flat:
        axes.set_xlabel("")


def write_movie(run: RunData, path: str | PathLike[str], title: str) -> None:
    """Write `run` as a GIF."""
    scenes, frames = scenes_of(run), []
    rows = -(-len(scenes) // _MOVIES_IN_A_ROW)
    columns = -(-len(scenes) // rows)
    with canvas(3.9 * columns, 3.6 * rows) as figure:
        screen = FigureCanvasAgg(figure)
        figure.suptitle(_with_status(title, run), parse_math=False)
        row = [figure.add_subplot(rows, columns, 1 + k) for k in range(len(scenes))]
        for scene, axes in zip(scenes, row, strict=True):
            _key(figure, [axes], scene)
        for k in nearest_nodes(run.t, min(_MOST_FRAMES, len(run.t))):
            for scene, axes in zip(scenes, row, strict=True):
                axes.clear()
                scene.draw(axes, scene.frames[k])
                scene.label(axes)
                scene.add_legend(axes)
                axes.set_title(f"t = {run.t[k]:.3g}")
            screen.draw()
            figure.set_layout_engine("none")
            frames.append(Image.fromarray(np.array(screen.buffer_rgba())).convert("RGB"))
    delays = [_MOVIE_MS // len(frames)] * (len(frames) - 1) + [_LAST_FRAME_MS]
    with atomic(path) as temporary:
        frames[0].save(temporary, save_all=True, append_images=frames[1:], duration=delays, loop=0)


def _with_status(title: str, run: RunData) -> str:
    return title if run.converged else f"{title} (not converged)"


def _constraints(figure: Any, run: RunData, limits: list[Constraint]) -> None:
    rows = -(-len(limits) // _CONSTRAINTS_IN_A_ROW)
    panels = figure.subplots(rows, _CONSTRAINTS_IN_A_ROW, squeeze=False).ravel()
    for axes, constraint in itertools.zip_longest(panels, limits):
        if constraint is None:
            axes.set_axis_off()
        else:
            constraints.draw_constraint(axes, run, constraint)


def _strip(figure: Any, row: Any, run: RunData, scene: Scene) -> None:
    panels = [(f"$t$ = {run.t[k]:.3g}", scene.frames[k]) for k in nearest_nodes(run.t, _SNAPSHOTS)]
    for axes, (title, frame) in zip(row, [*panels, ("target", scene.target)], strict=False):
        if frame is None:
            axes.set_axis_off()
            axes.text(0.5, 0.5, "no target", ha="center", color=GREY, transform=axes.transAxes)
            continue
        scene.draw(axes, frame)
        scene.label(axes, both=axes is row[0])
        axes.set_title(title)
    scene.add_legend(row[0])
    if scene.variable is not None and np.ndim(scene.frames) == 2:  # A field on a line.
        assert run.problem.domain is not None
        for limit in constraints.limits_on(run, scene.variable):
            for axes, k in zip(row, nearest_nodes(run.t, _SNAPSHOTS), strict=False):
                axes.plot(*run.problem.domain.axes(), limit[k], "--", color="k", lw=1)
    _key(figure, row, scene)


def _key(figure: Any, row: Any, scene: Scene) -> None:
    if scene.key is not None:
        extend = "max" if scene.clipped else "neither"
        bar = figure.colorbar(scene.key, ax=row, shrink=0.8, pad=0.01, aspect=15, extend=extend)
        bar.set_label(scene.name, parse_math=False)
        if scene.ticks:
            values, labels = zip(*scene.ticks, strict=True)
            bar.set_ticks(values, labels=labels)
    elif scene.name not in ("", scene.axes[1]):
        figure.supxlabel(scene.name, fontsize="medium", parse_math=False)


def _histories(figure: Any, run: RunData, scene: Scene) -> None:
    names = [shown(x.name) for x in run.problem.model.coordinates]
    state, control, *plane = figure.subplots(1, 3 if len(names) > 1 else 2)
    state.set(xlabel="$t$", ylabel="state")
    lines, fixed = state.plot(run.t, run.state), run.problem.constrained
    target = run.problem.initial if run.problem.target is None else run.problem.target
    if len(names) <= _MOST_NAMED:
        _named(state, lines, names)
        for line, value in zip(lines, np.where(fixed, target, np.nan), strict=True):
            state.plot(run.t[-1], value, "*", color=line.get_color(), ms=8)
    for line, variable in zip(lines, run.problem.model.coordinates, strict=True):
        for limit in constraints.limits_on(run, variable):
            state.plot(run.t, limit, "--", color=line.get_color(), lw=0.9)
    constraints.mark_switches(state, run)
    if run.problem.model.inputs:
        _inputs(control, run, input_series(run))
    else:
        control.plot(run.t, run.control)
        control.set(xlabel="$t$", ylabel="control")
    for axes in plane:
        axes.plot(*scene.frames.T)
        axes.plot(*scene.frames[0], "o", color="k", label="start")
        if fixed[:2].all():
            axes.plot(*target[:2], "*", color="k", ms=9, label="target")
        elif fixed[:2].any():
            rule = axes.axvline if fixed[0] else axes.axhline
            rule(target[int(fixed[1])], color="k", lw=0.8, label="target")
        axes.legend()
        scene.label(axes)


def _inputs(axes: Any, run: RunData, series: list[tuple[Input, np.ndarray]]) -> None:
    """Each input against time, with any finite bounds dotted and the switches marked."""
    lines, parameters = [], run.problem.parameters
    for (each, values), colour in zip(series, itertools.cycle(COLOURS)):
        lines.append(axes.plot(run.t, values, color=colour, lw=1.3 if values.ndim == 1 else 0.6)[0])
        for bound in each.bounds:
            level = float(bound.subs({x: parameters[x.name] for x in bound.free_symbols}))
            if np.isfinite(level):
                axes.axhline(level, color=colour, ls=":", lw=1)
    constraints.mark_switches(axes, run)
    axes.set(xlabel="$t$", ylabel="input")
    if len(series) <= _MOST_NAMED:
        _named(axes, lines, [shown(each.name) for each, _ in series])


def _named(axes: Any, lines: list[Any], names: list[str]) -> None:
    for text in axes.legend(lines, names).get_texts():
        text.set_parse_math(False)


def _errors(axes: Any, curves: Mapping[str, RunData]) -> None:
    axes.set(xlabel="$t$", ylabel="squared error")
    axes.locator_params("x", nbins=3)
    first = next(iter(curves.values())).error
    if not (first > 0).any():
        axes.text(0.5, 0.5, "no error to show", ha="center", transform=axes.transAxes)
        return
    if first[0] > 0:
        axes.set_ylabel("squared error / initial")
    for (label, run), style in zip(curves.items(), ("-", "--"), strict=False):
        visible = run.error > 1e-14 * np.nanmax(run.error)  # An exact target ends at zero.
        axes.semilogy(run.t[visible], run.error[visible] / (first[0] or 1), style, label=label)
    if len(curves) > 1:
        axes.legend(loc="lower left", bbox_to_anchor=(-0.02, 1), borderaxespad=0.1)
