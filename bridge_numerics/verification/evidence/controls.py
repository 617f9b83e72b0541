"""Whether the arrays that come with a path belong to it, and what its samples force it to cost."""

from dataclasses import dataclass, field, replace

import numpy as np

from bridge_numerics.checks import Check
from bridge_numerics.io.names import CONTROL, COSTATE, Optional
from bridge_numerics.io.shapes import rounding_of_each
from bridge_numerics.verification.arrays import accumulated, column, interpolated, joined, middles
from bridge_numerics.verification.diagnosis import mistakes_in
from bridge_numerics.verification.evidence.control_comparison import (
    Comparison,
    compare_all,
    norms,
    tolerance,
)
from bridge_numerics.verification.reference.departure import Departure
from bridge_numerics.verification.subject.space import Minimum

# A discrete rule explains an error in the control if it leaves under this share of it.
_EXPLAINED = 0.2
FAR_COSTLIER = 0.5
_UNDETERMINED = "an exact target barely fixes the costate of modes that the controls hardly reach"


@dataclass
class ControlEvidence:
    """`wrong` holds the comparisons that fail the path, and `doubts` what bars a plain pass."""

    checks: dict[str, Check] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    wrong: list[Comparison] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def weigh_controls(
    departure: Departure, other_grid: Minimum | None, rtol: float
) -> ControlEvidence:
    """Judge every optional array of the trajectory."""
    evidence, limit, space = ControlEvidence(), tolerance(rtol), departure.space
    for given, found in compare_all(departure.subject, departure.reference, other_grid):
        if found and given.role == COSTATE and _is_undetermined(departure, found, limit):
            evidence.skipped[COSTATE] = _UNDETERMINED
            evidence.notes.append(
                f"Not used: {given.name}. It is not the reference's, but {_UNDETERMINED}."
            )
        elif found is None or (not given.role and found.defect() > limit):
            evidence.doubts.append(_unread(departure, given))
        else:
            if not given.role:
                evidence.notes.append(f"{given.name} agrees with the optimum's {found.role}.")
            if np.isnan(given.array.values).any():
                evidence.notes.append(f"Of the {found.role}, only {given.name} was given.")
            _weigh(evidence, departure, found, limit)
            bounds = space.control_bounds() if found.role == CONTROL else None
            if bounds is not None and bounds.shape[1:] == found.whole.shape[1:]:
                beyond = np.abs(found.whole - found.whole.clip(*bounds)) - found.slack
                value = max(0.0, np.max(beyond / found.unit))
                evidence.checks["bounds"] = Check("bounds", value, rtol)
    for role in (CONTROL, COSTATE):
        if role not in evidence.checks:
            unread = any(x.role == role for x in departure.subject.trajectory.optional)
            evidence.skipped.setdefault(
                role, "it has no known shape" if unread else f"no {role} was given"
            )
    return evidence


def _is_undetermined(departure: Departure, found: Comparison, limit: float) -> bool:
    """Whether a costate differs only as it may: not by a sign or a factor."""
    problem = departure.space.problem
    loose = departure.space.why_no_costate and problem.on_grid and problem.exact_target
    return bool(loose and found.defect() > limit and not mistakes_in(found, ()))


def _unread(departure: Departure, given: Optional) -> str:
    if not given.role:
        return (
            f"{given.name} may be a control, and is not the optimum's. If it is one, rename it, as "
            "in --rename NAME=control. If not, use --ignore NAME."
        )
    best = departure.reference.best
    right = (
        best.costate
        if given.role == COSTATE
        else departure.space.controls(best.path, best.costate)[0]
    )
    return (
        f"{given.name} could not be judged: it has shape {list(given.array.values.shape)}, where a "
        f"{given.role} has {[len(departure.subject.trajectory.t), *right.shape[1:]]}, or one row "
        "fewer. Save it so, or use --ignore NAME."
    )


