"""A run's constraints and switches, as marks on its panels and as panels of their own."""

from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.figures.style import BLUE, GREY, RED
from bridge_numerics.runs import RunData
from bridge_numerics.runs.inputs import input_values
from bridge_theory.models import Constraint
from bridge_theory.models.constraints import is_local

# A constraint is drawn as active where its multiplier is above this fraction of its mean. An
# interior-point method leaves a far smaller one elsewhere.
_ACTIVE = 1e-3
# More switching times than this would hide the curves.
_MOST_SWITCHES = 40
_SIGNS = {"<=": "≤", ">=": "≥", "==": "="}


def path_constraints(run: RunData) -> list[Constraint]:
    """Those that hold at all times."""
    return [each for each in run.problem.model.constraints if each.kind == "path"]


def limits_on(run: RunData, components: tuple[sp.Expr, ...]) -> list[np.ndarray]:
    """The right side of each path constraint on this scalar, as (nodes, sites)."""
    return [_sides(run, each)[1] for each in path_constraints(run) if (each.left,) == components]


def mark_switches(axes: Any, run: RunData) -> None:
    """A thin line at each switching time."""
    times = run.details.get("switching_times", ())
    if len(times) <= _MOST_SWITCHES:
        for time in times:
            axes.axvline(time, color="0.75", lw=0.6, zorder=0)


def draw_constraint(axes: Any, run: RunData, constraint: Constraint) -> None:
    """Both sides where they are closest, the active times in grey, and the multiplier."""
    left, right = _sides(run, constraint)
    excess = np.abs(left - right) if constraint.is_equality else constraint.sign * (left - right)
    worst = np.arange(len(run.t)), np.nan_to_num(excess, nan=-np.inf).argmax(axis=1)
    lines = axes.plot(run.t, left[worst], color=BLUE, label="value")
    lines += axes.plot(run.t, right[worst], "--", color="k", lw=1, label="limit")
    title = f"{constraint.name}: value {_SIGNS[constraint.relation]} limit"
    axes.set_title(title, parse_math=False)
    axes.set(xlabel="$t$", ylabel="value" if left.shape[1] == 1 else "value nearest its limit")
    if constraint.name in run.multipliers:
        values = run.multipliers[constraint.name].reshape(len(run.t), -1)
        total = values.sum(axis=1)
        if values.shape[1] > 1 and run.problem.on_grid and run.problem.domain is not None:
            total = values @ run.problem.domain.volumes.ravel()
        lines += _multiplier(axes, run.t, total)
    axes.legend(handles=lines, loc="best", ncols=2, handlelength=1.4, columnspacing=1)


def _multiplier(axes: Any, t: np.ndarray, density: np.ndarray) -> list[Any]:
    """It is drawn accumulated, in which form an atom is a step and no spike."""
    steps = np.diff(t) * (density[1:] + density[:-1]) / 2
    twin = axes.twinx()
    lines = twin.plot(t, np.append(0, np.cumsum(steps)), color=RED, lw=1, label="multiplier")
    twin.set_ylabel("accumulated multiplier", color=RED)
    active = np.abs(density) > _ACTIVE * np.abs(steps).sum() / (t[-1] - t[0])
    style = {"color": GREY, "alpha": 0.13, "lw": 0, "transform": axes.get_xaxis_transform()}
    return [*lines, axes.fill_between(t, 0, 1, active, label="active", **style)]


def _sides(run: RunData, constraint: Constraint) -> np.ndarray:
    """The left and the right side, each (nodes, sites). A single constraint has one site."""
    nodes = len(run.t)
    inputs = {each.variable: x.reshape(nodes, -1) for each, x in input_values(run).items()}
    sides = [constraint.left, constraint.right]
    with np.errstate(all="ignore"):
        state = run.state.reshape(nodes, -1)
        values = DerivedEquations(run.problem).at_sites(sides, run.t, state, 0.0, inputs)
    return values if is_local(constraint, run.problem.model) else values[..., :1]
