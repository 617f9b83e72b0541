"""Whether a gradient is exactly that of its own cost, and the faults that no time step explains.

A continuous adjoint errs a little in every row. So a plain factor, or an error in a row or two
that its neighbours do not have, is a bug at any step.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bridge_numerics.testing.gradient.taylor import LONGEST_STEP, Point, Slope, on_other_rows

# So many rows may be wrong, and the fault still count as confined to them.
_FEW_ROWS = 2
# The other rows must then be exact to this fraction, and not only within a large noise.
_SURELY_EXACT = 1e-4
# A row may err by this multiple of what its neighbours do, and of their change from row to row.
_NEIGHBOURS = 3.0
# A factor is plain if it leaves this fraction of the difference. It need leave less if it is far
# from 1, where the error of a continuous adjoint may come on top.
_PLAIN, _PLAIN_IF_FAR, _FAR = 0.01, 0.15, 0.3
_BLOCKS = 4
# Ratios are alike if they spread over under this fraction of their mean.
_ALIKE = 0.05


class Consistency(NamedTuple):
    """Whether the gradient is `exact`, what is wrong with it if that is sure, and what is not."""

    exact: bool
    fault: str = ""
    doubts: tuple[str, ...] = ()


def consistency(given: Point, smooth: Point, rtol: float) -> Consistency:
    """Judged at the user's control, and at a smooth one near it, where every term acts."""
    components = np.flatnonzero(smooth.objective.layout.driven)
    parts = (slice(None), 0, -1)
    slopes = [
        [[point.slope(point.direction(rows, c)) for rows in parts] for c in components]
        for point in (given, smooth)
    ]
    # Noise can hide a small error in every row from a random direction, but less so uphill.
    uphill = [smooth.slope(smooth.uphill(component=c)) for c in components]
    if any(x.gap > 0 for each in (*slopes[1], uphill) for x in each):
        if fault := _unweighted(smooth) or _plain_factor(smooth, rtol) or _confined(smooth, rtol):
            return Consistency(False, fault)
        return _single_rows(smooth, rtol)
    if any(x.gap > rtol * x.size for each in slopes[0] for x in each):
        fault = (
            "The gradient is exact at a smooth control, but not at the one given. Look for a term "
            "that acts only there, or for a corner in the cost"
        )
        return Consistency(False, fault)
    names = smooth.objective.layout.names
    doubts = [
        f"The cost is too noisy, or changes too little with {names[c]}, for the Taylor test to "
        "check that part of the gradient. It was compared with the stated problem's only."
        for c, slope in zip(components, uphill, strict=True)
        if slope.error > 10 * rtol * abs(slope.claimed) > 0
    ]
    return Consistency(True, doubts=tuple(doubts))


def factor_in_words(point: Point, factor: float, within: float) -> str:
    """What a `factor` on a cost or a gradient means, if it is one that codes often have."""
    problem, rows = point.objective.layout.problem, len(point.rows)
    known = {"the sign is wrong": -1.0, "it is doubled": 2.0, "it is halved": 0.5}
    domain = problem.domain if problem.on_grid else None
    volume = domain.cell_volume if domain and not domain.geometry.is_round else None
    if volume is not None:
        known |= {"the cell volume is missing": 1 / volume, "the cell volume is extra": volume}
    for steps in (rows - 1, rows):
        dt = problem.horizon / steps
        known[f"the time step, {dt:.4g}, is missing"] = 1 / dt
        known[f"it has the time step, {dt:.4g}, once too often"] = dt
        if volume is not None:
            known[f"both the time step, {dt:.4g}, and the cell volume are missing"] = 1 / (
                dt * volume
            )
    misses = {words: abs(factor / value - 1) for words, value in known.items()}
    if (least := min(misses.values())) > min(within, abs(factor - 1) / 4):
        return ""
    return ": " + ", or ".join(x for x, miss in misses.items() if miss <= 1.5 * least + 1e-9)


def _unweighted(point: Point) -> str:
    """On a round grid, a gradient that is right in every shell once it is times the volumes."""
    layout = point.objective.layout
    domain = layout.problem.domain
    if not (layout.grid and domain and domain.geometry.is_round):
        return ""
    places, slopes = np.arange(layout.places), []
    for shell in np.array_split(places, _BLOCKS):
        direction = point.uphill(slice(1, -1)) * np.isin(places, shell)
        weighted = np.sum(point.gradient * domain.volumes.ravel() * direction)
        slopes.append((weighted, *point.slope(direction)[:2]))
    with np.errstate(all="ignore"):
        ratios = np.array(slopes)[:, :2] / np.array(slopes)[:, 2:]
        weighted, plain = np.ptp(ratios, axis=0) / np.abs(ratios.mean(axis=0))
    if not (weighted < _ALIKE and plain > _FAR):
        return ""
    return (
        "The gradient lacks the cells' volumes, which grow with the radius. The derivative of the "
        "cost in one entry is the variational derivative times that cell's volume"
    )