def _weigh(
    evidence: ControlEvidence, departure: Departure, found: Comparison, limit: float
) -> None:
    defect, (in_time, in_space), role = found.defect(), found.errors, found.role
    off = f"its {role} is {defect:.1%} from the optimum's"
    t, (residual, rule) = departure.subject.t, (np.nan, "")
    if role == CONTROL:  # A rule takes a control on the steps to lie midway.
        timings = [found, replace(found, t=middles(t))][: 1 + (len(found.t) == len(t) - 1)]
        residual, rule = min(_dynamics(departure, each) for each in timings)
    negligible = found.size(found.right) < 0.99 and defect < 1
    if defect > limit and residual <= _EXPLAINED * defect and negligible:
        limit = 1.0
    if defect <= limit:
        if found.too_rounded:
            evidence.doubts.append(f"its {role} has too few digits to be judged. Save more.")
        elif defect + in_time > 1.05 * limit:
            evidence.doubts.append(f"{off}, which itself is known only to {in_time:.1%}.")
    elif defect <= limit + in_time + in_space:
        evidence.doubts.append(
            f"{off}, which itself is known only to {in_time + in_space:.1%}. "
            "Raise rtol, or refine the problem's grid if it has one."
        )
    elif residual <= _EXPLAINED * defect:
        evidence.doubts.append(
            f"{off}, although it does drive this path {rule}. Refine your steps and tolerances."
        )
    else:
        evidence.wrong.append(found)
    if role not in evidence.checks or defect > evidence.checks[role].value:
        evidence.checks[role] = Check(role, defect, limit)
        if np.isfinite(residual):  # The state may use up a tolerance of its own.
            allowed = max(limit, residual if defect <= limit else 0.0)
            evidence.checks["dynamics"] = Check("dynamics", residual, allowed)


def _dynamics(departure: Departure, found: Comparison) -> tuple[float, str]:
    """The least residual of ẋ = b + Gu on the user's steps under the usual rules, and that rule.

    It is taken in the component whose control errs most, and in the unit of that control's defect.
    """
    space, subject, nodes = departure.space, departure.subject, departure.t
    best, t = departure.reference.best, subject.t
    right = space.controls(best.path, best.costate)[0]
    if right.shape[1:] != found.whole.shape[1:] or len(t) < 4 or not departure.has_path:
        return np.nan, ""
    gap = found.whole - interpolated(nodes, right, found.t)
    forcings = [space.forcing(best.path, x) for x in (right, right + joined(found.t, gap, nodes))]
    if forcings[0] is None or forcings[0].shape != best.path.shape:
        return np.nan, ""
    steps = column(np.diff(t), best.path)
    exact, own = (
        np.diff(interpolated(nodes, accumulated(nodes, middles(np.asarray(x))), t), axis=0) / steps
        for x in forcings
    )
    drift, base = (interpolated(nodes, space.drift(x), t) for x in (departure.path, best.path))
    velocity = np.diff(subject.path, axis=0) / steps - own
    moved = np.diff(departure.sampled, axis=0) / steps - middles(drift - base)
    rules = {
        "in continuous time": moved + exact - own,
        "by the trapezoid rule": velocity - middles(drift),
        "by Euler's rule": velocity - drift[:-1],
        "by the implicit Euler rule": velocity - drift[1:],
    }
    grid = tuple(range(-len(space.problem.model.coordinates), 0)) * space.problem.on_grid
    error, forcing = (norms(middles(t), x, grid).ravel() for x in (own - exact, exact))
    worst = np.argmax(error / (forcing + 1e-9 * forcing.max() + 1e-300))
    sizes = {name: norms(middles(t), x, grid).flat[worst] for name, x in rules.items()}
    name = min(sizes, key=sizes.__getitem__)
    # An error that averages out within each step leaves no residual, and is not explained by that.
    hidden = error[worst] <= found.defect() / 2 * forcing[worst]
    return found.defect() * (1.0 if hidden else sizes[name] / error[worst]), name


def forced_excess(departure: Departure, rtol: float) -> float:
    """The cost of the control that the samples' departure needs, as a share of the optimum's.

    Between two samples no path is cheaper than the straight one, so a zigzag of small amplitude
    can force a large cost. Rounding is not counted, nor is a departure that is nearly as smooth
    as the optimum.
    """
    subject, reference = departure.subject, departure.reference
    t, best = subject.trajectory.t, reference.best
    speed = np.diff(reference.seen, axis=0) / column(np.diff(best.t), reference.seen)
    slack = (
        rounding_of_each(subject.state, 2) + np.abs(speed).max(axis=0) * subject.trajectory.jitter
    )
    gap = subject.state - reference.at(t)
    jumps = np.maximum(np.abs(np.diff(gap, axis=0)) - 2 * middles(slack), 0)
    extra = np.sum(jumps**2 / column(np.diff(t), gap)) / gap[0].size
    forcing = subject.space.effect(best.path, best.costate)
    forcing = forcing if departure.has_path else speed
    steps = np.diff(best.t)
    kinetic = max(
        steps @ np.mean(speed.reshape(len(steps), -1) ** 2, axis=1),
        reference.span**2 / t[-1] / gap[0].size,
    )
    own = np.mean(norms(best.t[: len(forcing)], forcing) ** 2) * best.t[-1]
    return float(extra / max(own, (10 * rtol) ** 2 * kinetic / FAR_COSTLIER))
