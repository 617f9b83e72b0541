"""Whether the misses of a replay show that a path obeys its dynamics, or that it does not."""

from dataclasses import replace

import numpy as np

from bridge_numerics.evidence.findings import REPLAYED_PATH
from bridge_numerics.io.shapes import axis_names, unknown_names
from bridge_numerics.problem.components import shared_by_components
from bridge_numerics.verification.evidence.findings import Evidence, percent
from bridge_numerics.verification.evidence.replaying import allowances
from bridge_numerics.verification.evidence.replaying.allowances import Allowance
from bridge_numerics.verification.evidence.replaying.applied import applied_control
from bridge_numerics.verification.evidence.replaying.measure import Level, Measure
from bridge_numerics.verification.evidence.replaying.site import site_of

CONTROL_EFFECT = "control's effect"
# A control's effect may be off by this multiple of rtol, as a control may be from the optimum's.
_EFFECT_FACTOR = 5.0
# Misses above this fraction of a control's effect could hide that the control was ignored.
_SWAMPED = 0.25
# Another reading of the file casts doubt on a fault if its misses are under this fraction.
_BETTER_READ = 0.5
# Misses are no noise if neighbours correlate by this much, and by so many standard errors.
_CORRELATED, _STANDARD_ERRORS = 0.5, 3.0


def path_evidence(measure: Measure) -> Evidence:
    """The check "replayed path". It passes on the misses themselves, with nothing allowed for."""
    evidence, rtol, level = Evidence(), measure.rtol, measure.levels[0]
    allowed: list[Allowance] = []
    if np.isfinite(level.value) and level.value > rtol and not measure.monitor.expired:
        level, allowed = allowances.steadiest(measure)
        if measure.site.domain is not None:
            limit, of_the_grid = allowances.in_the_continuum(measure, level)
            level, allowed = min(level, limit, key=lambda each: each.value), allowed + of_the_grid
    if evidence.add(REPLAYED_PATH, level.value, rtol).passed:
        evidence.support.append(f"The path obeys the dynamics: {_missed(measure, level)}.")
    elif measure.monitor.expired:
        evidence.doubts.append("The time limit came before the replay could decide. Raise it.")
    elif not np.isfinite(level.value):
        evidence.doubts.append(
            "The model could not be integrated from the path's own states. Check that it is "
            "defined and well-posed there, or save more times."
        )
    else:
        allowed += [
            *allowances.from_the_control(measure),
            *allowances.from_the_start(measure, level),
        ]
        _blame(evidence, measure, level, allowed)
    return evidence


def _blame(evidence: Evidence, measure: Measure, level: Level, allowed: list[Allowance]) -> None:
    rtol = measure.rtol
    total = np.nan_to_num(np.sum([each.values for each in allowed], axis=0), nan=np.inf)
    found = f"The path does not follow the dynamics to rtol: {_missed(measure, level)}"
    longest = max(measure.levels, key=lambda each: each.length)
    if _may_be_noise(measure):
        evidence.doubts.append(
            f"{found}. The problem has noise, and these misses may be that noise. Verify a path "
            "without noise, or many paths together."
        )
    elif not np.max(level.values - total) > rtol:
        cause = max(allowed, key=lambda each: each.values[np.argmax(level.values)])
        evidence.doubts.append(f"{found}, but {cause.remedy}")
    elif rule := allowances.discrete_rule(measure, total):
        evidence.doubts.append(f"{found}, but it does obey {rule} on its own steps. Shorten them.")
    elif (
        measure.sizes(longest.misses.gaps).max() < rtol / 2
        and len(longest.sample.steps) <= measure.settings.fewest_legs
    ):
        evidence.doubts.append(
            f"{found}, but it is nowhere far from its replay. Tighten your solver's tolerance."
        )
    else:
        evidence.faults.append(f"{found}.")


def effect_evidence(measure: Measure) -> Evidence:
    """The check that the control acts, however small it is beside the passive motion.

    The misses are fitted by a multiple of the control's effect. A control that was ignored leaves
    the multiple 1, and one with the wrong sign 2. Sums over time are tried too, since rounding
    cancels in them. The components of one field are fitted together.
    """
    evidence, misses, rtol = Evidence(), measure.stepwise.misses, measure.rtol
    weights, parts = misses.weights[:, None] / measure.scales, measure.dynamics.parts
    totals = _pooled(measure, measure.summed(misses._replace(gaps=measure.effects)))
    acts = _driven(measure) & (totals > 0)
    if not acts.any() or not np.isfinite(misses.gaps).all():
        evidence.skipped[CONTROL_EFFECT] = "no control acts on the replay"
        return evidence

    def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return _pooled(measure, np.bincount(parts, np.sum(left * right, axis=0)))

    fits, steps = [], (weights * misses.gaps, weights * measure.effects)
    for gaps, effects in (steps, [np.cumsum(each, axis=0) for each in steps]):
        squares = np.where(acts, products(effects, effects), np.inf)
        multiple = products(gaps, effects) / squares
        whole = products(gaps, gaps) / squares
        fits.append((multiple, np.sqrt(np.maximum(whole - multiple**2, 0)), np.sqrt(whole)))
    multiple, scatter, whole = np.where(fits[0][1] < fits[1][1], *np.array(fits))
    limit, shown = min(_EFFECT_FACTOR * rtol, _SWAMPED), np.maximum(np.abs(multiple) - scatter, 0)
    part = int(np.argmax(shown))
    if not evidence.add(CONTROL_EFFECT, shown[part], limit).passed:
        found = (
            f"The control does not drive the path: {_name(measure, part)} moves as if the control "
            f"were {round(1 - multiple[part], 2) + 0:g} times what the file holds"
        )
        allowed = list(allowances.from_the_control(measure))
        if measure.site.domain is not None:
            allowed += allowances.in_the_continuum(measure, measure.stepwise)[1]
        excused = sum(_pooled(measure, each.values)[part] for each in allowed)
        if shown[part] - excused / totals[part] > limit:
            evidence.faults.append(f"{found}.")
        else:
            evidence.doubts.append(
                f"{found}, but {max(allowed, key=lambda x: x.values[part]).remedy}"
            )
    elif (swamped := (whole > _SWAMPED) & (totals > rtol**2) & _leading(measure, totals)).any():
        evidence.doubts.append(
            f"The misses of {_name(measure, int(np.argmax(swamped * whole)))} are too large beside "
            "its control's effect to show that the control was applied. Tighten your solver's "
            "tolerance, and save more digits."
        )
    return evidence


