"""The cost of a sweep: a curve for one key, and a few curves or a map for two."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import NullLocator

from bridge_numerics.figures.style import BLUE, COLOURS, GREY, MARKERS, canvas, shown
from bridge_numerics.sweeping.keys import is_number, label, rank
from bridge_numerics.sweeping.minima import BranchChange

# Values that span less than this factor are easier to read on a linear axis.
_LOG_SPAN = 20.0
_SHAPES = "os^Dv"
_FAILED: dict[str, Any] = {"ls": "none", "marker": "x", "ms": 5, "mew": 1.2, "label": "failed"}
_DASHES = {"crossing": "--", "bifurcation": ":"}
_STARS = {"crossing": "*", "bifurcation": "P"}


class Scale:
    """Where the values of a key stand, in rising order. All but finite numbers are evenly set."""

    def __init__(self, key: str, values: list[Any]) -> None:
        self.key, self.name = key, shown(key.removeprefix("parameters.").removeprefix("control."))
        self.order = sorted(range(len(values)), key=lambda index: rank(values[index]))
        self.values = [values[index] for index in self.order]
        self.numeric = all(is_number(x) and math.isfinite(x) for x in values)
        self.places = np.array(self.values if self.numeric else range(len(values)), float)
        self.is_log = self.numeric and _scale_of(self.places) == "log"

    def mark(self, axes: Any, which: str) -> None:
        """Label the "x" or the "y" axis."""
        axis = getattr(axes, f"{which}axis")
        axis.set_label_text(self.name, parse_math=False)
        if self.is_log:
            axes.set(**{f"{which}scale": "log"})
        if not self.numeric:
            axis.set_ticks(self.places, list(map(_text, self.values)), parse_math=False)
            axis.set_minor_locator(NullLocator())

    def at(self, value: Any) -> int:
        """The index of `value`."""
        return self.values.index(value)

    def of_change(self, change: BranchChange, axis: int) -> float:
        """The place of a change along this key, which is the `axis`-th of the sweep."""
        if self.numeric:
            return float(np.mean(change.bracket))
        return float(np.mean([self.at(point[axis]) for point in change.between]))

    def edges(self) -> np.ndarray:
        """The edges of a map's cells."""
        x = np.log(self.places) if self.is_log else self.places
        x = np.pad(x, 1, mode="reflect", reflect_type="odd")
        return np.exp((x[1:] + x[:-1]) / 2) if self.is_log else (x[1:] + x[:-1]) / 2


def sweep_figure(
    over: Mapping[str, list[Any]], costs: np.ndarray, changes: Sequence[BranchChange], *paths: str
) -> Any:
    """`costs` has an axis for each key, and is NaN where a point failed."""
    scales = [Scale(key, values) for key, values in over.items()]
    costs = costs[np.ix_(*(each.order for each in scales))]
    along = int(np.argmax(costs.shape))  # The key with more values runs along the curves.
    across = any(change.key != scales[along].key for change in changes)
    with canvas(3.8, 3.0, *paths, settings={"savefig.dpi": 300}) as figure:
        axes = figure.subplots()
        if across or costs.size > len(_SHAPES) * costs.shape[along]:
            _map(axes, scales, costs, changes)
        else:
            _curves(axes, scales, costs, changes, along)
        handles, labels = axes.get_legend_handles_labels()
        if entries := dict(zip(labels, handles, strict=True)):
            legend = figure.legend(entries.values(), entries, loc="outside upper center", ncols=3)
            for text in legend.get_texts():
                text.set_parse_math(False)
    return figure


def _curves(
    axes: Any, scales: list[Scale], costs: np.ndarray, changes: Sequence[BranchChange], along: int
) -> None:
    x, other = scales[along], scales[1 - along] if len(scales) == 2 else None
    rows = np.moveaxis(costs, along, -1).reshape(-1, len(x.places))
    if len(x.values) > 2 and x.values[-1] == math.inf and np.isfinite(rows[:, -1]).all():
        for limit, colour in zip(rows[:, -1], COLOURS, strict=False):
            axes.axhline(limit, color=colour, ls="-.", lw=0.8)
        axes.plot([], [], color=GREY if other else BLUE, ls="-.", lw=0.8, label=f"{x.name} = ∞")
        x, rows = Scale(x.key, x.values[:-1]), rows[:, :-1]
    for index, row in enumerate(rows):
        name = other and f"{other.name} = {_text(other.values[index])}"
        style = MARKERS | {"ls": "-", "marker": _SHAPES[index], "color": COLOURS[index]}
        axes.plot(x.places, row, label=name, **style)
        if len(failed := x.places[np.isnan(row)]):  # They have no cost, and stand on the axis.
            style = _FAILED | {"color": COLOURS[index], "transform": axes.get_xaxis_transform()}
            axes.plot(failed, 0 * failed, clip_on=False, **style)
    for change in changes:
        place = x.of_change(change, along)
        if other is None:
            axes.axvline(place, color="k", lw=0.9, ls=_DASHES[change.kind], label=change.kind)
            if x.numeric:
                axes.axvspan(*change.bracket, color="0.9", lw=0)
        else:
            row = rows[other.at(change.between[0][1 - along])]
            solved, scaled = np.isfinite(row), np.log if x.is_log else np.asarray
            _star(
                axes, place, np.interp(scaled(place), scaled(x.places[solved]), row[solved]), change
            )
    x.mark(axes, "x")
    axes.set(ylabel="cost", yscale=_scale_of(costs))


def _map(
    axes: Any, scales: list[Scale], costs: np.ndarray, changes: Sequence[BranchChange]
) -> None:
    edges = [each.edges() for each in scales]
    cells = axes.pcolormesh(*edges, costs.T, norm=_scale_of(costs), rasterized=True)
    axes.figure.colorbar(cells, label="cost")
    if len((failed := np.nonzero(np.isnan(costs)))[0]):
        axes.plot(*(x.places[i] for x, i in zip(scales, failed, strict=True)), "k", **_FAILED)
    for change in changes:
        x, y = (
            each.of_change(change, axis)
            if each.key == change.key
            else each.places[each.at(change.between[0][axis])]
            for axis, each in enumerate(scales)
        )
        _star(axes, x, y, change)
    for scale, which in zip(scales, "xy", strict=True):
        scale.mark(axes, which)


def _star(axes: Any, x: float, y: float, change: BranchChange) -> None:
    style = {"marker": _STARS[change.kind], "ms": 8, "mfc": "k", "mec": "w", "mew": 0.5}
    axes.plot(x, y, ls="none", label=change.kind, **style)


def _text(value: Any) -> str:
    return f"{value:.4g}".replace("inf", "∞") if is_number(value) else label(value)


def _scale_of(values: np.ndarray) -> str:
    """Logarithmic for values that span a wide range, and crowd at its lower end."""
    values = values[np.isfinite(values)]
    if len(values) < 3 or values.min() <= 0 or values.max() < _LOG_SPAN * values.min():
        return "linear"
    return "log" if np.median(values) < (values.min() + values.max()) / 4 else "linear"
