"""The nodes in time: a first mesh that follows a path, and its refinement by bisection."""

import numpy as np

from bridge_numerics.problem.switching import breakpoints
from bridge_numerics.verification.arrays import joined, middles
from bridge_numerics.verification.reference.residuals.points.hamilton import BoundaryValueProblem

# The steps of the first mesh, before any is split.
_FIRST_STEPS = 12
# Each node is moved by up to this fraction of a step, so that no wave keeps time with the nodes.
_JITTER = 0.2
# Straight lines between the first nodes follow the path to this fraction of each variable's unit.
_FOLLOWED = 0.03
# A step is at most this many times its neighbour, or a spline would spread a corner's error.
_GROWTH = 2.3
# No step is split below this fraction of the horizon, where the times would round.
_SHORTEST = 1e-12
# One refinement halves a step this often at most, since the error may be far from its asymptote.
_MOST_HALVINGS = 3


def first_mesh(
    bvp: BoundaryValueProblem, t: np.ndarray, x: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """Nodes that hold the model's switches and pulses, and follow the states `x` at the times `t`.

    The steps at the ends are as short as the fastest mode, which may form a boundary layer there.
    """
    horizon, counts = bvp.problem.horizon, np.arange(1, _FIRST_STEPS)
    inner = horizon * (counts + _JITTER * np.sin(counts**2)) / _FIRST_STEPS
    nodes = np.union1d([0, horizon], np.union1d(breakpoints(bvp.problem), bvp.switches))
    clear = np.abs(inner[:, None] - nodes).min(axis=1) > _JITTER * horizon / _FIRST_STEPS
    nodes = np.union1d(nodes, inner[clear])
    ends = np.concatenate([x[[0, -1]], 0 * x[:2]], axis=-1)
    jacobians = np.nan_to_num(bvp.jacobians(t[[0, -1]], ends, units), posinf=0, neginf=0)
    fastest = np.abs(np.linalg.eigvals(jacobians)).max(axis=(1, 2))
    while True:
        gaps = np.abs(joined(nodes, joined(t, x, nodes), t) - x) / bvp.halves(units)[0]
        missed = t[gaps.max(axis=(1, 2)) > _FOLLOWED]
        chosen = np.histogram(missed, nodes)[0] > 0
        chosen[[0, -1]] |= np.diff(nodes)[[0, -1]] * fastest > 1
        if len(finer := _split(nodes, chosen)) == len(nodes):
            return _graded(nodes)
        nodes = finer


def halved(nodes: np.ndarray) -> np.ndarray:
    """`nodes` with every step split in two."""
    return np.insert(nodes, np.arange(1, len(nodes)), middles(nodes))


def refined(nodes: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """`nodes` with each step split until an error of fourth order falls by its factor `excess`."""
    finer = nodes
    for halvings in range(_MOST_HALVINGS):
        owners = np.searchsorted(nodes, middles(finer)) - 1
        finer = _split(finer, excess[owners] > 16**halvings)
    return _graded(finer)


def _split(nodes: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.union1d(nodes, middles(nodes)[chosen & (np.diff(nodes) > _SHORTEST * nodes[-1])])


def _graded(nodes: np.ndarray) -> np.ndarray:
    while True:
        steps = np.pad(np.diff(nodes), 1, constant_values=np.inf)
        finer = _split(nodes, steps[1:-1] > _GROWTH * np.minimum(steps[:-2], steps[2:]))
        if len(finer) == len(nodes):
            return nodes
        nodes = finer
