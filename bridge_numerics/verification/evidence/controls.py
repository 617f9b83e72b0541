"""Whether the control and the costate that come with a path are the optimum's."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from bridge_numerics.io.names import CONTROL, COSTATE, Optional
from bridge_numerics.verification.arrays import (
    accumulated,
    column,
    interpolated,
    joined,
    middles,
    norms,
)
from bridge_numerics.verification.evidence.control_comparison import (
    Comparison,
    compare_all,
    tolerance,
)
from bridge_numerics.verification.evidence.findings import Evidence, percent
from bridge_numerics.verification.evidence.small_components import in_a_control
from bridge_numerics.verification.reference.departure import Departure
from bridge_numerics.verification.subject.space import Minimum

# A discrete rule explains an error in the control if it leaves under this fraction of it.
_EXPLAINED = 0.2
# An array may pass although the reference's error takes it this factor beyond its tolerance.
_LEEWAY = 1.05
# An array is a multiple of the optimum's if that leaves under this fraction of its error.
_A_MULTIPLE = 0.08
_UNDETERMINED = "an exact target barely fixes the costate of modes that the controls hardly reach"


@dataclass
class ControlEvidence:
    """The `evidence`, the comparisons that are `wrong`, and the arrays that are `controls`."""

    evidence: Evidence = field(default_factory=Evidence)
    wrong: list[Comparison] = field(default_factory=list)
    controls: list[Optional] = field(default_factory=list)


def weigh_controls(
    departure: Departure,
    other_grid: Minimum | None,
    rtol: float,
    too_coarse: bool,
    far: bool,
    excuse: Callable[[Comparison], Evidence | None] | None = None,
) -> ControlEvidence:
    """Judge every optional array. Samples that are `too_coarse` can show only a wrong sign.

    Beside a path that is `far` from the optimum, no scheme excuses a control. In a general problem
    `excuse` gives the evidence on an array that differs from the optimum's and may yet be right.
    """
    result, limit = ControlEvidence(), tolerance(rtol)
    evidence, subject = result.evidence, departure.subject
    for given, found in compare_all(departure.reference, other_grid):
        if given.role == CONTROL or (found and found.role == CONTROL and found.defect() <= limit):
            result.controls.append(given)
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
            is_open = found.defect() + found.errors[0] > limit
            if excuse and is_open and (other := excuse(found)):
                evidence.skipped[found.role] = "it need not be the optimum's"
                evidence.notes += other.notes
                evidence.doubts += other.doubts
                continue
            is_excusable = found.defect() > limit and not far and excuse is None
            rule = _rule_that_drives(departure, found) if is_excusable else ""
            _weigh(result, found, limit, rule, too_coarse)
            if excuse is None and not is_open:
                evidence.doubts += in_a_control(departure.space.problem, found, rtol).doubts
    for role in (CONTROL, COSTATE):
        if role not in evidence.checks:
            unread = any(each.role == role for each in subject.trajectory.optional)
            why = "it has no known shape" if unread else f"no {role} was given"
            evidence.skipped.setdefault(role, why)
    return result


def _is_undetermined(departure: Departure, found: Comparison, limit: float) -> bool:
    """Whether a costate differs only as it may: not by a sign or a factor."""
    problem = departure.space.problem
    if not (departure.space.why_no_costate and problem.on_grid and problem.exact_target):
        return False
    return limit < found.defect() and not is_a_multiple(found)


def is_a_multiple(found: Comparison) -> bool:
    """Whether an array differs from the optimum's by a factor, which may be a sign."""
    factor = np.sum(found.given * found.right) / (np.sum(found.right**2) or np.inf)
    return found.defect(factor * found.right) < _A_MULTIPLE * found.defect()


def _unread(departure: Departure, given: Optional) -> str:
    if not given.role:
        return (
            f"{given.name} may be a control, and is not the optimum's. If it is one, rename it, as "
            "in --rename NAME=control. If not, use --ignore NAME."
        )
    reference = departure.reference
    right = reference.controls[0][0] if given.role == CONTROL else reference.best.costate
    return (
        f"{given.name} could not be judged: it has shape {list(given.array.values.shape)}, where a "
        f"{given.role} has {[len(departure.subject.trajectory.t), *right.shape[1:]]}, or one row "
        "fewer. Save it so, or use --ignore NAME."
    )


