"""A bridge on a plane: each field at five times, beside the end of its replay."""

from pathlib import Path

import numpy as np

from bridge_numerics.figures.style import canvas, nearest_nodes, shown
from bridge_numerics.runs import RunData

_FRAMES = 5


def draw_pde(title: str, run: RunData, replay: RunData, *paths: Path) -> None:
    """A row for each field. One that changes sign gets a diverging scale."""
    domain = run.problem.domain
    assert domain is not None
    nodes = nearest_nodes(run.t, _FRAMES)
    frames = np.concatenate([run.state[nodes], replay.state[-1:]])
    frames = frames.reshape(len(frames), -1, *domain.shape).swapaxes(0, 1)
    names = [shown(str(field.func)) for field in run.problem.model.fields]  # type: ignore[union-attr]
    labels = [*(f"t = {t:.3g}" for t in run.t[nodes]), f"replay, t = {replay.t[-1]:.3g}"]
    extent = np.column_stack([domain.lower, domain.lower + domain.lengths]).ravel()
    with canvas(8.6, 0.85 + 1.25 * len(frames), *paths) as figure:
        figure.suptitle(f"{title}: cost {run.cost:.4g}, replayed {replay.cost:.4g}")
        rows = figure.subplots(len(frames), len(labels), sharex=True, sharey=True, squeeze=False)
        for row, values, name in zip(rows, frames, names, strict=True):
            top, signed = np.nanmax(np.abs(values)), values[:-1].min() < 0
            colours = {
                "cmap": "RdBu_r" if signed else "viridis",
                "vmin": -top * signed,
                "vmax": top,
            }
            for axes, frame in zip(row, values, strict=True):
                image = axes.imshow(frame.T, origin="lower", extent=extent, **colours)
            figure.colorbar(image, ax=row, label=name, pad=0.01, aspect=12)
            row[0].set_ylabel(shown(str(run.problem.model.coordinates[1])))
        for above, below, label in zip(rows[0], rows[-1], labels, strict=True):
            above.set_title(label)
            below.set_xlabel(shown(str(run.problem.model.coordinates[0])))
