"""A run as a figure that is as wide as a page, or as a movie."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from bridge_numerics.figures import constraints, panels
from bridge_numerics.figures.contents import Contents, Panel
from bridge_numerics.figures.scene import Scene
from bridge_numerics.figures.style import PAGE_WIDTH, PRINT, canvas, time_labels
from bridge_numerics.figures.times import chosen_times, nearest_nodes
from bridge_numerics.runs import RunData
from bridge_theory.files import atomic

_SNAPSHOTS, _MOST_FRAMES = 4, 41
_PANELS_IN_A_ROW, _CONSTRAINTS_IN_A_ROW = 3, 2
# In inches: a panel's height and its width when alone, a snapshot's least and greatest width,
# and the room that a strip's labels and colour bar take beside its snapshots.
_PANEL_HEIGHT, _COLUMN_WIDTH, _NARROWEST, _WIDEST, _BESIDE = 2.0, 3.5, 0.9, 1.7, 1.15
_UNDER_STRIPS = 1.6  # The height of a panel there.
_MOVIE_MS, _LAST_FRAME_MS = 3000, 1200


def title_of(run: RunData) -> str:
    """The problem's name and the method."""
    return f"{Path(run.problem.document.root.source).stem}, {run.method}"


def draw_run(
    run: RunData,
    paths: Sequence[str | PathLike[str]] = (),
    title: str | None = None,
    errors: Mapping[str, RunData] | None = None,
    *,
    show: str | Sequence[str] | None = None,
    times: Any = None,
    control: bool = True,
) -> Figure:
    """Draw `run`, as `Run.plot` says. `errors` names the runs whose errors are shown."""
    contents = Contents.of(run, show, control, times)
    times = None if times is None else chosen_times(run.t, times)
    snapshots = snapshot_times(run) if times is None else times
    strips = [scene for scene in contents.scenes(snapshots) if scene.edges is None]
    others, limits = [*contents.lines(times), *contents.histories(times)], list[Panel]()
    if contents.is_default:
        if np.count_nonzero(run.error > 0) > 1:
            others.append(partial(panels.errors, runs=errors or {"": run}))
        for each in constraints.path_constraints(run):
            limits.append(partial(constraints.draw_constraint, run=run, constraint=each))
        cost = f": cost {run.cost:.6g}" if np.isfinite(run.cost) else ""
        title = title or title_of(run) + cost
    rows = [*_in_rows(others, _PANELS_IN_A_ROW), *_in_rows(limits, _CONSTRAINTS_IN_A_ROW)]
    width = max((min(PAGE_WIDTH, _COLUMN_WIDTH * len(row)) for row in rows), default=0)
    heights = [_PANEL_HEIGHT] * len(rows)
    if strips:
        own_width, height = strips_size(strips)
        width, heights = max(width, own_width), [height] + [_UNDER_STRIPS] * len(rows)
    title = _with_status(title or "", run)
    with canvas(width, sum(heights) + 0.2 * bool(title), *paths, settings=PRINT) as figure:
        if title:
            figure.suptitle(title, x=0.005, ha="left", parse_math=False)
        parts = list(figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat)
        lettered = draw_strips(parts.pop(0), strips, snapshots) if strips else []
        for part, row in zip(parts, rows, strict=True):
            for axes, panel in zip(part.subplots(1, len(row), squeeze=False)[0], row, strict=True):
                panel(axes)
                lettered.append(axes)
        for axes, letter in zip(lettered, ascii_lowercase * (len(lettered) > 1), strict=False):
            axes.set_title(f"({letter})", loc="left", x=-0.3 if axes.get_box_aspect() else 0)
    return figure


def snapshot_times(run: RunData) -> np.ndarray:
    """The nodes that a strip shows by default."""
    return np.unique(run.t[nearest_nodes(run.t, _SNAPSHOTS)])


