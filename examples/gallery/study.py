"""What the studies share."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import zoom

import bridge_numerics as bn
from bridge_numerics.figures import runs
from bridge_numerics.figures.contents import Contents
from bridge_theory.reading.document import BUILT_IN_FOLDER


class Comparison(NamedTuple):
    """A computed `value`, its `reference`, and the difference that their errors allow."""

    quantity: str
    value: float
    reference: float
    allowed: float

    @property
    def agrees(self) -> bool:
        """Whether they differ by no more than is allowed."""
        return bool(abs(self.value - self.reference) <= self.allowed)


def file_of(name: str) -> Path:
    """The problem file that `hbridge init --from NAME` copies."""
    return BUILT_IN_FOLDER / "gallery" / f"{name}.toml"


def solved(name: str, overrides: Mapping[str, Any] | None = None) -> bn.Run:
    """The converged bridge of a study."""
    run = bn.solve(bn.load_problem(file_of(name), overrides=overrides))
    if not run.converged:
        raise bn.SolveError(run.message)
    return run


def stated_error(run: bn.Run, *estimates: str) -> float:
    """Twice the sum of the run's own estimates of the error in its cost."""
    return 2 * sum(abs(float(run.details[name])) for name in estimates)


def on_finer_grid(run: bn.Run) -> bn.Run:
    """The run's control, splined, and followed accurately in time on cells of half the side."""
    domain = run.problem.domain
    finer = run.problem.replace({"domain.shape": [2 * cells for cells in domain.shape]})
    mode = "grid-wrap" if all(domain.periodic) else "reflect"
    planes = run.control.reshape(-1, *domain.shape)
    control = np.stack([zoom(each, 2, mode=mode, grid_mode=True) for each in planes])
    shape = (*run.control.shape[:-2], *finer.domain.shape)
    return bn.simulate(finer, control.reshape(shape), times=run.t, space_error=False)


def draw_strips(figure: Figure, run: bn.Run, without: Collection[str] = ()) -> None:
    """The snapshots of `hbridge plot`, but for the quantities that are named in `without`."""
    times = runs.snapshot_times(run)
    scenes = Contents.of(run, None, control=True).scenes(times)
    scenes = [scene for scene in scenes if scene.name not in without]
    figure.set_size_inches(1.3 * np.array(runs.strips_size(scenes)))
    runs.draw_strips(figure, scenes, times)
