"""The observed order of convergence of runs at several resolutions."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from bridge_numerics.io.shapes import rounding
from bridge_numerics.verification.arrays import interpolated
from bridge_numerics.verification.verdict.judgement import FAIL, Judgement, Paths
from bridge_numerics.verification.verdict.report import Order

# An error is measured if it is this many times what the reference and the rounding leave unknown.
_CLEAR = 3.0
_ORDERS = (0.05, 12.0)


def observed_order(judgements: Sequence[Judgement], cells: Sequence[float] | None) -> Order:
    """`cells` holds each run's cell size, for fields on grids."""
    paths = [each.paths for each in judgements if each.paths is not None]
    if len(paths) < len(judgements):
        return Order(None, "time step", "", [], [], [], "a run has no optimum to compare with.")
    refined = cells is not None and len(set(cells)) > 1
    steps = [float(np.ptp(each.t)) / (len(each.t) - 1) for each in paths]
    sizes, resolution = (list(cells or ()), "cell size") if refined else (steps, "time step")
    ranks = sorted(range(len(sizes)), key=lambda index: -sizes[index])
    sizes, runs = [sizes[k] for k in ranks], [judgements[k] for k in ranks]
    errors = [each.distance for each in runs]
    found = Order(None, resolution, "", sizes, errors, [])
    if any(coarse < 1.05 * fine for coarse, fine in pairwise(sizes)):
        return found._replace(reason=f"two runs have the same {resolution}.")
    clear = [each.distance > _CLEAR * each.uncertainty + 1e-12 for each in runs]
    logs = np.log(np.where(clear, errors, np.nan))
    local = (np.diff(logs) / np.diff(np.log(sizes))).tolist()
    mutual = None if refined else _against_each_other(sizes, [paths[k] for k in ranks])
    if sum(clear) >= 2:
        slope = float(np.polyfit(np.log(sizes)[clear], logs[clear], 1)[0])
        found = found._replace(order=slope, against="the optimum", pairwise=local)
    # On one grid the error in space does not fall, so only differences show the order in time.
    floored = cells is not None and runs[-1].verdict != FAIL
    if mutual is not None and (found.order is None or floored):
        return found._replace(order=mutual, against="each other", pairwise=[np.nan] * len(local))
    if found.order is None:
        return found._replace(reason="the errors are too small to measure. Use coarser runs.")
    if found.order < 0.25 and runs[-1].verdict != FAIL:
        reason = (
            f"the runs are all about {errors[-1]:.1g} from the reference, so their own errors are "
            "too small to measure against it. Use coarser runs."
        )
        return found._replace(order=None, against="", pairwise=[], reason=reason)
    if found.order < 0.25:
        other = "" if mutual is None else f" They converge at order {mutual:.1f} to something else."
        return found._replace(reason=f"The runs do not approach the optimum.{other}")
    return found


def _against_each_other(sizes: list[float], paths: list[Paths]) -> float | None:
    """The order p at which the differences of the three finest runs fall as those of hᵖ."""
    if len(paths) < 3:
        return None
    (a, b, c), runs = sizes[-3:], paths[-3:]
    if len({x.state.shape[1:] for x in runs}) > 1:
        return None
    # Only the departures from one optimum are interpolated, since they are small.
    departures = (x.state - interpolated(runs[-1].nodes, runs[-1].optimum, x.t) for x in runs)
    gaps = [interpolated(x.t, gap, runs[0].t) for x, gap in zip(runs, departures, strict=True)]
    gauge = runs[-1].gauge
    first, second = (gauge.norm(runs[0].t, coarse - fine) for coarse, fine in pairwise(gaps))
    if second <= 2 * _CLEAR * gauge.of_each(rounding(runs[-1].state, fewest=2)) + 1e-9:
        return None

    from scipy.optimize import brentq  # It is slow to import, and seldom needed.

    def excess(order: float) -> float:
        return (a**order - b**order) / (b**order - c**order) - first / second

    return float(brentq(excess, *_ORDERS)) if excess(_ORDERS[0]) < 0 < excess(_ORDERS[1]) else None