def strips_size(scenes: Sequence[Scene]) -> tuple[float, float]:
    """The width and the height that `draw_strips` needs, in inches."""
    columns = _columns(scenes)
    each = float(np.clip((PAGE_WIDTH - _BESIDE) / columns, _NARROWEST, _WIDEST))
    return _BESIDE + columns * each, 0.35 + sum((each - 0.1) * x.aspect + 0.26 for x in scenes)


def draw_strips(
    figure: Any, scenes: Sequence[Scene], times: np.ndarray, last: str = "target"
) -> list[Any]:
    """A row for each scene, which ends with its target if it has one. Returns their first axes."""
    cells = figure.add_gridspec(
        len(scenes), _columns(scenes), height_ratios=[scene.aspect for scene in scenes]
    )
    firsts = []
    for row, scene in enumerate(scenes):
        frames = [*scene.frames, *([] if scene.target is None else [scene.target])]
        for column, frame in enumerate(frames):
            axes = figure.add_subplot(cells[row, column])
            scene.draw(axes, frame)
            scene.label(axes, across=row == len(scenes) - 1, up=column == 0)
            if column == len(times) and all(above.target is None for above in scenes[:row]):
                axes.set_title(last)
            elif row == 0:
                axes.set_title(time_labels(times)[column])
            if column == 0:
                scene.add_legend(axes)
                firsts.append(axes)
        # In a row with no target, the colour bar stands in its place and needs no further room.
        scene.add_key(axes).set_in_layout(len(frames) == cells.ncols)
    return firsts


def write_movie(
    run: RunData,
    path: str | PathLike[str],
    title: str | None = None,
    *,
    show: str | Sequence[str] | None = None,
    times: Any = None,
    control: bool = True,
) -> None:
    """Write `run` as a GIF, with a frame at each of `times` or else at even times."""
    contents, frames = Contents.of(run, show, control, times), []
    even = np.linspace(run.t[0], run.t[-1], min(_MOST_FRAMES, len(run.t)))
    times = even if times is None else chosen_times(run.t, times)
    scenes, title = contents.scenes(times), _with_status(title or title_of(run), run)
    rows = list(_in_rows(range(len(scenes) + len(contents.histories(None))), _PANELS_IN_A_ROW))
    with canvas(3.7 * len(rows[0]), 0.3 + 2.9 * len(rows)) as figure:
        screen = FigureCanvasAgg(figure)
        cells = [figure.add_subplot(len(rows), len(rows[0]), 1 + k) for row in rows for k in row]
        for k, label in enumerate(time_labels(times)):
            figure.suptitle(
                f"{title}: {label.replace('$', '')}", x=0.01, ha="left", parse_math=False
            )
            for axes in cells:
                axes.clear()
            for axes, scene in zip(cells, scenes, strict=False):
                scene.draw(axes, scene.frames[k])
                scene.label(axes)
                scene.add_legend(axes)
                if scene.edges is None:
                    scene.add_key(axes)
            histories = contents.histories(times[k : k + 1])
            for axes, panel in zip(cells[len(scenes) :], histories, strict=True):
                panel(axes)
            screen.draw()
            figure.set_layout_engine("none")
            frames.append(Image.fromarray(np.array(screen.buffer_rgba())).convert("RGB"))
    delays = [_MOVIE_MS // len(frames)] * (len(frames) - 1) + [_LAST_FRAME_MS]
    with atomic(path) as temporary:
        frames[0].save(temporary, save_all=True, append_images=frames[1:], duration=delays, loop=0)


def _columns(scenes: Sequence[Scene]) -> int:
    return len(scenes[0].frames) + any(scene.target is not None for scene in scenes)


def _in_rows(items: Sequence[Any], most: int) -> Iterator[list[Any]]:
    """The fewest rows of at `most` so many items, as even as they can be."""
    if items:
        for row in np.array_split(np.arange(len(items)), -(-len(items) // most)):
            yield [items[k] for k in row]


def _with_status(title: str, run: RunData) -> str:
    """The `title`, with what a reader must know even of a figure that has none."""
    if run.method == "simulation" and "standard_error" in run.details:
        title += " (from the mean of noisy paths)"
    return (title if run.converged else f"{title} (not converged)").strip()
