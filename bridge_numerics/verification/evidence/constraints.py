"""Whether a path keeps the problem's constraints, at its own times. This needs no optimum.

Each is measured on the scale that `solve` uses for its own runs.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bridge_numerics.evidence.dynamics import Dynamics
from bridge_numerics.evidence.feasibility import Ranges, constraint_scales
from bridge_numerics.evidence.findings import CONSTRAINT
from bridge_numerics.io.shapes import axis_names
from bridge_numerics.verification.arrays import bends, joined, middles
from bridge_numerics.verification.evidence.control_comparison import timings
from bridge_numerics.verification.evidence.findings import Evidence, percent
from bridge_numerics.verification.evidence.replaying.applied import (
    rounding_in,
    rounding_of_the_states,
)
from bridge_numerics.verification.evidence.replaying.site import Site
from bridge_theory.models import Constraint, Model
from bridge_theory.models.auxiliary_structure import underlying

# A solver keeps a constraint far better than it finds the optimum. So a breach of this fraction of
# rtol bars a pass, unless it may come from our own interpolation or from a fitted control.
_SUSPECT = 0.2
# A limit may jump at a node, so it is also read this fraction of the horizon to either side.
_BESIDE = 1e-9


class _Samples(NamedTuple):
    """Times, states and controls that belong together, with their weights in an integral."""

    t: np.ndarray
    x: np.ndarray
    u: np.ndarray
    weights: np.ndarray


class _Breach(NamedTuple):
    """The greatest violation beyond what is `uncertain`, its `size`, its time and its site."""

    certain: float
    size: float
    time: float
    site: int


def constraint_evidence(
    site: Site,
    control: np.ndarray | None,
    rtol: float,
    ranges: Ranges | None = None,
    fitted: bool = False,
    exact: bool = False,
) -> Evidence:
    """`control` has a row for each time or each step. Without it, only the state is tested.

    If it was `fitted` to the path, only what needs it is tested. If it is `exact`, its short
    decimals are not taken for rounding.
    """
    evidence, t, x = Evidence(), site.trajectory.t, site.state
    problem = site.dynamics.problem
    if not problem.model.constraints:
        return evidence
    u = np.zeros((len(t), site.dynamics.control.shape[1])) if control is None else control
    dynamics = site.dynamics.along(t, x, np.concatenate([u, u[-1:]])[: len(t)], 0 * x)
    scales = constraint_scales(dynamics, ranges)
    ends = {"path": True, "final": t[-1] == problem.horizon}
    ends["total"] = t[0] == 0 and ends["final"]
    rough = fitted or bool(site.trajectory.points or site.trajectory.resolution)
    for each in problem.model.constraints:
        name, scale = f"{CONSTRAINT} {each.name}", scales[each.name]
        is_driven = holds_an_input(problem.model, each)
        if fitted and not is_driven:
            continue
        if control is None and is_driven:
            evidence.skipped[name] = "it holds an input, and no control was given"
            continue
        if not ends[each.kind]:
            evidence.skipped[name] = "the times do not span the horizon"
            continue
        readings = [*_readings(t, x, u)]
        if not is_driven:
            readings = [next(_readings(t, x, dynamics.control))]
        breaches = (_breach(site, dynamics, each, x, exact or fitted) for x in readings)
        breach = min(breaches, key=lambda x: x.certain)
        allowed = rtol if rough else _SUSPECT * rtol
        if evidence.add(name, breach.certain / scale, allowed).passed:
            continue
        found = (
            f"It breaks the constraint '{each.name}' by {breach.size:.3g}, which is "
            f"{percent(breach.size / scale)} of its scale, {_place(dynamics, each, breach)}."
        )
        if not np.isfinite(breach.size):
            evidence.doubts.append(f"The constraint '{each.name}' is not defined along the path.")
        elif breach.certain > rtol * scale:
            evidence.faults.append(found)
        else:
            evidence.doubts.append(f"{found} Tighten your solver's tolerance.")
    return evidence


def holds_an_input(model: Model, constraint: Constraint) -> bool:
    """Whether it depends on an input, directly or through an auxiliary field."""
    return bool(underlying(model, constraint.expr).has(*(x.variable for x in model.inputs)))


def _readings(t: np.ndarray, x: np.ndarray, u: np.ndarray) -> Iterator[_Samples]:
    """A control belongs to the times, or to the steps, on which any state may go with it."""
    for times, rows in timings(t, u):
        weights = middles(np.pad(np.diff(t), 1)) if len(times) == len(t) else np.diff(t)
        yield _Samples(times, joined(t, x, times), rows, weights)


def _breach(
    site: Site, dynamics: Dynamics, constraint: Constraint, samples: _Samples, exact: bool
) -> _Breach:
    """How far these `samples` break the constraint."""
    t, x, u, weights = samples
    if constraint.kind == "final":
        t, x, u = dynamics.times[-1:], dynamics.state[-1:], u[len(u) // 2][None]

    def value(t: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return dynamics.constraints(t, x, u)[constraint.name]

    own, slack = value(t, x, u), 0.0
    late = site.trajectory.jitter + _BESIDE * dynamics.times[-1]
    rounding = rounding_of_the_states(site)
    changes: list[tuple[Any, Any, Any]] = [(sign * late, 0.0, 0.0) for sign in (1, -1)]
    changes += [] if exact else [(0.0, 0.0, rounding_in(samples.u))]
    changes += [(0.0, rounding * (dynamics.variables == k), 0.0) for k in set(dynamics.variables)]
    for dt, dx, du in changes:
        slack += np.nan_to_num(np.abs(value(t + dt, x + dx, u + du) - own))
    if constraint.kind == "total":
        # A jump between two times moves a sum by up to half of it, on that step.
        slack = (weights @ (slack + bends(t, own) / 4))[None]
        own = (weights @ own)[None] - dynamics.limit(constraint)
    sizes = np.nan_to_num(np.abs(own) if constraint.is_equality else own, nan=np.inf, posinf=np.inf)
    row, place = np.unravel_index(np.argmax(sizes - slack), sizes.shape)
    certain = max(float(np.max(sizes - slack)), 0.0)
    return _Breach(
        certain, float(sizes[row, place]), t[row], int(place) if own.shape[1] > 1 else -1
    )


def _place(dynamics: Dynamics, constraint: Constraint, breach: _Breach) -> str:
    problem = dynamics.problem
    when = {"path": f"at t = {breach.time:.4g}", "final": "at the end", "total": "in total"}
    if breach.site < 0:
        return when[constraint.kind]
    if not (problem.on_grid and problem.domain):
        return f"{when[constraint.kind]}, in body {breach.site + 1}"
    cell = np.unravel_index(breach.site, problem.domain.shape)
    sides = zip(axis_names(problem), problem.domain.axes(), cell, strict=True)
    return f"{when[constraint.kind]}, near " + ", ".join(f"{a} = {x[k]:.3g}" for a, x, k in sides)
