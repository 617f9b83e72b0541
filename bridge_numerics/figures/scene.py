"""What a figure needs to draw one quantity of a run at any time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable

from bridge_numerics.figures.style import RED


@dataclass(frozen=True)
class Scene:
    """`paint`(axes, frame) draws any of `frames`, or the `target`, on one scale.

    `key` is the colour scale of the quantity called `name`, if there is one. Values above
    it are `clipped`. A field's scene shows one `variable` of the model. `ticks` names values
    on the scale, and `marks` are the handles of a legend.
    """

    name: str
    frames: Any
    target: Any
    paint: Callable[[Any, Any], None]
    axes: tuple[str, str]
    key: ScalarMappable | None = None
    clipped: bool = False
    variable: Any = None
    ticks: tuple[tuple[float, str], ...] = ()
    marks: tuple[Any, ...] = ()

    def draw(self, axes: Any, frame: Any) -> None:
        """Paint `frame`, and say if it is not finite. A blank would look like a field of zero."""
        self.paint(axes, frame)
        if not np.isfinite(frame).all():
            axes.text(0.5, 0.5, "not finite", ha="center", color=RED, transform=axes.transAxes)

    def label(self, axes: Any, both: bool = True) -> None:
        """Name the axes. Names are users' text, and stay text."""
        axes.set_xlabel(self.axes[0], parse_math=False)
        axes.set_ylabel(self.axes[1] if both else "", parse_math=False)
        axes.tick_params(labelleft=both)

    def add_legend(self, axes: Any) -> None:
        """Explain the marks, if there are any."""
        if self.marks:
            tight = {"handletextpad": 0.1, "columnspacing": 0.4, "borderpad": 0.2}
            axes.legend(handles=self.marks, loc="upper right", ncols=2, frameon=True, **tight)


def range_of(values: np.ndarray, more: np.ndarray | None) -> tuple[float, float]:
    """The least and the greatest finite value in both arrays, which are never equal."""
    both = np.append(values, [] if more is None else more)
    both = both[np.isfinite(both)]
    low, high = (both.min(), both.max()) if both.size else (0.0, 0.0)
    return (low, high) if high > low else (low - 1, high + 1)


def widened(low: float, high: float) -> tuple[float, float]:
    """A range with a margin at each end."""
    return low - 0.06 * (high - low), high + 0.06 * (high - low)