def _weigh(
    result: ControlEvidence, found: Comparison, limit: float, rule: str, too_coarse: bool
) -> None:
    """Record one array's check, and a fault unless something else may account for its error.

    `rule` is the one by which a control drives the path, if it does.
    """
    evidence, defect, role = result.evidence, found.defect(), found.role
    off = f"The {role} is {percent(defect)} from the optimum's"
    is_reversed = defect > limit and found.is_reversed(limit)
    if rule and not is_reversed and found.size(found.right) < 1 / _LEEWAY and defect < 1:
        limit = 1.0  # The component is too small to matter, and only absorbs the scheme's error.
    if role not in evidence.checks or defect > evidence.checks[role].value:
        evidence.add(role, defect, limit)

    excuses = []
    if defect <= limit + sum(found.errors) and (
        defect > limit or defect + found.errors[0] > _LEEWAY * limit
    ):
        excuses.append(
            f"{off}, which itself is known only to {percent(sum(found.errors))}. "
            "Raise rtol, or refine the problem's grid if it has one."
        )
    if defect <= limit and found.too_rounded and found.as_saved > limit:
        excuses.append(f"The {role} has too few digits to be judged. Save more.")
    if defect > limit and rule:
        excuses.append(
            f"{off}, although it does drive this path {rule}. Refine your steps and tolerances."
        )
    if defect > limit and too_coarse:
        excuses.append(f"{off}.")
    if is_reversed or (defect > limit and not excuses):
        how = "has the wrong sign" if is_reversed else f"is {percent(defect)} from the optimum's"
        evidence.faults.append(f"The {role} that comes with it {how}.")
        result.wrong.append(found)
    else:
        evidence.doubts += excuses


def _rule_that_drives(departure: Departure, found: Comparison) -> str:
    """The rule by which a control that is not the optimum's does drive the path, if any."""
    t = departure.subject.t
    if found.role != CONTROL or len(t) < 4 or not departure.has_path:
        return ""
    timings = [found]
    if len(found.t) == len(t) - 1:  # A rule takes a control on the steps to lie midway.
        timings.append(replace(found, t=middles(t)))
    left, rule = min(_dynamics(departure, each) for each in timings)
    return rule if left <= _EXPLAINED else ""


def _dynamics(departure: Departure, found: Comparison) -> tuple[float, str]:
    """The least residual of ẋ = b + Gu on the user's steps under the usual rules, and that rule.

    It is taken in the component whose control errs most, as a fraction of that error.
    """
    space, subject, best = departure.space, departure.subject, departure.reference.best
    t, nodes, base = subject.t, departure.t, departure.base
    right = space.controls(base, interpolated(best.t, best.costate, nodes))[0]
    if right.shape[1:] != found.whole.shape[1:]:
        return np.inf, ""
    gap = found.whole - interpolated(nodes, right, found.t)
    forcings = [space.forcing(base, x) for x in (right, right + joined(found.t, gap, nodes))]
    if forcings[0] is None or forcings[0].shape != base.shape:
        return np.inf, ""
    steps = column(np.diff(t), base)
    exact, own = (
        np.diff(interpolated(nodes, accumulated(nodes, middles(np.asarray(x))), t), axis=0) / steps
        for x in forcings
    )
    drift, optimal = (interpolated(nodes, space.drift(x), t) for x in (departure.path, base))
    velocity = np.diff(subject.path, axis=0) / steps - own
    moved = np.diff(departure.sampled, axis=0) / steps - middles(drift - optimal)
    rules = {
        "in continuous time": lambda: moved + exact - own,
        "by the trapezoid rule": lambda: velocity - middles(drift),
        "by Euler's rule": lambda: velocity - drift[:-1],
        "by the implicit Euler rule": lambda: velocity - drift[1:],
    }
    grid = subject.like_axes if space.problem.on_grid else ()
    error, forcing = (norms(middles(t), x, grid).ravel() for x in (own - exact, exact))
    worst = np.argmax(error / (forcing + 1e-9 * forcing.max() + 1e-300))
    # An error that averages out within each step leaves no residual, and is not explained by that.
    if error[worst] <= found.defect() / 2 * forcing[worst]:
        return np.inf, ""
    sizes = {name: norms(middles(t), x(), grid).flat[worst] for name, x in rules.items()}
    name = min(sizes, key=sizes.__getitem__)
    return sizes[name] / error[worst], name
