"""What a figure needs to draw one quantity of a run in space, and the choice of its colours."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from bridge_numerics.figures.style import RED

# A sign counts if it reaches this fraction of the greatest size: one step of a diverging map.
_VISIBLE = 1 / 128
# A range under this fraction of the values is round-off.
_ROUND_OFF = 1e-12
# The colours end at this percentile if that and the target lie within this fraction of the range.
_USUAL, _PEAKED = 99, 0.8
# A last frame is a layer if the earlier ones stay under this fraction of it.
_LAYER = 1 / 3
_LABEL_LETTERS = 22


@dataclass(frozen=True)
class Scene:
    """`paint`(axes, frame) draws any of `frames`, or the `target`, on one scale.

    `key` is the colour scale of the quantity called `name`, if there is one. `ticks` names values
    on that scale, and `marks` are the handles of a legend. `aspect` is a panel's height over its
    width. A field on a line has the `edges` of its cells, and `shade` gives its frames' values.
    """

    name: str
    frames: Any
    target: Any
    paint: Callable[..., None]
    axes: tuple[str, str]
    key: ScalarMappable | None = None
    ticks: tuple[tuple[float, str], ...] = ()
    marks: tuple[Any, ...] = ()
    aspect: float = 1.0
    edges: np.ndarray | None = None
    shade: Callable[[Any], np.ndarray] = np.asarray

    def draw(self, axes: Any, frame: Any, **style: Any) -> None:
        """Paint `frame`, and say if it is not finite."""
        self.paint(axes, frame, **style)
        if self.edges is None:
            axes.set_box_aspect(self.aspect)
        say_if_not_finite(axes, frame)

    def label(self, axes: Any, across: bool = True, up: bool = True) -> None:
        """Name the axes. Names are users' text, and stay text."""
        axes.set_xlabel(self.axes[0] if across else "", parse_math=False)
        axes.set_ylabel(self.axes[1] if up else "", parse_math=False)
        axes.tick_params(labelbottom=across, labelleft=up)

    def add_legend(self, axes: Any) -> None:
        """Explain the marks, if there are any."""
        if self.marks:
            tight = {"handletextpad": 0.1, "columnspacing": 0.4, "borderpad": 0.2}
            axes.legend(handles=self.marks, loc="upper right", ncols=2, frameon=True, **tight)

    def add_key(self, axes: Any, named: bool = True) -> Any:
        """A colour bar beside `axes`, or the name alone if there is no scale. Returns its axes."""
        side = axes.inset_axes((1.05, 0, 0.06, 1))
        name = textwrap.fill(self.name, _LABEL_LETTERS) if named else ""
        if self.key is None:
            side.set_axis_off()
            side.text(0, 0.5, name, rotation=90, va="center", parse_math=False)
            return side
        extend = getattr(self.key.norm, "extend", "neither")
        bar = axes.figure.colorbar(self.key, cax=side, extend=extend)
        bar.set_label(name, parse_math=False)
        bar.ax.yaxis.set_offset_position("left")
        if self.ticks:
            values, labels = zip(*self.ticks, strict=True)
            bar.set_ticks(values, labels=labels)
        return side


class ClippedScale(Normalize):
    """A scale beyond which some values lie, at the ends that `extend` names."""

    def __init__(self, low: float, high: float, extend: str) -> None:
        super().__init__(low, high)
        self.extend = extend


def colour_key(
    values: np.ndarray,
    target: np.ndarray | None = None,
    is_control: bool = False,
    clips: bool = False,
) -> ScalarMappable:
    """A diverging scale about zero if both signs are visible, and otherwise a sequential one.

    For a control the negative sign is enough, or it would be brightest where it acts least.
    A scale that `clips` leaves out a few tall peaks, where they would wash out the target.
    """
    low, high = range_of(values, target)
    signed = (-low if is_control else min(-low, high)) > _VISIBLE * max(-low, high)
    if signed:
        values, target = np.abs(values), None if target is None else np.abs(target)
        low, high = 0.0, max(-low, high)
    extend = "neither"
    if clips and target is not None and np.isfinite(values).any():
        usual = max(np.percentile(values[np.isfinite(values)], _USUAL), target.max())
        if _VISIBLE < (usual - low) / (high - low) < _PEAKED:
            high, extend = usual, "both" if signed else "max"
    if signed:
        return ScalarMappable(ClippedScale(-high, high, extend), "RdBu_r")
    return ScalarMappable(ClippedScale(low, high, extend), "viridis")


def clip_last_frame(key: ScalarMappable, sizes: np.ndarray) -> None:
    """End the scale with the earlier frames, if the last would leave them blank.

    A control often has a thin layer at the final time. `sizes` has its greatest in each frame.
    """
    (low, high), earlier = key.get_clim(), sizes[:-1].max(initial=0)
    limits = max(low, -earlier), min(high, earlier)
    if _VISIBLE**2 * sizes[-1] < earlier < _LAYER * sizes[-1] and limits[0] < limits[1]:
        extend = "max" if low >= -earlier else "min" if high <= earlier else "both"
        key.set_norm(ClippedScale(*limits, extend))


def say_if_not_finite(axes: Any, values: np.ndarray) -> None:
    """A blank would look like a field of zero."""
    if not np.isfinite(values).all():
        axes.text(0.5, 0.5, "not finite", ha="center", color=RED, transform=axes.transAxes)


def range_of(values: np.ndarray, more: np.ndarray | None) -> tuple[float, float]:
    """The least and the greatest finite value in both arrays. A constant's range reaches zero."""
    both = np.append(values, [] if more is None else more)
    both = both[np.isfinite(both)]
    low, high = (both.min(), both.max()) if both.size else (0.0, 0.0)
    if high - low > _ROUND_OFF * max(-low, high):
        return low, high
    return (min(low, 0.0), max(high, 0.0)) if high else (0.0, 1.0)


def widened(low: float, high: float) -> tuple[float, float]:
    """A range with a margin at each end."""
    return low - 0.06 * (high - low), high + 0.06 * (high - low)
