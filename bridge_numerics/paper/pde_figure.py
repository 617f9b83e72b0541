"""A bridge on a plane: each field and control at four times, beside the end of its replay."""

from dataclasses import replace
from pathlib import Path

from bridge_numerics.figures.contents import Contents
from bridge_numerics.figures.runs import draw_strips, snapshot_times, strips_size
from bridge_numerics.figures.style import PRINT, canvas
from bridge_numerics.runs import RunData


def draw_pde(title: str, run: RunData, replay: RunData, *paths: Path) -> None:
    """The strips of `hbridge plot`, with the replay in the place of the target."""
    contents, times = Contents.of(run, None, control=True), snapshot_times(run)
    ends = {x.name: x.values[-1] for x in Contents.of(replay, None, control=False).quantities}
    quantities = [
        replace(x, target=ends[x.name]) if x.name in ends else x for x in contents.quantities
    ]
    scenes = replace(contents, quantities=quantities).scenes(times)
    width, height = strips_size(scenes)
    with canvas(width, height + 0.2, *paths, settings=PRINT | {"savefig.dpi": 160}) as figure:
        figure.suptitle(f"{title}: cost {run.cost:.4g}, replayed {replay.cost:.4g}")
        draw_strips(figure, scenes, times, f"replay, $t$ = {replay.t[-1]:.4g}")
