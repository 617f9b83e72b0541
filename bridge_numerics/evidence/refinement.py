"""Cut the steps of a mesh where they err, keeping every node."""

import numpy as np

# The errors that are left should add up to this fraction of what is allowed, so that one pass is
# usually enough.
_AIM = 0.3
# A step is cut into at least this fraction of its neighbour's pieces. Otherwise a transition would
# slip into the long step beside it, where the scheme makes it look cheaper.
_GRADATION = 1 / 3
# Times within this fraction of the horizon are one, as a switch that falls on an even node.
_SAME_TIME = 1e-12


def subdivided(times: np.ndarray, errors: np.ndarray, order: float, most_pieces: int) -> np.ndarray:
    """Nodes on which the `errors`, given in units of what is allowed in all, would fall within it.

    A step in n pieces errs n to the power `order` less. The fewest pieces for a given sum have
    equal errors, which is de Boor's equidistribution. Where a few steps err far more than
    `most_pieces` can mend, the others wait, since their errors may only be a consequence.
    """
    errors = np.minimum(errors, 1 / np.finfo(float).eps)
    roots = errors ** (1 / (order + 1))
    wanted = roots * (roots.sum() / _AIM) ** (1 / order)
    pieces = np.ceil(wanted * min(1.0, most_pieces / (wanted.max() or 1.0))).clip(1, most_pieces)
    beside = np.pad(np.ceil(_GRADATION * pieces), 1)
    pieces = np.max([pieces, beside[2:], beside[:-2]], axis=0)
    counted = np.append(0, np.cumsum(pieces))
    return np.interp(np.arange(counted[-1] + 1), counted, times)


def with_times(times: np.ndarray, extra: np.ndarray) -> np.ndarray:
    """`times` with the `extra` ones, except those that only round-off parts from a node."""
    after = np.searchsorted(times, extra).clip(1, len(times) - 1)
    apart = np.minimum(np.abs(times[after] - extra), np.abs(times[after - 1] - extra))
    return np.union1d(times, extra[apart > _SAME_TIME * times[-1]])


def linear_at(times: np.ndarray, nodes: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The straight lines through the rows `nodes`, at the times `at`."""
    step = np.clip(np.searchsorted(times, at) - 1, 0, len(times) - 2)
    fraction = ((at - times[step]) / np.diff(times)[step])[:, None]
    return (1 - fraction) * nodes[step] + fraction * nodes[step + 1]
