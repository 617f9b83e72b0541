"""Where each body is to go, and the end points from which to start a search."""

import numpy as np

from bridge_numerics.problem import Problem, layouts

# Each site that is tried as the end of all the bodies costs one more search.
_MOST_SITES_TRIED_ALONE = 4


def body_targets(
    problem: Problem, rows: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each body's sites, and the end points from which to start the search."""
    if problem.end is None:
        return rows, [rows]
    form, values = problem.end
    if form != "sites":
        goal = layouts.assigned(rows, values, weights) if form == "layout" else values
        return goal, [goal.reshape(rows.shape)]
    if problem.exact_target:
        raise problem.error(
            "states.target",
            "a choice of sites cannot be an exact target. Set terminal_weight or terminal_cost.",
        )
    # The bodies may share the sites evenly or all take one: cohesion decides which is cheaper.
    shared = layouts.assigned(rows, values[np.arange(len(rows)) % len(values)], weights)
    nearest = values[np.argmin(((rows[:, None] - values) ** 2) @ weights, axis=1)]
    alone = [np.tile(site, (len(rows), 1)) for site in values[:_MOST_SITES_TRIED_ALONE]]
    return np.tile(values, (len(rows), 1, 1)), [shared, nearest, *alone]


def bodies_at_site(rows: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """How many of the bodies `rows` are nearest to each of the `sites`."""
    distances = np.sum((rows[:, None] - sites) ** 2, axis=2)
    return np.bincount(distances.argmin(axis=1), minlength=len(sites))
