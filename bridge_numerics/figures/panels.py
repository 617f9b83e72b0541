"""Panels that show a whole run: kymographs, profiles, curves in time, a path, and the error.

Each draws on the `axes` that it is given. Where it takes `times`, those are marked.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np

from bridge_numerics.figures import constraints
from bridge_numerics.figures.quantities import Quantity
from bridge_numerics.figures.scene import Scene, say_if_not_finite
from bridge_numerics.figures.style import COLOURS, shown
from bridge_numerics.figures.times import interpolated
from bridge_numerics.runs import RunData
from bridge_theory.models.symbols import name_of

# A longer legend would hide the curves. One of times has two columns.
_MOST_NAMED, _MOST_TIMES = 6, 11
# An exact target ends at zero. An error under this fraction of the greatest is not drawn.
_ROUND_OFF = 1e-14


def kymograph(axes: Any, t: np.ndarray, scene: Scene) -> None:
    """A field on a line, with time upwards. A node's colour reaches halfway to its neighbours."""
    assert scene.key is not None
    edges = np.concatenate([t[:1], (t[1:] + t[:-1]) / 2, t[-1:]])
    colours = {"cmap": scene.key.cmap, "norm": scene.key.norm}
    axes.pcolormesh(scene.edges, edges, scene.shade(scene.frames), rasterized=True, **colours)
    say_if_not_finite(axes, scene.frames)
    axes.set_xlabel(scene.axes[0], parse_math=False)
    axes.set_ylabel("$t$")
    axes.set_title(scene.name, parse_math=False)
    scene.add_key(axes, named=False)


def profiles(axes: Any, labels: Sequence[str], scene: Scene, limits: Sequence[np.ndarray]) -> None:
    """A field on a line at the times that `labels` names, with its target and its `limits`."""
    assert scene.edges is not None
    colours = mpl.colormaps["viridis"](np.linspace(0, 0.85, len(labels)))
    named = np.linspace(0, len(labels) - 1, _MOST_TIMES).round()
    for k, (label, frame) in enumerate(zip(labels, scene.frames, strict=True)):
        scene.draw(axes, frame, color=colours[k], label=label if k in named else None)
    if scene.target is not None:
        scene.draw(axes, scene.target, color="k", ls="--", lw=0.8, label="target")
    for k, limit in enumerate(itertools.chain(*limits)):
        centres = (scene.edges[1:] + scene.edges[:-1]) / 2
        axes.plot(centres, limit, ":", color="k", lw=0.8, label=None if k else "limit")
    scene.label(axes)
    axes.legend(handlelength=1.4, ncols=1 + (len(labels) >= _MOST_NAMED))


def curves(
    axes: Any, run: RunData, quantities: Sequence[Quantity], label: str, times: np.ndarray | None
) -> None:
    """Values against time, with a line for each body, and any targets, bounds and switches."""
    colours, named = itertools.cycle(COLOURS), {}
    for each in quantities:
        parts = each.type.component_names(
            each.name, list(map(name_of, run.problem.model.coordinates))
        )
        for k, (name, colour) in enumerate(zip(parts, colours, strict=False)):
            values = each.values[:, k]
            width = {"lw": 0.6} if values.ndim > 1 else {}
            named[shown(name)] = axes.plot(run.t, values, color=colour, **width)[0]
            if each.target is not None and len(quantities) <= _MOST_NAMED:
                ends = np.ravel(each.target[k])
                axes.plot(run.t[-1] + 0 * ends, ends, "*", color=colour, ms=6)
            if times is not None:
                axes.plot(times, interpolated(run.t, values, times), "o", color=colour, ms=3)
            _limits(axes, run, each, colour)
    constraints.mark_switches(axes, run)
    axes.set_xlabel("$t$")
    axes.set_ylabel(label, parse_math=False)
    is_in_label = len(named) == 1 and f" {label}".endswith(f" {next(iter(named))}")
    if len(named) <= _MOST_NAMED and not is_in_label:
        for text in axes.legend(named.values(), named, handlelength=1.4).get_texts():
            text.set_parse_math(False)


def _limits(axes: Any, run: RunData, quantity: Quantity, colour: str) -> None:
    """An input's finite bounds are dotted, and the limits of path constraints dashed."""
    for bound in quantity.input.bounds if quantity.input else ():
        level = float(bound.subs({x: run.problem.parameters[x.name] for x in bound.free_symbols}))
        if np.isfinite(level):
            axes.axhline(level, color=colour, ls=":", lw=0.8)
    for limit in constraints.limits_on(run, quantity.symbols):
        axes.plot(run.t, limit, "--", color=colour, lw=0.7)


def path(axes: Any, run: RunData, times: np.ndarray | None) -> None:
    """A landscape's path in its first two coordinates."""
    problem, points = run.problem, run.state[:, :2]
    fixed = problem.constrained[:2]
    axes.plot(*points.T)
    axes.plot(*points[0], "s", color="k", ms=3.5, label="start")
    if problem.target is not None and fixed.all():
        axes.plot(*problem.target[:2], "*", color="k", ms=7, label="target")
    elif problem.target is not None and fixed.any():
        rule = axes.axvline if fixed[0] else axes.axhline
        rule(problem.target[int(fixed[1])], color="k", lw=0.8, label="target")
    axes.legend(handlelength=1.4)
    if times is not None:
        axes.plot(*interpolated(run.t, points, times).T, "o", color=COLOURS[0], ms=3)
    axes.set_xlabel(shown(problem.model.coordinates[0].name), parse_math=False)
    axes.set_ylabel(shown(problem.model.coordinates[1].name), parse_math=False)


def errors(axes: Any, runs: Mapping[str, RunData]) -> None:
    """The squared distance of each of `runs` from the target, over the initial one."""
    initial = next(iter(runs.values())).error[0]
    axes.set(xlabel="$t$", ylabel="squared error / initial" if initial > 0 else "squared error")
    for (label, run), style in zip(runs.items(), ("-", "--"), strict=False):
        visible = run.error > _ROUND_OFF * np.nanmax(run.error)
        axes.semilogy(run.t[visible], run.error[visible] / (initial or 1), style, label=label)
        axes.update_datalim([(t, 1) for t in run.t[[0, -1]]], updatey=False)
    if axes.dataLim.y1 < 10 * axes.dataLim.y0:  # Less than a decade has no logarithmic ticks.
        axes.set_yscale("linear")
    if len(runs) > 1:
        axes.legend()
