"""From a first path to a local minimum: lower the barrier, remove the slack, leave any saddle."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bridge_numerics.discretise.grid.admissible import MASS_TOLERANCE, Region
from bridge_numerics.grid.action import Action, Point, dot
from bridge_numerics.grid.newton import Search
from bridge_numerics.monitor import Monitor

_TOLERANCE, _ROUGH_TOLERANCE = 1e-11, 1e-5
# The barrier raises the cost by at most its `gap`, a share of the cost that falls in stages.
_FIRST_GAP, _GAP_RATIO, _SUFFICIENT_GAP, _LAST_GAP = 1.0, 0.1, 1.1e-4, 1.1e-9
_INNER_IN_A_CHEAP_STAGE = 60
_SLIP_TOLERANCE = 1e-8
_MULTIPLIER_UPDATES = 30
_MOST_SADDLES = 12
_STOPPED_SHORT = (
    "the search for the optimum stopped short of a minimum. Raise control.steps, smooth the end "
    "states, shorten the horizon, or set control.terminal_weight for a soft target."
)
_NEAR_MISS = " It misses by only {:.1g} of the field, which may be the error of the steps in time."
_BLOCKED = (
    "flux control cannot reach this target: mass would have to cross a place where the mobility is "
    'zero. Keep model.mobility positive there, add "reaction" to model.controls, or set '
    "control.terminal_weight for a soft target."
)


class Optimum(NamedTuple):
    """Where a search ended. `failure` is empty at a local minimum."""

    search: Search
    failure: str
    saddles: int

    @property
    def costate(self) -> np.ndarray:
        """Λ at the nodes, by the discrete Legendre transform.

        Where mass is conserved the controls leave a constant open on each step. The costate
        equation fixes all but one, and the terminal condition or a zero mean at T the last.
        """
        point, conserved = self.search.point, self.search.region.conserved
        action, axes = point.action, tuple(range(2, point.path.ndim))
        half = action.dt / 2 * point.force
        nodes = np.concatenate([point.costate + half, point.costate[-1:] - half[-1:]])
        if conserved.any():
            # Weighted by the room, since in a vacuum the costate equation is only an inequality.
            shares = self.search.region.shares(point.path[action.free])
            jumps = action.dt * np.sum(shares * self.search.gradient(point), axes, keepdims=True)
            if action.exact:
                jumps = np.concatenate([jumps, -nodes[-1:].mean(axis=axes, keepdims=True)])
            shifts = np.cumsum(jumps[::-1], axis=0)[::-1]
            nodes += conserved.reshape(point.metric.column) * np.concatenate([shifts, shifts[-1:]])
        return nodes


def find_optimum(
    action: Action, region: Region, path: np.ndarray, monitor: Monitor, near: bool, rough: bool
) -> Optimum:
    """The local minimum reached from `path`, which is `near` it if it is more than a guess.

    A `rough` minimum is only good enough to start another search from.
    """
    with monitor.bar("bridge") as bar, np.errstate(all="ignore"):

        def report(path: np.ndarray) -> None:
            bar.update()
            monitor.save("grid", {"rough path" if rough else "path": path})

        search = Search(action, region, path, report)
        if not np.isfinite(search.point.value):
            return Optimum(search, _undefined(search.point), 0)
        tolerance = _lower_barrier(search, near) if region.walls else _TOLERANCE
        tolerance = max(tolerance, _ROUGH_TOLERANCE * rough)
        for saddles in range(_MOST_SADDLES):
            if failure := _settle(search, tolerance):
                return Optimum(search, failure, saddles)
            if not search.leave_saddle(saddles):
                return Optimum(search, "", saddles)
    return Optimum(search, _STOPPED_SHORT, _MOST_SADDLES)


def _lower_barrier(search: Search, near: bool) -> float:
    """Follow the central path, and return the tolerance that suits its end.

    Beyond a sufficient gap, it goes on only while the stages are cheap.
    """
    count = sum(gap.size for gap in search.region.gaps(search.point.path))
    gap = _FIRST_GAP * (_GAP_RATIO**3 if near or _is_clear(search) else 1)
    while True:
        before = search.inner
        # The cost of a first path through a vacuum is no guide, so a stage repeats as it falls.
        while True:
            scale = search.scale
            search.set_barrier(gap * scale / count)
            if not search.minimise(min(0.03 * gap, 1e-2)):
                return _TOLERANCE
            if search.scale > 0.3 * scale:
                break
        cheap = search.inner - before <= _INNER_IN_A_CHEAP_STAGE
        sufficient = _SUFFICIENT_GAP * (1e-2 if search.factoring else 1)
        if gap <= _LAST_GAP or (gap <= sufficient and not cheap):
            return max(_TOLERANCE, 1e-3 * gap)
        gap = _LAST_GAP if gap < _FIRST_GAP / 500 and _is_clear(search) else gap * _GAP_RATIO


def _is_clear(search: Search) -> bool:
    """Whether the path keeps well away from every wall."""
    return all(gap.min() > 0.02 * gap.mean() for gap in search.region.gaps(search.point.path))


def _settle(search: Search, tolerance: float) -> str:
    """Minimise, and update the multipliers until the slack supplies nothing."""
    previous = np.inf
    for _ in range(_MULTIPLIER_UPDATES):
        if not search.minimise(tolerance):
            return _STOPPED_SHORT
        point, action = search.point, search.point.action
        size = dot(point.path, point.path) or 1.0
        slip = np.sqrt(dot(point.slip, point.slip) / size) * np.ptp(action.times)
        if not slip > _SLIP_TOLERANCE:
            seeped = action.dt * point.metric.seepage(point.costate)
            return _BLOCKED if seeped > _SLIP_TOLERANCE * np.abs(point.path[-1]).sum() else ""
        slack = action.slack * (0.1 if slip > 0.1 * previous else 1)
        if slack.max() < 1e-8 * search.first_slack:
            break
        search.point = Point(replace(action, slack=slack, multipliers=point.costate), point.path)
        search.radius, previous = np.inf, slip
    return (
        "flux control alone cannot reach this target: it cannot set the mass that the reaction "
        'changes, nor part fields that share a flux. Add "reaction" to model.controls, or set '
        "control.terminal_weight for a soft target."
        + (_NEAR_MISS.format(slip) if slip < MASS_TOLERANCE else "")
    )


def _undefined(point: Point) -> str:
    finite = np.isfinite(point.rate).reshape(len(point.rate), -1).all(axis=1)
    if finite.all():
        return (
            "the cost of the first path is not finite. Keep model.mobility and "
            "model.reaction_weight positive, and the stated costs finite, between the end states."
        )
    step = int(np.argmin(finite))
    return (
        f"the model is not finite at step {step} (t = {point.times[step]:.4g}). Keep the end "
        "states away from singularities, and from roots and logarithms of negative numbers."
    )
