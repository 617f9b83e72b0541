"""The cost of a sweep: a curve for one key, and a few curves or a map for two."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import NullLocator

from bridge_numerics.figures.style import COLOURS, MARKERS, canvas, shown
from bridge_numerics.sweeping.keys import is_number, label, rank
from bridge_numerics.sweeping.minima import BranchChange

# An axis is logarithmic if its values span this factor, and are more even in their logarithm.
_LOG_SPAN = 20.0
_SHAPES = "os^Dv"
_FAILED: dict[str, Any] = {"ls": "none", "marker": "x", "ms": 5, "mew": 1.2, "label": "failed"}
_DASHES = {"crossing": "--", "bifurcation": ":"}


class Scale:
    """Where the values of a key stand, in rising order. All but finite numbers are evenly set."""

    def __init__(self, key: str, values: list[Any]) -> None:
        self.key, self.name = key, shown(key.removeprefix("parameters.").removeprefix("control."))
        self.order = sorted(range(len(values)), key=lambda index: rank(values[index]))
        self.values = [values[index] for index in self.order]
        self.numeric = all(is_number(x) and math.isfinite(x) for x in values)
        self.places = np.array(self.values if self.numeric else range(len(values)), float)
        self.is_log = self.numeric and _suits_logarithm(self.places)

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
    with canvas(3.8, 3.0, *paths, settings={"savefig.dpi": 300}) as figure:
        axes = figure.subplots()
        if len(scales) == 2 and min(costs.shape) > len(_SHAPES):
            _map(axes, scales, costs, changes)
        else:
            _curves(axes, scales, costs, changes)
        handles, labels = axes.get_legend_handles_labels()
        if entries := dict(zip(labels, handles, strict=True)):
            legend = figure.legend(entries.values(), entries, loc="outside upper center", ncols=3)
            for text in legend.get_texts():
                text.set_parse_math(False)
    return figure


def _curves(
    axes: Any, scales: list[Scale], costs: np.ndarray, changes: Sequence[BranchChange]
) -> None:
    """The key with more values runs along the curves."""
    along = int(np.argmax(costs.shape))
    x, other = scales[along], scales[1 - along] if len(scales) == 2 else None
    rows = np.moveaxis(costs, along, -1).reshape(-1, len(x.places))
    for index, row in enumerate(rows):
        name = other and f"{other.name} = {_text(other.values[index])}"
        style = MARKERS | {"ls": "-", "marker": _SHAPES[index]}
        axes.plot(x.places, row, color=COLOURS[index], label=name, **style)
    for index, row in enumerate(rows):
        if len(failed := x.places[np.isnan(row)]):
            height, frame = np.full(len(failed), 0.04 * index), axes.get_xaxis_transform()
            axes.plot(
                failed, height, color=COLOURS[index], transform=frame, clip_on=False, **_FAILED
            )
    for change in changes:
        style = {"color": "k", "lw": 0.9, "ls": _DASHES[change.kind], "label": change.kind}
        if other is None:
            axes.axvline(x.of_change(change, along), **style)
        elif change.key == x.key:  # A short stroke across its own curve.
            row = rows[other.at(change.between[0][1 - along])]
            place, solved = x.of_change(change, along), np.isfinite(row)
            scaled = np.log if x.is_log else np.asarray
            cost = np.interp(scaled(place), scaled(x.places[solved]), row[solved])
            marker = "*" if change.kind == "crossing" else "P"
            axes.plot(place, cost, **style | {"ls": "none", "marker": marker, "ms": 6, "mew": 0})
    x.mark(axes, "x")
    axes.set_ylabel("cost")
    if _suits_logarithm(costs[np.isfinite(costs)]):
        axes.set_yscale("log")


def _map(
    axes: Any, scales: list[Scale], costs: np.ndarray, changes: Sequence[BranchChange]
) -> None:
    edges = [each.edges() for each in scales]
    norm = "log" if _suits_logarithm(costs[np.isfinite(costs)]) else "linear"
    cells = axes.pcolormesh(*edges, costs.T, norm=norm, cmap="YlGnBu_r", rasterized=True)
    axes.figure.colorbar(cells, label="cost")
    if len((failed := np.nonzero(np.isnan(costs)))[0]):
        axes.plot(*(x.places[i] for x, i in zip(scales, failed, strict=True)), "k", **_FAILED)
    for change in changes:
        along = [each.key for each in scales].index(change.key)
        cell = scales[1 - along].at(change.between[0][1 - along])
        ends = [[scales[along].of_change(change, along)] * 2, edges[1 - along][cell : cell + 2]]
        style = {"color": COLOURS[1], "lw": 1.6, "label": change.kind}
        axes.plot(
            ends[along], ends[1 - along], ls="-" if change.kind == "crossing" else ":", **style
        )
    for scale, which in zip(scales, "xy", strict=True):
        scale.mark(axes, which)


def _text(value: Any) -> str:
    return f"{value:.4g}".replace("inf", "∞") if is_number(value) else label(value)


def _suits_logarithm(values: np.ndarray) -> bool:
    if len(values) < 3 or values.min() <= 0 or values.max() < _LOG_SPAN * values.min():
        return False
    return bool(np.median(values) < (values.min() + values.max()) / 4)