def _plain_factor(point: Point, rtol: float) -> str:
    layout, rows = point.objective.layout, len(point.rows)
    inner = np.arange(rows)[1:-1] if rows > 3 else np.arange(rows)
    blocks = [x for x in np.array_split(inner, _BLOCKS) if len(x)]
    found = {
        c: np.array([point.slope(point.uphill(block, c))[:3] for block in blocks])
        for c in np.flatnonzero(layout.driven)
    }
    groups: list[tuple[str, Any, np.ndarray]]
    groups = [("The gradient", slice(None), np.concatenate(list(found.values())))]
    if len(found) > 1:
        groups += [(f"The gradient in {layout.names[c]}", c, x) for c, x in found.items()]
    for name, component, slopes in groups:
        claimed, measured, error = slopes[np.abs(slopes[:, :2]).max(axis=1) > slopes[:, 2]].T
        if len(measured) < 2 or not measured.all():
            continue
        factor = float(np.median(claimed / measured))
        left = np.abs(claimed / measured - factor).max()
        unsure = np.median(error / np.abs(measured)) * abs(factor)
        is_far = abs(factor - 1) > _FAR * max(abs(factor), 1)
        words = factor_in_words(point, factor, 2 * left / abs(factor or 1) + rtol)
        allowed = _PLAIN * abs(factor - 1) + unsure
        if is_far and words:
            allowed = max(allowed, _PLAIN_IF_FAR * abs(factor))
        is_plain = left <= allowed and abs(factor - 1) > rtol + 4 * unsure
        if is_plain and (is_far or _is_no_lag(point, component, factor)):
            return f"{name} is {factor:.4g} times the derivative of your own cost{words}"
    return ""


def _is_no_lag(point: Point, component: Any, factor: float) -> bool:
    """A costate that grows steadily and lags by one step is a plain multiple too.

    But that factor nears 1 on finer times. And it spares the control's own cost, whose curvature
    shows along a direction that alternates from row to row.
    """
    count, objective = len(point.rows), point.objective
    signs = (-1.0) ** np.arange(count)[:, None, None]
    change = LONGEST_STEP * signs * np.abs(point.direction(slice(1, -1), component)[[1]])
    change[[0, -1]] = 0
    (above, up), (below, down) = objective(point.rows + change), objective(point.rows - change)
    claimed, measured = np.sum((up - down) * change) / 2, above + below - 2 * point.cost
    if abs(claimed - measured) < abs(claimed - factor * measured) - 4 * point.noise:
        return False
    finer = on_other_rows(objective, np.repeat(point.rows, 2, axis=0), point.unit)
    if finer is None:
        return True
    slope = finer.slope(finer.uphill(slice(2, -2), component))
    return abs(slope.claimed - slope.measured) + slope.error > 0.75 * abs(
        (factor - 1) * slope.measured
    )


def _confined(point: Point, rtol: float) -> str:
    """By bisection, which stops as soon as more than a few rows are wrong."""

    def wrong(rows: np.ndarray) -> Iterator[tuple[int, Slope]]:
        slope = point.slope(point.direction(rows))
        if slope.gap > 0 and len(rows) == 1:
            yield int(rows[0]), slope
        elif slope.gap > 0:
            for half in np.array_split(rows, 2):
                yield from wrong(half)

    every, found = np.arange(len(point.rows)), dict[int, Slope]()
    for row, slope in wrong(every):
        found[row] = slope
        if len(found) > min(_FEW_ROWS, len(every) - 2):
            return ""
    rest = point.slope(point.direction(np.delete(every, list(found))))
    if rest.gap > 0 or rest.error > _SURELY_EXACT * rest.size:
        return ""
    if not any(slope.gap > rtol * slope.size for slope in found.values()):
        return ""
    rows = " and ".join(_row_name(row, len(every)) for row in found)
    return f"The gradient is wrong in {rows}, and exact in every other"


def _single_rows(point: Point, rtol: float) -> Consistency:
    """The two end rows, and the least smooth of the others, each against its neighbours."""
    layout, count, doubts = point.objective.layout, len(point.rows), []
    for c in np.flatnonzero(layout.driven) if count > 6 else ():
        kinks = np.abs(np.diff(point.gradient[1:-1, c], 2, axis=0)).sum(axis=1)
        roughest = 2 + int(kinks.argmax())
        beside = [roughest - 1, roughest + 1]
        for row, others in ((0, [1, 2]), (count - 1, [count - 2, count - 3]), (roughest, beside)):
            along = point.uphill(others[0], c)[others[0]]
            own, *near = (
                point.slope(np.eye(1, count, k)[0, :, None, None] * along) for k in (row, *others)
            )
            size = max(abs(x.measured) for x in (own, *near))
            allowed = rtol * size + _NEIGHBOURS * max(x.gap + x.error for x in near)
            allowed += _NEIGHBOURS * abs(near[0].measured - near[1].measured)
            if own.gap <= allowed:
                continue
            where = f"In {_row_name(row, count)}, the gradient in {layout.names[c]}"
            if row == roughest or all(
                abs(own.claimed - weight * near[0].measured) > allowed for weight in (0.5, 1)
            ):
                fault = (
                    f"{where} gives the slope {own.claimed:.4g}, and your cost {own.measured:.4g}"
                )
                return Consistency(False, f"{fault}. The rows beside it agree far better")
            doubts.append(
                f"{where} has another quadrature weight than your cost gives that row: the slopes "
                f"are {own.claimed:.4g} and {own.measured:.4g}. The effect falls with the step."
            )
    return Consistency(False, doubts=tuple(doubts))


def _row_name(row: int, count: int) -> str:
    return {0: "the first row", count - 1: "the last row"}.get(row, f"row {row}")