def misreadings(measure: Measure) -> list[str]:
    """Why misses may come from the way in which the file was read."""
    applied, trajectory, found = measure.applied, measure.site.trajectory, []
    if applied.lacking:
        found.append(
            f"The path cannot be replayed without {' and '.join(applied.lacking)}. Save that too."
        )
    if applied.lacking or not applied.arrays:
        found += applied.unread
    for rival in trajectory.rivals if trajectory.problem.smoothing is None else ():
        stored = np.zeros((trajectory.stored, *rival.state.shape[1:]))
        stored[trajectory.rows] = rival.state
        site = site_of(replace(trajectory, placement=rival._replace(state=stored)))
        other = Measure(
            site, applied_control(site), measure.rtol, measure.monitor, measure.settings
        )
        if other.stepwise.value < _BETTER_READ * measure.stepwise.value:
            found.append(
                f"The path fits better if it is read {rival.said or 'as it is stored'}. Save the "
                "coordinates and the names of the axes, or use --grid."
            )
            break
    return found


def _pooled(measure: Measure, values: np.ndarray) -> np.ndarray:
    """A value for each part, summed over the components of each field on a grid."""
    problem = measure.dynamics.problem
    return shared_by_components(problem.model, values, 0, np.add) if problem.on_grid else values


def _driven(measure: Measure) -> np.ndarray:
    """The parts whose rate the control changes at once, and not only through the others."""
    replayer, steps = measure.replayer, measure.stepwise.misses.steps
    t, x = (measure.t[steps] + measure.t[steps + 1]) / 2, replayer.state[steps]
    u = replayer.control.on(steps)(t)
    rates = [measure.dynamics.terms(t, x, each).rate for each in (u, 0 * u)]
    return measure.dynamics.norms(rates[0] - rates[1]).max(axis=0) > 0


def _leading(measure: Measure, totals: np.ndarray) -> np.ndarray:
    """The parts whose control is not small beside the same variable's on another body."""
    dynamics = measure.dynamics
    greatest = np.zeros(len(totals))
    greatest[dynamics.parts] = dynamics.largest(totals[dynamics.parts])
    return totals >= _SWAMPED * greatest


def _may_be_noise(measure: Measure) -> bool:
    """Whether the problem has noise, and the misses are not shown to be smoother than noise."""
    problem, level = measure.dynamics.problem, measure.stepwise
    if not (problem.noise or problem.reaction_noise):
        return False
    gaps = level.misses.gaps[:, measure.dynamics.parts == np.argmax(level.values)]
    correlation = np.sum(gaps[1:] * gaps[:-1]) / np.sum(gaps**2)
    return not correlation > max(_CORRELATED, _STANDARD_ERRORS / np.sqrt(len(gaps)))


def _missed(measure: Measure, level: Level) -> str:
    """The worst variable's misses, and the step and place at which they arise fastest."""
    part, single, site = int(np.argmax(level.values)), measure.stepwise.misses, measure.site
    durations = np.diff(measure.t)[single.steps]
    row = int(
        np.argmax(measure.sizes(single.gaps)[:, part] / np.maximum(durations, durations.mean()))
    )
    first, last = measure.t[single.steps[row] :][:2]
    place = ""
    if site.domain is not None:
        field = np.abs(single.gaps[row, site.dynamics.parts == part]).reshape(site.domain.shape)
        cell = np.unravel_index(field.argmax(), field.shape)
        sides = zip(axis_names(site.dynamics.problem), site.domain.axes(), cell, strict=True)
        place = ", near " + ", ".join(f"{name} = {x[k]:.3g}" for name, x, k in sides)
    return (
        f"the replay misses {_name(measure, part)} by {percent(level.value)} of its range in all, "
        f"and most between t = {first:.6g} and {last:.6g}{place}"
    )


def _name(measure: Measure, part: int) -> str:
    problem, dynamics = measure.dynamics.problem, measure.dynamics
    names = unknown_names(problem)
    if problem.on_grid:
        return names[part]
    body, variable = divmod(part, dynamics.variables.max() + 1)
    if problem.smoothing is not None:
        return f"particle {body + 1}"
    return f"{names[variable]} of body {body + 1}" if (problem.count or 1) > 1 else names[variable]
