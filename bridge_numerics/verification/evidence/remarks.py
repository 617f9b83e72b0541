"""Notes on the reference, which decide nothing."""

import numpy as np

from bridge_numerics.verification.evidence.distance import SMALL_MANOEUVRE
from bridge_numerics.verification.evidence.findings import Evidence, percent
from bridge_numerics.verification.reference.reference import Nearest


def remarks(nearest: Nearest, rtol: float) -> Evidence:
    """What a reader of the verdict should know of the optimum that it rests on."""
    reference, notes = nearest.reference, list(nearest.notes)
    assert reference is not None
    problem, gauge = reference.space.problem, reference.gauge
    if nearest.cheaper is not None:
        notes.append(
            f"A cheaper optimum exists: it costs {nearest.cheaper:.6g}, "
            f"and this one {reference.best.cost:.6g}."
        )
    if problem.noise > 0 or problem.reaction_noise > 0:
        notes.append("The problem has noise. The path is compared with the noise-free optimum.")
    if (fraction := float(np.min(gauge.unit / gauge.span))) < SMALL_MANOEUVRE:
        notes.append(
            f"The control changes as little as {percent(fraction)} of a variable's range, and the "
            "distance is a fraction of that change."
        )
    if nearest.on_own_grid:
        away = "was not measured."
        if nearest.other_grid is not None and reference.grid_error:
            away = f"is about {percent(reference.grid_error)} from it."
        advice = " Refine domain.shape." if reference.grid_error > rtol else ""
        notes.append(
            f"The optimum is this grid's, by second-order differences. "
            f"The continuum's {away}{advice}"
        )
    return Evidence(notes=notes)
